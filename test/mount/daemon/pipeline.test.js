// The save pipeline through real mounts: a committer that is behind, fails or dies, and a disk that fills under it.
import { join } from 'node:path';
import t from 'tap';
import { openVolume } from '../../../dist/library/index.js';
import { DRIVERS, Drive, NEEDS_ROOT, PROJECT, until } from '../../helpers/drive.js';
import { mountWithSpy, readJournal } from '../../helpers/lossy-disk.js';
import { Served } from '../../helpers/server.js';

/** Mounts so that `echo FAULT >~/fault` changes what the committer does. */
function mountWithFaults(drive, options = '') {
  drive.sh(`COMMITTER_FAULT=~/fault NODE_OPTIONS='--require ${PROJECT}/test/helpers/committer-faults.cjs' \\
    flexfs mount "$STORE" "$MOUNT" --driver ${drive.driver} ${options}`);
  return drive;
}

const SAVE = 'save() { for i in $(seq $1 $2); do echo $i >f$i; done; }';
/** Checks that version N added the file fN, for each N up to the argument. */
const CHECK =
  'check() { is $1 $(latest); for i in $(seq $1); do is $i $(cat .versions/$i/f$i); test ! -e .versions/$i/f$((i + 1)); done; }';

for (const driver of DRIVERS) {
  t.test(
    `while the committer is behind, files can be saved, synced and read, and history waits [${driver}]`,
    async (t) => {
      const drive = mountWithFaults(Drive.for(t, driver));
      drive.sh(`${SAVE}; ${CHECK}
      echo stall >~/fault; save 1 20; sync f20; is 20 $(cat f20); is 20 $(ls | wc -l)
      latest >~/seen & looker=$!
      is 7 $(cat f7); sleep 0.3; test ! -s ~/seen
      rm ~/fault; wait $looker; is 20 $(cat ~/seen); check 20`);
      t.equal(drive.unmount().sh('echo store.db*'), 'store.db\n');
      t.equal(drive.json('verify', drive.store).ok, true);
    },
  );

  for (const fault of ['never-start', 'throw', 'exit', 'exit-after-commit']) {
    if (driver !== 'native' && fault !== 'exit') continue;
    t.test(
      `a committer that does '${fault}' loses nothing, and another takes over [${driver}]`,
      async (t) => {
        const drive = mountWithFaults(Drive.for(t, driver));
        drive.sh(`${SAVE}; ${CHECK}
        echo ${fault} >~/fault; save 1 30; check 30
        rm ~/fault; flexfs tag again; echo stall >~/fault; save 31 40
        exits 124 timeout 0.3 flexfs status
        rm ~/fault; check 40`);
        t.equal(drive.log.match(/the committer has failed/g).length, 1);
        t.match(drive.unmount().json('verify', drive.store), { ok: true, versions: 41 });
      },
    );
  }

  t.test(`a kill with a backlog loses nothing, whichever command comes next [${driver}]`, async (t) => {
    const drive = Drive.for(t, driver);
    for (const [round, next] of ['mount', 'unmount', 'log', 'gc', 'read-only'].entries()) {
      const last = 5 * (round + 1);
      const { pid } = mountWithFaults(drive).json('status', drive.dir);
      drive.sh(`${SAVE}; echo stall >~/fault; save ${last - 4} ${last}`);
      await drive.signal('SIGKILL', pid);
      drive.sh('rm fault', drive.home);
      if (next === 'unmount')
        t.match(drive.must('unmount', drive.dir).stderr, /every file that was closed is in the store/);
      else if (next !== 'mount') drive.sh('fusermount3 -u mount', drive.home);
      if (next === 'log' || next === 'gc') drive.json(next, '-C', drive.store);
      if (next === 'mount' || next === 'read-only') {
        drive.mount(...(next === 'mount' ? [] : ['--read-only'])).sh(`${CHECK}; check ${last}`);
        drive.unmount();
      }
      t.equal(drive.sh(`echo store.db*; flexfs cat -C store.db f${last}`), `store.db\n${last}\n`, next);
    }
    t.match(drive.json('verify', drive.store), { ok: true, versions: 26 });
  });
}

t.test('the backlog is bounded, and writers go on when the committer does', async (t) => {
  const drive = mountWithFaults(Drive.for(t));
  drive.sh(`${SAVE}
    head -c 100M /dev/urandom >~/data; echo old >old; sync old; latest >/dev/null; echo stall >~/fault
    cp ~/data big & copy=$!
    is_held() { local size=$(stat -c %s big); sleep 1; ((size > 1000000 && size == $(stat -c %s big))); }
    soon 'test -e big && is_held'; save 1 2000 & saves=$!
    soon is_held; is old $(cat old)
    (($(stat -c %s big) < 40000000 && $(ls | wc -l) < 10))
    rm ~/fault; wait $copy; wait $saves; cmp ~/data .versions/latest/big; is 2002 $(latest)`);
  t.equal(drive.unmount().json('verify', drive.store).ok, true);
});

t.test('the log starts afresh under a long load, and stays small', async (t) => {
  const drive = Drive.for(t).mount();
  drive.python(`
    largest = 0
    for i in range(1200):
        write('f%d' % i, os.urandom(100_000))
        largest = max(largest, os.path.getsize(os.environ['STORE'] + '-intents'))
    assert 1e6 < largest < 40e6, largest
    assert latest() == 1200`);
  t.match(drive.unmount().json('verify', drive.store), { ok: true, versions: 1201 });
});

t.test(
  'a disk that fills under a backlog gives errors, and loses no save that was acknowledged',
  NEEDS_ROOT,
  async (t) => {
    for (const ending of ['room', 'unmount', 'kill']) {
      const drive = Drive.for(t);
      drive.sh('mkdir disk; mount -t tmpfs -o size=300m none disk');
      drive.env.STORE = drive.store = join(drive.home, 'disk/store.db');
      const { pid } = mountWithFaults(drive).json('status', drive.dir);
      drive.sh(`${SAVE}
      echo stall >~/fault; save 1 40; fails 'No space left' cp /dev/zero ~/disk/filler; rm ~/fault
      fails 'is full' flexfs tag now; is 40 $(cat f40); ls .versions >/dev/null
      [[ $(flexfs log 2>&1) == *'cannot be committed, and are left out'* ]]
      fails 'No space left' sync f40; fails 'is full' flexfs unmount "$MOUNT"`);
      if (ending === 'unmount')
        t.match(drive.run('unmount', drive.dir, '--force'), {
          status: 0,
          stderr: /40 saves are waiting in \S+-intents, because the disk/,
        });
      if (ending === 'kill') await drive.signal('SIGKILL', pid);
      if (ending !== 'room')
        t.match(drive.run('mount', drive.store, drive.dir), { status: 3, stderr: /is full/ });
      drive.sh('rm disk/filler', drive.home);
      if (ending !== 'room') drive.mount();
      drive.sh(`${SAVE}; ${CHECK}; save 41 42; check 42`);
      t.equal(drive.unmount().json('verify', drive.store).ok, true, ending);
    }
  },
);

t.test('fsync syncs the log alone, unless large data has bypassed it', async (t) => {
  const drive = Drive.for(t);
  drive.json('init', drive.store);
  const journal = mountWithSpy(drive);
  drive.python(`
    journal = os.open(os.environ['JOURNAL'], os.O_WRONLY | os.O_APPEND)
    def save(name, size, flags=0):
        fd = os.open(name, os.O_WRONLY | os.O_CREAT | flags)
        os.write(journal, b'ack 0 0 before-%s\\n' % name.encode())
        os.write(fd, os.urandom(size))
        if not flags: os.fsync(fd)
        os.write(journal, b'ack 0 0 after-%s\\n' % name.encode())
        os.close(fd)
    save('small', 5000); save('dsync', 5000, os.O_DSYNC); save('large', 3_000_000)`);
  const records = readJournal(journal);
  const syncedFor = (name) => {
    const [from, to] = ['before', 'after'].map((word) =>
      records.findIndex(({ file }) => file === `${word}-${name}`),
    );
    const synced = records.slice(from, to).filter(({ kind }) => kind === 'synced');
    return [...new Set(synced.map(({ file }) => file.replace(drive.store, '')))].sort();
  };
  t.same(['small', 'dsync', 'large'].map(syncedFor), [['-intents'], ['-intents'], ['-intents', '-wal']]);
});

t.test('with its log deleted, a mount syncs the store instead, and makes a new log', async (t) => {
  const drive = Drive.for(t).mount();
  const { pid } = drive.json('status', drive.dir);
  drive.sh('echo one >f; rm "$STORE-intents"; echo two >g; sync g; test -e "$STORE-intents"; echo three >h');
  await drive.signal('SIGKILL', pid);
  t.equal(drive.mount().sh('cat f g h'), 'one\ntwo\nthree\n');
});

t.test('the anchor covers a synced save within seconds, also while saves go on', async (t) => {
  const drive = Drive.for(t).mount();
  const { anchor } = drive.json('status', drive.dir);
  await drive.background('echo one >f; sync f; echo; while :; do echo $RANDOM >busy; done');
  const hasMoved = () => JSON.parse(drive.sh(`cat '${anchor}'`)).version > 1;
  await t.resolves(until('the anchor has moved', hasMoved, 30_000));
});

t.test("the library's reader sees every closed file of a mounted store", async (t) => {
  const drive = mountWithFaults(Drive.for(t));
  drive.sh('echo stall >~/fault; echo one >f');
  process.env.XDG_STATE_HOME = drive.state;
  await drive.background('echo; sleep 0.5; rm ~/fault');
  const volume = await openVolume(drive.store, { readOnly: true });
  t.equal(String(await volume.readFile('f')), 'one\n');
  await volume.close();
});

/** Saves `g` behind a stalled committer, and kills the daemon. */
async function crashWithBacklog(drive, options) {
  const { pid } = mountWithFaults(drive, options).json('status', drive.dir);
  drive.sh('echo stall >~/fault; echo waiting >g');
  await drive.signal('SIGKILL', pid);
  drive.sh('rm fault; fusermount3 -u mount', drive.home);
}

t.test('a replay saves to the branch that was mounted', async (t) => {
  const drive = Drive.for(t);
  drive.mount().sh('echo one >f; flexfs branch dev');
  await crashWithBacklog(drive.unmount(), '--branch dev');
  t.equal(drive.mount().sh('ls'), 'f\n');
  t.equal(drive.remount('--branch', 'dev').sh('cat f g'), 'one\nwaiting\n');
});

t.test('a key that is imported after a crash does not strand the log', async (t) => {
  const [owner, drive] = [Drive.for(t), Drive.for(t)];
  owner.mount().sh('echo one >f');
  owner.unmount().sh(`cp store.db '${drive.store}'; flexfs key export '${drive.home}/key' -C store.db`);
  drive.mount().sh('echo two >f');
  await crashWithBacklog(drive.unmount());
  drive.sh('flexfs key import key');
  t.equal(drive.mount().sh('cat f g'), 'two\nwaiting\n');
});

t.test('a new store is not made beside the log of an old one', async (t) => {
  const drive = Drive.for(t);
  await crashWithBacklog(drive);
  drive.sh('rm store.db store.db-wal');
  t.match(drive.run('init', drive.store), {
    status: 3,
    stderr: /store.db-intents holds saves of a store that was here/,
  });
});

/**
 * A mount whose newest save needs a lost record: the end of the inode table, for a new file. In about one volume of eight
 * the request thread has that record in memory by chance, and commits the save. Another volume is tried then.
 */
async function stuckByDamage(t, served) {
  for (let attempt = 0; attempt < 12; attempt++) {
    const drive = Drive.for(t);
    const url = served.admit(drive.env, `volume-${attempt}`);
    drive.mount().sh(`${SAVE}
      echo 1 >f1; mkdir d; cd d; save 1 339; cd ..; for i in $(seq 60); do echo $i >f1; done; flexfs push ${url}`);
    // Without a token, the mount cannot heal from the replica.
    delete drive.unmount().env.FLEXFS_TOKEN;
    drive.pid = mountWithFaults(drive).json('status', drive.dir).pid;
    const [before, after] = drive
      .sh(
        `
      latest; echo stall >~/fault; echo new >g
      sqlite3 "$STORE" 'DELETE FROM records; DELETE FROM copies'; rm ~/fault; latest || true`,
      )
      .split('\n');
    served.admit(drive.env, `volume-${attempt}`);
    if (after === before) return drive;
  }
  throw new Error('no save was stuck');
}

t.test(
  'saves that damage keeps from being committed wait, are reported, and go in during a repair',
  async (t) => {
    const drive = await stuckByDamage(t, await Served.start(t));
    drive.sh(`
    grep -q 'saves wait in the intent log' ~/state/flexfs/*.log
    is new $(cat g); fails 'Input/output error' sync g
    # This commits the save as soon as its records are back, and the repair must not replace that head.
    until sync g 2>/dev/null; do :; done & flexfs repair "$MOUNT"; wait $!
    is new $(cat .versions/latest/g)`);
    t.equal(drive.unmount().json('verify', drive.store).ok, true);
  },
);

t.test('after a crash, such saves go in during a rebuild', async (t) => {
  const drive = await stuckByDamage(t, await Served.start(t));
  await drive.signal('SIGKILL', drive.pid);
  drive.sh('fusermount3 -uz "$MOUNT"', '/');
  t.match(drive.json('repair', drive.store), { ok: true, lostSaves: 0 });
  t.equal(drive.mount().sh('cat g; echo more >h; flexfs verify >&2'), 'new\n');
});

t.test('a save that the log has no room for goes into the room that the WAL has', NEEDS_ROOT, async (t) => {
  const drive = Drive.for(t);
  drive.sh('mkdir disk; mount -t tmpfs -o size=300m none disk');
  drive.env.STORE = drive.store = join(drive.home, 'disk/store.db');
  drive.mount().sh(`
    head -c 3M /dev/urandom >big; head -c 20K /dev/urandom >~/data; touch f; flexfs gc >/dev/null
    head -c 3M /dev/urandom >big; flexfs tag idle; sqlite3 "$STORE" 'PRAGMA wal_checkpoint(RESTART)'
    fails 'No space left' cp /dev/zero ~/disk/filler
    dd if=~/data of=f bs=1M; cmp ~/data .versions/latest/f`);
  t.equal(drive.unmount().json('verify', drive.store).ok, true);
});
