// Versions, times, paths and commands as people type them.
import t from 'tap';
import { Drive } from '../../helpers/drive.js';
import { Served } from '../../helpers/server.js';

t.test('a version is taken in every form, and a tag or a file of the same name wins', async (t) => {
  const said = Drive.for(t).mount().sh(`
    echo 1 >f; echo 2 >f; echo g >g; echo 3 >f; echo g2 >g
    for at in v2 V2 latest~1 HEAD~ 5~1 '~1' 4~; do is 2 $(flexfs cat f --at $at); done
    is 3 $(flexfs cat f --at HEAD); is 3 $(flexfs cat f --at now); flexfs tag mark latest~2; is 3 $(readlink .versions/mark)
    fails 'no version as old' flexfs cat f --at '2 hours ago'; fails 'no version as old' flexfs cat f --at 1h30m
    is 3 $(flexfs log f --since 2h | wc -l); fails 'minutes or months' flexfs log --since 5m
    fails ambiguous flexfs cat f --at 3/4/2026; fails "no version or tag 'v1.2'" flexfs cat f --at v1.2
    is 'modified f' "$(echo $(flexfs diff 3..4))"; is 'modified g' "$(echo $(flexfs diff HEAD~1))"; is 'modified g' "$(echo $(flexfs diff v4 HEAD))"
    flexfs tag v2 1; flexfs tag HEAD~1 1; is '1 1' "$(echo $(flexfs cat f --at v2; flexfs cat f --at HEAD~1))"
    echo t >today; is 'added today' "$(echo $(flexfs diff 1 today))"; test ! -e .versions/yesterday`);
  t.match(said, /version 3 as mark/);
});

t.test('a time whose version was pruned gets a notice with the time of what was found', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('for i in 1 2 3; do echo $i >f; sleep 0.01; done');
  const [, { time }] = drive.json('log', '-C', drive.dir);
  const cat = () => drive.must('-C', drive.dir, 'cat', 'f', '--at', `@${time}`);
  t.match(cat(), { stdout: '2\n', stderr: /^$/ });
  drive.json('-C', drive.dir, 'prune', 2);
  t.match(cat(), { status: 0, stdout: '1\n', stderr: /found version 1, from \d{4}-.* pruned/ });
});

t.test(
  'a quoted ~ is expanded, a quoted token is taken, and a space in a passphrase gets a warning',
  async (t) => {
    const drive = Drive.for(t);
    drive.sh(
      `flexfs mount '~/s' '~/d'; echo a >d/f; flexfs log '~/d/f'; flexfs unmount '~/d'; test -f s -a ! -e '~'; echo 'secret ' >pass`,
    );
    t.match(drive.run('init', 'e', '--encrypt', '--passphrase-file', '~/pass'), {
      status: 0,
      stderr: /warning: .* white space/,
    });
    drive.sh(`echo 'write "quoted-token"' >tokens`);
    const url = (await Served.start(t, '--tokens', `${drive.home}/tokens`)).admit(drive.env);
    for (const token of ['quoted-token', '"quoted-token"']) {
      drive.env.FLEXFS_TOKEN = token;
      t.equal(drive.run('push', url, '-C', 's').status, 0);
    }
  },
);

t.test(
  "another tool's word for a job leads to the command that does it, and any other word to none",
  async (t) => {
    const drive = Drive.for(t);
    const meant = (word) => {
      const { status, stderr } = drive.run(word);
      t.equal(status, 2, word);
      return /did you mean (\S+)\?/.exec(stderr)?.[1];
    };
    t.same(
      ['history', 'list', 'revert', 'lgo', 'restor', 'frob', 'put'].map((word) => meant(word)),
      ['log', 'log', 'undo', 'log', 'restore', undefined, undefined],
    );
    t.match(drive.run('-C', 'x', 'frob'), { status: 2, stderr: /no command 'frob'/ });
    t.match(
      drive.must('--help').stdout,
      /Everyday use:\n {2}flexfs mount [^]*Getting work back:\n {2}flexfs restore /,
    );
  },
);
