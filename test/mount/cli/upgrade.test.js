// What the real first release has left behind opens whole, with the same versions and roots.
import t from 'tap';
import { Drive, NEEDS_ROOT } from '../../helpers/drive.js';
import { WORK, contentsOf, withFirstRelease } from '../../helpers/first-release.js';
import { Served } from '../../helpers/server.js';

const formatOf = (drive) => drive.sh("sqlite3 $STORE 'PRAGMA user_version'").trim();
const oldStatus = (drive, target) => JSON.parse(drive.sh(`old status ${target} --json`));

/** A drive that the first release has mounted and filled, and what it holds. */
function filledByOld(t, ...initOptions) {
  const drive = withFirstRelease(Drive.for(t));
  if (initOptions.length > 0) drive.env.FLEXFS_PASSPHRASE = 'pass phrase';
  drive.sh(`old init $STORE ${initOptions.join(' ')}; old mount $STORE mount; cd mount; ${WORK}`);
  return { drive, held: contentsOf(drive), root: oldStatus(drive, '$MOUNT').root };
}

for (const options of [[], ['--encrypt']]) {
  t.test(
    `a store keeps its versions and roots, and the old verifier takes new proofs ${options}`,
    async (t) => {
      const { drive, held, root } = filledByOld(t, ...options);
      t.match(drive.json('status', drive.dir), { root }, 'a new command works with the old daemon');
      drive.unmount().sh('flexfs audit $STORE; flexfs log -C $STORE; old verify $STORE');
      t.equal(formatOf(drive), '1', 'reading changes nothing');
      t.equal(contentsOf(drive.mount()), held);
      t.match(drive.json('verify', drive.dir), { ok: true, root });
      drive.sh(
        'echo build >.flexfsignore; mkdir build; echo x >build/x; flexfs run -- sh -c "echo new >>d/f"; flexfs undo; flexfs restore big; setfacl -m u:7:r big',
      );
      for (const each of [root, drive.json('status', drive.dir).root]) {
        drive.sh(
          `cd; flexfs audit $STORE --root ${each}; old challenge --root ${each} -o c --force; flexfs prove c -C $STORE -o p --force; old check p --challenge c`,
        );
      }
      drive
        .unmount()
        .sh(
          "cp $STORE before; fails 'upgrade flexfs' old mount $STORE mount; fails 'upgrade flexfs' old log -C $STORE; cmp $STORE before",
        );
    },
  );
}

t.test('so does a Git volume', async (t) => {
  const drive = withFirstRelease(Drive.for(t));
  const commit =
    'echo $RANDOM >>f; git add f; git -c user.name=T -c user.email=t@example.invalid commit -qm c';
  drive.sh(
    `git init -qb main repo; cd repo; ${commit}; git tag v1; ${commit}; git push -q --mirror old::$STORE`,
  );
  const { root } = oldStatus(drive, '$STORE');
  drive.sh(`cd repo; ${commit}; git push -q flexfs::$STORE main; git clone -q --mirror flexfs::$STORE ../copy; git -C ../copy fsck --strict
    is "$(git for-each-ref)" "$(git -C ../copy for-each-ref)"`);
  t.same([formatOf(drive), drive.json('audit', drive.store, '--root', root).ok], ['2', true]);
});

t.test('a store that was left by a kill loses no save, wherever its migration is killed', async (t) => {
  const { drive, held, root } = filledByOld(t);
  await drive.signal('SIGKILL', oldStatus(drive, '$MOUNT').pid);
  drive.sh('fusermount3 -uz $MOUNT; test -s $STORE-wal; mkdir left; cp -a $STORE* state left', drive.home);
  // The daemon is killed at its Nth write or sync of the store, for ever larger N, until a whole upgrade has passed.
  let kills = 0;
  for (let calls = 1, isDone = false; !isDone; calls += Math.ceil(calls / 2)) {
    const killer = `strace -f -qq -o /dev/null -P $STORE -P $STORE-wal -e inject=pwrite64,fsync,fdatasync,ftruncate:signal=KILL:when=${calls}`;
    isDone = drive
      .sh(
        `rm -rf $STORE* state; cp -a left/* .; ${killer} flexfs tag upgraded -C $STORE >&2 && echo done || true`,
      )
      .includes('done');
    kills += Number(!isDone);
    t.match(drive.json('verify', drive.store), { ok: true, root }, `call ${calls}`);
    if (kills % 4 === 0 || isDone) {
      t.equal(contentsOf(drive.mount()), held);
      drive.unmount();
    }
  }
  t.ok(kills >= 5, `${kills} kills`);
});

t.test(
  'a full disk stops the migration and loses nothing, and read-only media need none',
  NEEDS_ROOT,
  async (t) => {
    const { drive, held, root } = filledByOld(t);
    drive.unmount().sh('mv $STORE original; mkdir disk; mount -t tmpfs -o size=64M tmpfs disk');
    drive.env.STORE = drive.store = `${drive.home}/disk/store.db`;
    const outcomes = new Set();
    for (const room of [0, 36, 48, 64, 100, 400, 8000]) {
      drive.sh(
        `rm -f disk/*; cp original $STORE; cat /dev/zero >disk/filler 2>/dev/null || true; truncate -s -${room}K disk/filler`,
      );
      const { status, stderr } = drive.run('mount', drive.store, drive.dir);
      outcomes.add(status);
      if (status === 0) t.equal(contentsOf(drive), held, `${room} KB free`);
      else t.match(stderr, /full|space|room/, `${room} KB free`);
      drive.sh('cd; rm disk/filler; ! mountpoint -q mount || flexfs unmount mount');
      t.match(drive.json('verify', drive.store), { ok: true, root });
    }
    t.ok(outcomes.has(0));
    drive.sh('rm -f disk/*; cp original $STORE; mount -o remount,ro disk');
    t.equal(contentsOf(drive.mount('--read-only')), held);
    t.match(drive.unmount().json('audit', drive.store), { ok: true, root });
    drive.sh('cmp original $STORE; umount disk');
  },
);

t.test("a server's folder, and a cache with saves that it has not pushed", async (t) => {
  const drive = withFirstRelease(Drive.for(t));
  const served = await Served.start(t);
  await served.kill();
  const url = (drive.store = served.admit(drive.env));
  const oldServer = withFirstRelease(served.host).startProgram(
    'old',
    'serve',
    served.directory,
    '--listen',
    new URL(url).host,
  );
  await oldServer.lines.next();
  drive.sh(`old mount $URL mount --timeout 1s; cd mount; ${WORK}; old push`);
  const { root: pushed } = oldStatus(drive, '$MOUNT');
  await served.host.stop(oldServer);
  drive.sh('echo unpushed >>d/f');
  const [held, { root }] = [contentsOf(drive), oldStatus(drive, '$MOUNT')];
  t.match(drive.sh('old unmount $MOUNT 2>&1', drive.home), /not pushed/);
  await served.restart();
  t.match(drive.json('audit', url), { ok: true, root: pushed });
  t.equal(contentsOf(drive.mount()), held);
  t.match(drive.unmount().json('verify', url), { ok: true, root });
});
