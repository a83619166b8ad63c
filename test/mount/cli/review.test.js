// What a person reads after a command has worked in a repository.
import t from 'tap';
import { NATIVE_ONLY, mountTest } from '../../helpers/drive.js';

const GIT = 'git -c user.name=a -c user.email=a@example.org';

mountTest(
  t,
  'log --stat counts each save, and --runs lists the runs alone',
  (drive, t) => {
    drive.sh(
      `seq 5 >a; flexfs run -- sh -c 'sed -i 2,3d a; seq 4 >b'; echo 6 >>a; flexfs run -- rm b; echo x >c`,
    );
    t.match(drive.sh('flexfs log --stat -n 1'), /added c\n {2}1 file changed, 1 insertion, 0 deletions\n$/);
    t.match(
      drive.sh('flexfs log --runs --stat'),
      /^.*\$ rm b .*\n {2}1 file changed, 0 insertions, 4 deletions\n.*\$ sh .*\n {2}2 files changed, 4 insertions, 2 deletions\n$/,
    );
    const json = (...words) => drive.json('log', '-C', drive.dir, ...words);
    t.same(json('--stat', '-n', 1)[0].stat, { files: 1, insertions: 1, deletions: 0 });
    t.same(
      json('--runs', '--stat', 'a').map(({ stat }) => stat),
      [{ files: 1, insertions: 0, deletions: 2 }],
    );
    t.equal(json('--runs', '-n', 1).length, 1);
    t.same(
      json('--runs', '--program', 'sed').map(({ changes }) => changes.map(({ path }) => path)),
      [['a']],
    );
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'the changes in a .git folder are one line, except with --unfold, in JSON and in a patch',
  (drive, t) => {
    drive.sh(`git init -q; for i in {1..120}; do echo $i >f$i; done; flexfs tag old`);
    const { stderr } = drive.must(
      'run',
      '-C',
      drive.dir,
      '--',
      'sh',
      '-c',
      `cd $MOUNT; git add .; ${GIT} commit -qm one; echo 1 >work`,
    );
    t.match(stderr, /the command modified \.git\/, added work\n/);
    t.match(drive.sh('flexfs log -n 1'), / modified \.git\/, added work\n$/);
    t.match(drive.sh('flexfs diff old'), /^modified +\.git\/ \(\d+ changes\)\nadded +work\n$/);
    t.match(
      drive.sh('flexfs diff old --stat'),
      /^modified +\.git\/ +\(\d+ changes\)\nadded +work +\+1 -0\n1 file changed, 1 insertion, 0 deletions, and \d+ changes in \.git\n$/,
    );
    t.match(drive.sh('flexfs undo -n'), /\n {2}modified +\.git\/ \(\d+ changes\)\n {2}deleted +work\n$/);
    const patch = drive.sh('flexfs log -n 1 -p');
    t.match(patch, /\n# modified +\.git\/ \(\d+ changes\)\ndiff --git a\/work /);
    t.notMatch(patch, 'COMMIT_EDITMSG');
    for (const words of [
      'diff old --unfold',
      'diff old --json',
      'diff old .git',
      'log -p --unfold',
      'log -p .git',
    ])
      t.match(drive.sh(`flexfs ${words}`), '.git/COMMIT_EDITMSG', words);
    // Git writes into a .git folder only when it is told that it may.
    drive.sh(`flexfs diff old -p >~/patch; cp -a .versions/old/ ~/work; cd ~/work
      git apply --unsafe-paths ~/patch; diff -r . "$MOUNT"; git fsck`);
  },
  NATIVE_ONLY,
);
