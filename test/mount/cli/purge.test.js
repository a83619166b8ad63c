import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import t from 'tap';
import { CLI, Drive, NATIVE_ONLY, mountTest, plain, until } from '../../helpers/drive.js';
import { buildSpy } from '../../helpers/lossy-disk.js';
import { Served } from '../../helpers/server.js';
import { tracesIn } from '../../helpers/traces.js';

const SECRET = 'hunter2-a8f3c1';

/** Every file of every version but those that a pattern matches, with its hash. */
const history = (but) =>
  `(cd $MOUNT/.versions; for v in $(ls | grep '^[0-9]' | sort -n); do echo $v; find $v/ -regextype posix-extended -type f ! -regex '.*(${but}).*' | sort | xargs -r sha256sum; done)`;

mountTest(
  t,
  'purge takes a file and its earlier names out of every version, and nothing else',
  (drive, t) => {
    drive.sh(`echo unrelated >draft; rm draft; echo 1 >other; echo "key ${SECRET}" >draft; flexfs tag one
    for i in 1 2; do vim -es -u NONE -c 'set backupcopy=no writebackup swapfile' -c "normal o$i" -c wq draft; done; sed -i s/key/KEY/ draft
    mkdir d; mv draft d/passwords; flexfs branch side; cp d/passwords twin; echo 2 >other; mv d e; echo later >draft
    cat .versions/[!@]*/draft .versions/latest/e/passwords >/dev/null; ${history('draft|passwords|sed')} >~/before; flexfs log --unfold --json >~/log`);
    const path = `${drive.dir}/e/passwords`;
    const { root } = drive.json('status', drive.dir);
    t.match(drive.run('purge', path), { status: 2, stderr: /--yes/ });
    const plan = drive.json('purge', path, '--dry-run');
    t.match(plan, { dryRun: true, sameContent: ['twin'] });
    t.same(
      plan.paths
        .filter(({ path }) => !/sed|\.sw|~/.test(path))
        .map(({ path, reason, live }) => [path, reason, live]),
      [
        ['d/passwords', 'earlier name', false],
        ['draft', 'earlier name', false],
        ['e/passwords', 'named', true],
      ],
    );
    t.equal(drive.json('status', drive.dir).root, root);

    t.match(drive.json('purge', path, '--yes'), { versions: plan.versions, erased: true });
    drive.sh(`test ! -e e/passwords; test ! -e .versions/one/draft; test ! -e .versions/side/d/passwords; is later $(cat draft)
    is 'unrelated later' "$(cat .versions/[0-9]*/draft | sort -ru | xargs)"; ${history('draft|passwords|sed')} | diff - ~/before
    is twin "$(flexfs grep -l ${SECRET})"; flexfs purge twin -y; flexfs verify; fails 'no version holds' flexfs purge twin -y; fails 'whole volume' flexfs purge . -y`);
    t.same(tracesIn(drive.store, SECRET, 'passwords'), []);
    const times = (log) => log.map(({ version, time }) => [version, time]);
    t.same(
      times(drive.json('log', '--unfold', '-C', drive.dir)),
      times(JSON.parse(readFileSync(`${drive.home}/log`))),
    );
  },
);

mountTest(
  t,
  "purge and log --follow agree on which of a name's earlier files were the same document",
  (drive, t) => {
    drive.sh(`echo old >saved; echo old >rotated; echo old >removed; echo new >spare
    perl -e 'sub put { open my $f, ">", $_[0]; print $f "new\\n"; close $f } sub commit { open my $d, "<", "."; $d->sync }
      unlink "saved"; commit; put "saved"; rename "rotated", "rotated.1"; commit; put "rotated"'
    rm removed; sync .; mv spare removed; mkdir d; mv saved rotated removed d`);
    t.match(drive.sh('flexfs log removed --follow'), /spare/);
    drive.sh('flexfs purge d/saved d/rotated d/removed --yes');
    t.equal(drive.sh('flexfs grep -l old | sort | xargs'), 'removed rotated rotated.1\n');
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'purge asks on a terminal, and says what stays open',
  async (drive, t) => {
    drive.sh(`echo ${SECRET} >a; echo 1 >b`);
    const answer = (word, status) =>
      drive.sh(`echo ${word} | exits ${status} script -qec 'flexfs purge a' /dev/null`);
    t.match(answer('n', 3), /a: versions 1..2, .*and from the drive[^]*nothing was changed/);
    const reader = await drive.background('exec 3<a 4<.versions/1/a; echo; read; cat <&3; cat <&4 2>&1');
    t.match(answer('y', 3), /1 removed file is still open/);
    reader.stdin.end('\n');
    t.match(
      [(await reader.lines.next()).value, (await reader.lines.next()).value],
      [SECRET, /Stale file handle/],
    );
    await reader.ended;
    await until('the kernel has let go', () => drive.run('gc', drive.dir).status === 0);
    t.same(tracesIn(drive.store, SECRET), []);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'purge --ignored keeps the ignored files, while other programs go on saving',
  async (drive, t) => {
    drive.sh(
      `mkdir -p p/cache; for i in $(seq 1500); do echo $i >p/cache/$((i % 50)); done; echo file >cache; echo cache/ >.flexfsignore`,
    );
    const writer = await drive.background(
      'echo; i=0; while [[ ! -e ~/stop ]]; do i=$((i + 1)); echo $i | tee p/cache/busy >count; done; echo $i',
    );
    t.match(drive.json('purge', '--ignored', '--yes', '-C', drive.dir), {
      paths: [{ path: 'p/cache' }],
      erased: true,
    });
    drive.sh('touch ~/stop');
    const count = (await writer.lines.next()).value;
    drive.sh(`is '1500 ${count} ${count}' "$(cat p/cache/0 p/cache/busy count | xargs)"; flexfs verify`);
    t.same(
      drive.json('find', 'cache', '-C', drive.dir).map(({ path }) => path),
      ['cache'],
    );
    t.equal(drive.json('grep', '.', 'count', '-C', drive.dir).length, Number(count), 'no save was lost');
  },
  NATIVE_ONLY,
);

t.test(
  'a purge that is killed at any write leaves all or nothing, and the next mount finishes it',
  async (t) => {
    const drive = Drive.for(t).mount();
    drive.sh(`echo ${SECRET} >secret; for i in $(seq 300); do echo $i >f$((i % 9)); done`);
    const spy = {
      LD_PRELOAD: buildSpy(drive),
      SPY_ROOT: drive.home,
      SPY_JOURNAL: '/dev/null',
      UV_USE_IO_URING: '0',
    };
    const others = drive.json('grep', '^[0-9]', '-C', drive.dir);
    drive.unmount().sh('mkdir kept; cp -a $STORE state kept');
    const outcomes = new Set();
    for (let at = 1; ; at = Math.ceil(at * 1.6)) {
      drive.sh('rm -rf store.db* state; cp -a kept/* .');
      const words = [CLI, 'purge', 'secret', '--yes', '-C', drive.store];
      const { signal, status } = spawnSync(...plain(process.execPath, words), {
        env: { ...drive.env, ...spy, SPY_KILL_AT: at },
        timeout: 60_000,
      });
      if (!signal) {
        t.equal(status, 0);
        break;
      }
      const found = drive.json('find', 'secret', '-C', drive.store);
      t.same(
        found,
        found.length > 0 ? [{ path: 'secret', first: 1, last: 301, deleted: false }] : [],
        `killed at ${at}`,
      );
      t.same(drive.json('grep', '^[0-9]', '-C', drive.store), others);
      drive.sh('flexfs verify $STORE');
      if (found.length === 0 && !outcomes.has(0)) {
        const { log } = drive.mount().json('status', drive.dir);
        await until(
          'the daemon has collected',
          () => existsSync(log) && /collecting garbage freed/.test(readFileSync(log, 'utf8')),
        );
        t.same(tracesIn(drive.unmount().store, SECRET), []);
      }
      outcomes.add(found.length);
    }
    t.equal(outcomes.size, 2, 'kills came before and after the new head');
  },
);

t.test('purge is refused where it could not be pushed', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t, '--append-only')];
  served.admit(drive.env);
  drive.mount()
    .sh(`echo 1 >a; flexfs push $URL; echo 2 >b; flexfs purge b -y; flexfs push; fails append-only flexfs purge a -y
    fails append-only flexfs purge a -y -C $URL`);
  await served.kill();
  t.match(drive.run('purge', 'a', '-y', '-C', drive.dir), { status: 3, stderr: /append-only/ });
  await served.restart();
  drive.sh(`flexfs purge a -y; flexfs push; is '[]' $(flexfs find a --json -C $URL)
    cd; git init -q repo; cd repo; echo x >f; git add f; git -c user.name=T -c user.email=t@example.org commit -qm x
    git push -q flexfs::$HOME/git.db HEAD:refs/heads/main; fails 'Git volume' flexfs purge f -y -C ~/git.db`);
  t.pass();
});

mountTest(
  t,
  'purge finds the earlier name of a file that was replaced or deleted in an ignored folder',
  (drive, t) => {
    drive.sh(`echo private/ >.flexfsignore; mkdir private d; echo kept >d/kept; for f in env d/key; do echo ${SECRET} >$f; done
    flexfs tag old; mv env d private; sed -i s/x/y/ private/env; rm private/d/key
    flexfs purge private/env private/d/key -y; is .versions/old/d/kept $(find .versions/old/ -type f ! -name '.*'); rm private/env; flexfs gc`);
    t.notMatch(drive.run('-C', drive.dir, 'grep', SECRET).stdout, SECRET);
  },
  NATIVE_ONLY,
);
