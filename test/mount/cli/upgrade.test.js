// What flexfs 1.0 has left behind opens whole, with the same versions and roots.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { stateFile } from '../../../dist/util/state-directory.js';
import { Drive, NEEDS_ROOT } from '../../helpers/drive.js';
import { LEFT_1, PASSPHRASE, checkHeld, thaw } from '../../helpers/frozen.js';
import { Served } from '../../helpers/server.js';

const formatOf = (drive) => drive.sh("sqlite3 $STORE 'PRAGMA user_version'").trim();

// The frozen files are root's.
for (const name of ['plain', 'encrypted']) {
  t.test(
    `${name}: reading changes nothing, and an old root stays good beside every new feature`,
    NEEDS_ROOT,
    async (t) => {
      const { drive, held } = thaw(t, name);
      drive.env.FLEXFS_PASSPHRASE = PASSPHRASE;
      drive.sh('flexfs audit $STORE; flexfs log -C $STORE');
      t.equal(formatOf(drive), '1');
      drive
        .mount()
        .sh(
          'echo build >.flexfsignore; mkdir build; echo x >build/x; flexfs run -- sh -c "echo new >>noise"; flexfs undo; flexfs restore noise; setfacl -m u:7:r noise',
        );
      t.match(drive.unmount().json('audit', drive.store, '--root', held.root), { ok: true });
      t.equal(formatOf(drive), '3');
    },
  );
}

t.test(
  'a store that was left by a kill loses no save, wherever its migration is killed',
  NEEDS_ROOT,
  async (t) => {
    const { drive, held } = thaw(t, 'crashed', LEFT_1);
    drive.sh('test -s $STORE-wal; mkdir left; cp -a $STORE* state left');
    // The daemon is killed at its Nth write or sync of the store, for ever larger N, until a whole upgrade has passed.
    let kills = 0;
    for (let calls = 1, isDone = false; !isDone; calls += Math.ceil(calls / 2)) {
      const killer = `strace -f -qq -o /dev/null -P $STORE -P $STORE-wal -e inject=pwrite64,fsync,fdatasync,ftruncate:signal=KILL:when=${calls}`;
      const status = drive.sh(
        `rm -rf $STORE* state; cp -a left/* .; ${killer} flexfs tag upgraded -C $STORE >&2 && echo 0 || echo $?`,
      );
      t.match(status, /^(0|137)\n$/);
      isDone = status === '0\n';
      kills += Number(!isDone);
      t.match(drive.json('verify', drive.store), { ok: true, root: held.root }, `call ${calls}`);
      if (kills % 4 === 0 || isDone) {
        checkHeld(t, drive.mount(), held);
        drive.unmount();
      }
    }
    t.ok(kills >= 5, `${kills} kills`);
  },
);

t.test(
  'a full disk stops the migration and loses nothing, and read-only media need none',
  NEEDS_ROOT,
  async (t) => {
    const { drive, held } = thaw(t, 'plain');
    const { root } = held;
    drive.sh('mv $STORE original; mkdir disk; mount -t tmpfs -o size=64M tmpfs disk');
    drive.env.STORE = drive.store = `${drive.home}/disk/store.db`;
    const outcomes = new Set();
    for (const room of [0, 36, 48, 64, 100, 400, 8000]) {
      drive.sh(
        `rm -f disk/*; cp original $STORE; fails 'No space' dd if=/dev/zero of=disk/filler bs=1M; truncate -s -${room}K disk/filler`,
      );
      const { status, stderr } = drive.run('mount', drive.store, drive.dir);
      outcomes.add(status);
      if (status === 0) checkHeld(t, drive, held);
      else t.match(stderr, /full|space|room/, `${room} KB free`);
      drive.sh('cd; rm disk/filler; ! mountpoint -q mount || flexfs unmount mount');
      t.match(drive.json('verify', drive.store), { ok: true, root });
    }
    t.ok(outcomes.has(0));
    drive.sh('rm -f disk/*; cp original $STORE; mount -o remount,ro disk');
    checkHeld(t, drive.mount('--read-only'), held);
    t.match(drive.unmount().json('audit', drive.store), { ok: true, root });
    drive.sh('cmp original $STORE; umount disk');
  },
);

t.test("a server's folder, and a cache with saves that it has not pushed", NEEDS_ROOT, async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  const frozen = (name) => readFileSync(`${LEFT_1}/unpushed/${name}`);
  const held = JSON.parse(frozen('held.json'));
  const url = (drive.store = served.admit(drive.env));
  writeFileSync(served.store(), gunzipSync(frozen('served.gz')));

  // The files of the state directory are named after the URL and the cache's path, which differ in each run.
  process.env.XDG_STATE_HOME = drive.state;
  mkdirSync(`${drive.state}/flexfs`, { recursive: true });
  const cache = stateFile(url, 'cache');
  writeFileSync(cache, gunzipSync(frozen('cache.gz')));
  writeFileSync(stateFile(cache, 'remote'), frozen('cache.remote').toString().replaceAll(held.url, url));
  for (const [name, path] of Object.entries({ 'cache.anchor': cache, 'url.anchor': url }))
    writeFileSync(stateFile(path, 'anchor'), JSON.stringify({ ...JSON.parse(frozen(name)), path }));

  t.match(drive.json('audit', url), { ok: true, root: held.pushed });
  checkHeld(t, drive.mount(), held);
  t.match(drive.unmount().json('verify', url), { ok: true, root: held.root });
});
