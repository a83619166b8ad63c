// Two machines and a server: real programs on both sides, and what the user is told.
import { readFileSync } from 'node:fs';
import t from 'tap';
import { applyInDaemon } from '../../../dist/operations/client/protocol.js';
import { Drive, NEEDS_ROOT, until } from '../../helpers/drive.js';
import { startNginx } from '../../helpers/middleboxes.js';
import { Proxy } from '../../helpers/proxy.js';
import { Served } from '../../helpers/server.js';
import { smallDisk } from '../../helpers/small-disk.js';
import { Pair, syncSuite } from '../../helpers/sync-suite.js';

syncSuite(t, (t) => Served.start(t));

function test(name, body, { skip, ...kind } = {}) {
  t.test(name, { skip }, async (t) => {
    const served = await Served.start(t);
    await body(new Pair(t, (env) => served.admit(env), kind), t, served);
  });
}

test('vim, Git and SQLite work on both sides at once, with their files open across merges', async (pair) => {
  pair.join(`seq 20 >notes.txt; mkdir repo; cd repo; git init -qb main; echo base >base; git add .; git commit -qm base; cd ..
    for db in a b; do sqlite3 $db.db 'pragma journal_mode = wal; create table t (n)'; done; sqlite3 both.db 'create table t (n)'`);
  pair.sh(`
    work() {
      cd "$2"
      # One connection keeps each database open from the first row to the last.
      for i in $(seq 30); do echo "insert into t values ($i);"; sleep 0.1; done | sqlite3 -bail $1.db &
      local own=$!
      for i in $(seq 30); do echo "insert into t values ('$1$i');"; sleep 0.1; done | sqlite3 -bail both.db &
      local both=$!
      vim -Nu NONE -i NONE -es --cmd 'set updatecount=1' -c "for i in range(6) | call setline(1, '$1' . i) | write! | sleep 400m | endfor" -c 'q!' $1.txt &
      local vim=$!
      for i in $(seq 6); do echo $i >repo/$1$i; git -C repo add $1$i; git -C repo commit -qm $1$i $1$i; git -C repo rev-parse HEAD >>~/commits; sleep 0.4; done
      wait $own; wait $both; wait $vim
      vim -Nu NONE -i NONE -es -c "$3s/.*/$1/" -c wq notes.txt
    }
    work a $A 1 & first=$!; (work b $B 20); wait $first
    soon '[[ $(fact a "s[\\"waiting\\"]")$(fact b "s[\\"waiting\\"]") == "[][]" ]]'; settled
    for drive in $A $B; do
      cd $drive; is 'a5 b5' "$(cat a.txt b.txt | xargs)"
      for db in a b; do is 'ok 30' "$(sqlite3 -readonly "file:$db.db?immutable=1" 'pragma integrity_check; select count(*) from t' | xargs)"; done
      is 60 "$(for db in both*.db; do sqlite3 "file:$db?immutable=1" 'select n from t'; done | sort -u | wc -l)"
      git -C repo fsck --strict; git -C repo rev-list --all --reflog >~/known; is '' "$(grep -vFxf ~/known ~/commits || :)"
      is 'a b' "$(grep -hx '[ab]' notes*.txt | sort -u | xargs)"
    done`);
  pair.check();
});

test('descriptors, locks and mappings go on working across a merge', async (pair, t, served) => {
  pair.join('head -c 8192 /dev/zero >mapped; echo old >read');
  await served.kill();
  const program = await pair.b.background(`python3 -uc '
import fcntl, mmap, os, sys
mapped, new, read, nameless = open("mapped", "r+b"), open("new", "wb", 0), open("read", "rb"), open("nameless", "w+b", 0)
os.unlink("nameless"); nameless.write(os.urandom(3 << 20) + b"end")
fcntl.flock(mapped, fcntl.LOCK_EX); pages = mmap.mmap(mapped.fileno(), 0); pages[:3] = b"one"; pages.flush(); new.write(b"x" * (3 << 20))
print(); sys.stdin.readline()
pages[3:6] = b"two"; pages.flush(); new.write(b"end"); nameless.seek(3 << 20); print(nameless.read().decode(), read.read().decode().strip())'`);
  pair.sh('echo B >$B/b; head -c 4M /dev/urandom >$A/a; rm $A/read');
  await served.restart();
  pair.sh(`soon 'test -e $B/a -a -e $A/b'; exits 1 flock -n $B/mapped true`);
  program.stdin.end('\n');
  t.equal((await program.lines.next()).value, 'end old');
  await program.ended;
  pair.check();
  pair.sh(
    `is onetwo "$(head -c 6 $A/mapped)"; is "end $((3 << 20 | 3))" "$(tail -c 3 $A/new) $(stat -c %s $A/new)"`,
  );
});

test('undo says so when a number has come to mean another version, and then undoes a side line', (pair) => {
  pair.join();
  pair.b.remount();
  pair.sh(`
    echo 1 >$A/a1; echo 2 >$A/a2; a push; echo mine >$B/mine; old=$(readlink $B/.versions/latest)
    b run -- sh -c "echo 1 >run1; XDG_STATE_HOME=$B_STATE flexfs pull --merge; echo 2 >run2"
    fails "$old has come to mean another version" b undo $old; test -e $B/a1
    b undo; test ! -e $B/run1 -a ! -e $B/run2 -a -e $B/mine
    new=$(b undo $old --dry-run 2>&1 | grep -Po 'is now \\K\\d+'); b undo $new; is 'a1 a2 first' "$(ls $B | xargs)"`);
});

test('a request is refused if a merge has changed its version numbers since they were read', async (pair, t) => {
  pair.join();
  pair.b.remount();
  pair.sh('echo A >$A/a; a push; echo B >$B/b');
  const { version } = pair.b.json('status', pair.b.dir);
  pair.sh('b pull --merge');
  process.env.XDG_STATE_HOME = pair.b.state;
  await t.rejects(applyInDaemon(pair.b.store, { name: 'rollback', to: version, readAt: 0 }), /other numbers/);
  pair.sh(`is 'a b first' "$(ls $B | xargs)"`);
});

test('a mounted fork, its ignored files and a tag of the same name come through a merge', async (pair, t, served) => {
  pair.join(`printf '*.o\\n(?local) *.local\\n' >.flexfsignore; echo base >x.o`);
  await served.kill();
  pair.sh(`
    a fork try ~/fork-a; echo A | tee fork-a/f fork-a/x.o $A/a; a tag done
    b fork try ~/fork-b; echo B | tee fork-b/f fork-b/x.o fork-b/x.local $B/b; b tag done`);
  await served.restart();
  pair.sh(`
    settled; echo later >>fork-b/f; settled; is 'A A B later B B' "$(cat fork-a/{f,x.o} fork-b/{f,x.o,x.local} | xargs)"
    is '3 2' "$(a branch | wc -l) $(a tag | wc -l)"; is 'base base' "$(cat $A/x.o $B/x.o | xargs)"
    b merge $(XDG_STATE_HOME=$B_STATE flexfs status fork-b --json | grep -Po '"branch": "\\K[^"]+'); settled; is 'B later B' "$(cat $A/{f,x.o} | xargs)"; test ! -e $A/x.local`);
  pair.check();
});

test('a machine that is killed again and again while both save loses no save', async (pair) => {
  pair.join();
  const other = await pair.a.background('echo; for i in $(seq 200); do echo $i >>a; sleep 0.05; done');
  for (let round = 0; round < 5; round++) {
    pair.sh(
      `for i in $(seq ${10 + 7 * round}); do echo ${round} $i | tee -a ~/saved >>$B/b; sleep 0.03; done`,
    );
    await pair.b.signal('SIGKILL');
    pair.b.mount('--push', pair.url);
  }
  await other.ended;
  pair.check();
  pair.sh(`cmp saved $A/b; seq 200 | cmp - $B/a; is 'a b first' "$(ls $A | xargs)"`);
});

test(
  'a full disk stops the merge with an alarm, and it goes on when there is room',
  (pair) => {
    pair.b.env.STORE = pair.b.store = `${smallDisk(pair.b, 'disk', 48)}/store.db`;
    pair.join();
    pair.sh(`
    ballast=${pair.b.home}/disk/ballast; head -c 30M /dev/zero >$ballast; head -c 20M /dev/urandom >$A/big
    soon '[[ $(b status --check || :) == *"sync is stuck"* ]]'; is first "$(cat $B/first)"; rm $ballast; echo B >$B/b`);
    pair.check();
  },
  NEEDS_ROOT,
);

test('a purge does not come back from a machine that was offline', async (pair, t, served) => {
  pair.join('echo hunter2-secret >key; echo one >f');
  pair.b.remount();
  pair.sh(`echo two >$B/f; echo hunter2-secret-too >>$B/key; a purge key --yes; a push; b pull --merge; b push; a pull
    test ! -e $A/key -a ! -e $B/key; is two "$(cat $A/f)"; is '' "$(a grep hunter2)$(b grep hunter2)"`);
  t.notOk(served.holds('hunter2'));
  pair.check();
});

test(
  'a mount of a URL merges its saves after the version that they were made from has been pruned and purged',
  async (pair, t, served) => {
    pair.join(
      'mkdir d; for i in $(seq 300); do head -c 5000 /dev/urandom >d/$i; done; echo one >f; echo hunter2-secret >key',
    );
    pair.sh('cat $B/f $B/key; b push');
    const { pid } = pair.b.json('status', pair.b.dir);
    await served.kill();
    pair.sh('echo two >$B/f; echo new >$B/new; echo more >>$B/key; sync $B/f');
    process.kill(pid, 'SIGSTOP');
    try {
      await served.restart();
      pair.sh('rm -r $A/d; echo A >$A/a; a purge key --yes; a prune --keep-last 1 --yes; a push');
    } finally {
      process.kill(pid, 'SIGCONT');
    }
    pair.sh(
      `soon 'test -e $A/new'; is 'a f new' "$(ls $A | xargs)"; is two "$(cat $A/f)"; is '' "$(a grep hunter2)"`,
    );
    pair.check();
  },
  { isCache: true },
);

test('sync that is stuck shows in status --check and runs the --on-failure command', async (pair, t, served) => {
  pair.join(undefined, '--on-failure', 'echo $FLEXFS_EVENT $FLEXFS_REMOTE >>~/alarms');
  served.host.env.FLEXFS_TOKEN = 'another';
  await served.restart();
  pair.sh(
    `echo x >$A/x; soon 'test -s alarms'; is "sync $URL" "$(cat alarms)"; exits 3 a status --check; fails 'sync is stuck' a status --check`,
  );
  t.match(pair.a.must('status', pair.a.dir, '--prometheus').stdout, /^flexfs_sync_stuck\S* 1$/m);
  served.host.env.FLEXFS_TOKEN = pair.a.env.FLEXFS_TOKEN;
  await served.restart();
  pair.check();
});

test('a change that waits too long for an open file is an alarm too', async (pair) => {
  pair.join(
    'echo old >held',
    '--push-within',
    '1s',
    '--on-failure',
    `echo $FLEXFS_EVENT >>'${pair.a.home}/alarms'`,
  );
  const holder = await pair.b.background(`exec 3>>held; echo; read -r || :`);
  pair.sh(
    `echo new >$A/held; soon 'grep -qs sync alarms'; fails 'open for writing' b status --check; b status | grep 'Waiting  held'`,
  );
  holder.stdin.end();
  await holder.ended;
  pair.sh(`soon 'grep -q new $B/held'`);
  pair.check();
});

t.test('a server tells waiting machines of a new head through nginx, so they do not poll', async (t) => {
  const served = await Served.start(t);
  const nginx = await startNginx(t, served.endpoint);
  const pair = new Pair(t, (env) => served.admit(env, undefined, nginx.url)).join(
    undefined,
    '--timeout',
    '1s',
  );
  pair.sh(`echo new >$A/new; soon 'test -e $B/new'; settled`);
  const requests = () => nginx.log().trim().split('\n');
  const before = requests().length;
  await until('each machine has waited twice', () => requests().length >= before + 4);
  t.same(
    requests()
      .slice(before)
      .filter((line) => !line.includes('/wait?')),
    [],
  );
  pair.sh(`echo later >$B/later; soon 'test -e $A/later'`);
});

test('remote add, remove and a second --push keep replicas up to date', async (pair, t) => {
  pair.join();
  pair.sh(`
    mkdir usb; b remote add ~/usb/one.flexfs; b remote add $URL; fails 'not a remote' b remote remove ~/usb/none.flexfs
    flexfs init other.db; flexfs push -C other.db ~/usb/other.flexfs; fails 'another volume' b remote add ~/usb/other.flexfs
    unmount_b; echo A >$A/a; a push; FLEXFS_TOKEN=another XDG_STATE_HOME=$B_STATE flexfs mount $B_STORE $B --push ~/usb/two.flexfs --push ~/usb/three.flexfs; echo B >$B/b
    soon 'test -e $A/b -a -e $B/a'; settled; b audit ~/usb/one.flexfs
    for name in one two three; do is 'A B' "$(b cat a -C ~/usb/$name.flexfs) $(b cat b -C ~/usb/$name.flexfs)"; done
    b remote remove ~/usb/two.flexfs; echo later >$A/a; settled; is 'later A' "$(b cat a -C ~/usb/one.flexfs) $(b cat a -C ~/usb/two.flexfs)"`);
  const { remotes } = pair.b.json('remote', '-C', pair.b.dir);
  t.match(remotes, [
    { url: pair.url, kept: true, lag: 0 },
    { url: /three/, kept: false },
    { url: /one/, kept: true, lastAudit: { ok: true } },
  ]);
  t.equal(remotes.length, 3);
});

test(
  'pinned files and local files stay in a small cache, and work offline',
  async (pair, t, served) => {
    pair.join(
      `echo '(?local) *.local' >.flexfsignore; mkdir keep other; for d in keep other; do head -c 8M /dev/urandom >$d/big; done; cp keep/big ~/big`,
    );
    pair.sh(`
    unmount_b; XDG_STATE_HOME=$B_STATE flexfs mount $URL $B --cache-size 4M --timeout 1s; fails 'whole store' a pin first; fails 'there is no' b pin none
    b pin keep | grep '8.0 MiB'; cp big $B/x.local; echo x >>$B/x.local; head -c 3M /dev/urandom | tee $B/y.local >local
    echo later >$A/keep/later; a push; b pull; b pin; cat $B/other/big >/dev/null; b push; unmount_b`);
    await served.kill();
    pair.sh(`XDG_STATE_HOME=$B_STATE flexfs mount $URL $B --cache-size 4M --timeout 1s; cmp big $B/keep/big; cmp local $B/y.local; cmp -n 8M big $B/x.local
    is later "$(cat $B/keep/later)"; echo offline >$B/keep/new; exits 1 cat $B/other/big >/dev/null`);
    await served.restart();
    pair.sh(`soon 'test -e $A/keep/new'; b pin --delete keep; fails 'not pinned' b pin --delete keep`);
    t.same(pair.b.json('pin', '-C', pair.b.dir).pinned, []);
  },
  { isCache: true },
);

t.test('a limit holds a transfer back, and it still arrives whole', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  const proxy = await Proxy.start(t, served.endpoint);
  const url = served.admit(drive.env, undefined, proxy.url);
  drive
    .mount()
    .sh(
      `head -c 4M /dev/urandom >f; fails 'at least 32K' flexfs push $URL --limit-upload 1K; fails limit-upload flexfs push $URL --limit-upload fast`,
    );
  // Only a lower bound is checked, which no slow machine can break.
  const secondsFor = (...words) => {
    const start = performance.now();
    drive.json(...words, '--timeout', '1s');
    return (performance.now() - start) / 1000;
  };
  t.ok(secondsFor('push', url, '-C', drive.dir, '--limit-upload', '1M') > 3.5);
  t.ok(secondsFor('clone', url, 'copy.db', '--limit-download', '1M') > 3.5);
  t.ok(secondsFor('push', './disk.flexfs', '-C', drive.dir, '--limit-upload', '2M') > 1.7);
  drive.sh('flexfs cat f -C ~/copy.db | cmp - f');
});

test(
  'each version and each conflict names its machine',
  (pair, t) => {
    pair.join();
    pair.b.unmount().sh(`unshare --uts sh -c 'hostname laptop; flexfs mount $STORE $MOUNT'`);
    pair.sh(
      `echo A >$A/letter.odt; a push; echo B >$B/letter.odt; b pull --merge; b push; a pull; a log | grep '(on laptop).*added letter.odt'`,
    );
    const [{ path, keptAs }] = pair.a.json('status', pair.a.dir).conflicts;
    t.match([path, keptAs], ['letter.odt', /^letter\.conflict-laptop-\d{4}-\d\d-\d\d\.odt$/]);
    t.equal(readFileSync(`${pair.a.dir}/${keptAs}`, 'utf8'), 'B\n');
    pair.sh(`rm $A/letter.conflict-*`);
    t.same(pair.a.json('status', pair.a.dir).conflicts, []);
  },
  NEEDS_ROOT,
);
