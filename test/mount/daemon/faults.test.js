import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { LogFile } from '../../../dist/daemon/log-file.js';
import { DRIVERS, Drive, NEEDS_ROOT, holding, isRunning, mountTest, until } from '../../helpers/drive.js';
import { mountWithSpy } from '../../helpers/lossy-disk.js';

mountTest(
  t,
  'after kill -9 the next mount clears the stale one, and closed files are there',
  async (drive, t) => {
    const { pid } = drive.json('status', drive.dir);
    const user = await drive.background(`echo closed >f; ${holding('half')}`);
    await drive.signal('SIGKILL', pid);
    t.match(drive.json('status', drive.dir), { pid: null, version: 1 });
    t.equal(drive.mount().sh('cat *'), 'closed\n');
    await drive.stop(user);
    await drive.signal('SIGKILL');
    t.match(drive.run('unmount', drive.dir), { status: 0, stderr: /the daemon had died/ });
    t.notOk(drive.isMounted);
  },
);

for (const signal of ['SIGTERM', 'SIGINT']) {
  mountTest(t, `${signal} commits and unmounts, also when busy`, async (drive, t) => {
    const { pid } = drive.json('status', drive.dir);
    await drive.background(`mkdir d; while :; do echo $RANDOM >busy || break; done & ${holding('open')}`);
    await drive.signal(signal, pid);
    t.notOk(drive.isMounted);
    t.equal(drive.mount().sh('test -d d; cat open'), 'unsaved\n');
  });
}

mountTest(
  t,
  'unmount refuses a busy mount unless forced, and returns when the daemon has gone',
  async (drive, t) => {
    const { pid } = drive.json('status', drive.dir);
    await drive.background(holding('open'));
    t.match(drive.run('unmount', drive.dir), { status: 3, stderr: /is busy; .* --force\n$/ });
    drive.sh('echo still >works');
    drive.json('unmount', drive.dir, '--force');
    t.same([drive.isMounted, isRunning(pid)], [false, false]);
    t.equal(drive.sh('echo store.db*'), 'store.db\n');
    t.equal(drive.mount().sh('cat open works'), 'unsaved\nstill\n');
  },
);

mountTest(
  t,
  "the daemon saves and ends when someone else's fusermount3 takes the mount away",
  async (drive, t) => {
    const { pid } = drive.json('status', drive.dir);
    drive.sh('mkdir "$MOUNT/d"; fusermount3 -u "$MOUNT"', '/');
    await until('the daemon has gone', () => !isRunning(pid));
    t.equal(drive.mount().sh('ls'), 'd\n');
  },
);

for (const driver of DRIVERS) {
  t.test(`a full disk gives ENOSPC, and reading goes on [${driver}]`, NEEDS_ROOT, async (t) => {
    const drive = Drive.for(t, driver);
    drive.sh('mkdir disk; mount -t tmpfs -o size=32m none disk; head -c 64M /dev/urandom >data');
    drive.env.STORE = drive.store = join(drive.home, 'disk/store.db');
    drive.mount().sh(`
      echo old >old; fails 'No space left' cp ~/data big
      size=$(stat -c %s big); ((size > 16000000)); cmp -n $size big ~/data; cmp big .versions/latest/big
      fails 'No space left' bash -ec 'for i in $(seq 100000); do echo $i >small-$i; done'
      is old $(cat old); rm old`);
    drive.remount().sh('is old $(cat .versions/1/old); cmp -n $(stat -c %s big) big ~/data; flexfs audit');
  });

  t.test(
    `a disk that something else fills fails saves, and no version lies [${driver}]`,
    NEEDS_ROOT,
    async (t) => {
      const drive = Drive.for(t, driver);
      drive.sh('mkdir disk; mount -t tmpfs -o size=32m none disk; head -c 3M /dev/urandom >data');
      drive.store = join(drive.home, 'disk/store.db');
      drive.mount().sh(`
      echo old >old; head -c 200K ~/data >~/part; fails 'No space left' cp /dev/zero ~/disk/filler
      fails 'No space left' dd if=~/part of=new bs=1M
      is old $(cat old .versions/latest/old | uniq); test ! -e .versions/latest/new; flexfs audit
      rm ~/disk/filler; cp ~/data new; cmp ~/data .versions/latest/new`);
      t.match(drive.remount().sh('cmp ~/data new; flexfs audit'), /passed/);
    },
  );

  t.test(`an I/O error fails its request and no other [${driver}]`, async (t) => {
    const drive = Drive.for(t, driver);
    drive.mount().sh('head -c 8M /dev/urandom >~/data; cp ~/data big');
    mountWithSpy(drive.unmount());
    drive.sh(`
      broken() { touch "$JOURNAL.fail-$1"; shift; fails 'Input/output error' "$@"; rm "$JOURNAL".fail-*; }
      stat big >/dev/null; broken read cmp big ~/data; cmp big ~/data
      broken write dd if=~/data of=one count=1; echo two >two
      broken sync sync two; sync two
      flexfs audit`);
    t.match(drive.log, /\/big in version 1: [^]*\/one in version 1: .*I\/O error/i);
    t.notMatch(drive.log, /unexpected/);
    t.equal(drive.remount().sh('cmp big ~/data; cmp -n 512 one ~/data; cat two'), 'two\n');
  });
}

t.test('the log is bounded, escaped and private', async (t) => {
  const path = join(Drive.for(t).home, 'log');
  const log = new LogFile(path, false);
  for (let i = 0; i < 5000; i++) log.write(`${i} ${'x'.repeat(1000)}`);
  for (let i = 0; i < 3; i++) log.write('two\nlines');
  for (const file of [path, `${path}.1`]) t.match(statSync(file), { mode: 0o100600 });
  t.ok(statSync(path).size + statSync(`${path}.1`).size <= 2 ** 21);
  t.match(readFileSync(path, 'utf8'), /x\n\S+ two\\nlines\n$/);
});

t.test('a PATH that leads into the mount does not hang the daemon', async (t) => {
  const drive = Drive.for(t);
  drive.env.PATH = `${drive.dir}/bin:${drive.env.PATH}`;
  drive.mount().sh('mkdir bin');
  t.notOk(drive.unmount().isMounted);
});
