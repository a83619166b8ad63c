// Stores and replicas on disks that are unusual, limited or dead, and programs that hold a store up.
import { statSync } from 'node:fs';
import t from 'tap';
import { Drive, NEEDS_ROOT, isRunning, until } from '../../helpers/drive.js';
import { FILL, driveOnDisk, imitate } from '../../helpers/small-disk.js';

t.test(
  'free space is counted in the blocks of statvfs, not in the best size for a write',
  NEEDS_ROOT,
  async (t) => {
    const drive = driveOnDisk(t, 32);
    imitate(drive, drive.env.DISK, { factor: 256 });
    t.equal(drive.sh('stat -f -c %s $DISK'), `${256 * 4096}\n`);
    drive
      .mount()
      .sh(`${FILL}; (($(df --output=avail . | tail -n 1) < 32 * 1024)); fill big; cp big ~/accepted`);
    drive.remount().sh('cmp big ~/accepted');
    t.ok(statSync(`${drive.home}/accepted`).size > 16 * 2 ** 20);
  },
);

t.test('a limit on file size refuses data in time, in a store and in a replica, and is named', async (t) => {
  const drive = Drive.for(t);
  const cause = 'close to the 20.0 MiB that the limit on file size';
  drive.sh(`${FILL}; (ulimit -f 20480; flexfs mount $STORE $MOUNT); cd $MOUNT; fill big; cp big ~/accepted`);
  t.match(drive.log, cause);
  drive.remount().sh(`cmp big ~/accepted; head -c 10M /dev/urandom >more; cd; flexfs unmount $MOUNT
    (ulimit -f 20480; fails '${cause}' flexfs push ./replica.flexfs -C $STORE); flexfs push ./replica.flexfs -C $STORE`);
  t.ok(statSync(`${drive.home}/accepted`).size > 14 * 2 ** 20);
  t.match(drive.json('verify', `${drive.home}/replica.flexfs`), { ok: true });
});

t.test('on FAT32, a store has room only up to 4 GiB', async (t) => {
  const drive = Drive.for(t);
  imitate(drive, drive.home, { type: 0x4d44 });
  const free = Number(drive.mount().sh('df -B1 --output=avail . | tail -n 1'));
  t.ok(free > 0 && free < 2 ** 32 - 2 ** 20, `${free} bytes`);
});

t.test('nothing writes to a store on NFS or SMB, but one that is there can be read', async (t) => {
  for (const [name, type] of Object.entries({ NFS: 0x6969, SMB: 0xfe534d42 })) {
    const drive = Drive.for(t);
    drive
      .mount()
      .sh(
        'echo old >f; cd; flexfs unmount $MOUNT; mkdir share; mv $STORE share/old.flexfs; flexfs init local.flexfs',
      );
    imitate(drive, `${drive.home}/share`, { type });
    drive.sh(`refused() { fails 'is on ${name}, where SQLite cannot' flexfs "$@"; }
      refused mount share/new.flexfs mount; refused mount share/old.flexfs mount; refused gc share/old.flexfs
      refused push share/replica.flexfs -C local.flexfs; is old $(flexfs cat f -C share/old.flexfs)
      flexfs mount share/old.flexfs mount --read-only; is old $(cat mount/f); test ! -e share/old.flexfs-shm; flexfs unmount mount`);
    t.equal(drive.sh('ls -A share'), 'old.flexfs\n');
  }
});

t.test("a replica's disk that stops answering holds up neither gc nor a forced unmount", async (t) => {
  // Another drive stands for the disk, since its daemon can be stopped.
  const [drive, disk] = [Drive.for(t), Drive.for(t).mount()];
  drive.mount('--push', `${disk.dir}/replica.flexfs`, '--timeout', '1h').sh('echo 1 >f; flexfs push');
  const [{ pid }, { pid: diskPid }] = [drive, disk].map((each) => each.json('status', each.dir));
  process.kill(diskPid, 'SIGSTOP');
  try {
    const push = drive.start('push', '-C', drive.dir);
    drive.sh('for i in 2 3 4; do echo $i >f; sync f; flexfs prune --keep-last 1; flexfs gc; done');
    await until('the push is given up', () => push.exitCode !== null || !drive.sh('flexfs gc'));
    t.match(push.said, /its disk does not answer/);
    const unmount = drive.start('unmount', drive.dir);
    await until('the last push has begun', () => !drive.isMounted);
    process.kill(pid, 0);
    drive.json('unmount', drive.store, '--force');
    await unmount.ended;
    t.notOk(isRunning(pid));
  } finally {
    process.kill(diskPid, 'SIGCONT');
  }
  drive.sh(`flexfs push -C $STORE; is 4 $(flexfs cat f -C ${disk.dir}/replica.flexfs)`);
});

/** Rewrites an ignored file, so that the WAL takes much more than the store keeps. */
const BUSY = `python3 -c '
import os
for i in range(4000):
    with open("note", "w") as file: file.write(str(i)); file.flush(); os.fsync(file.fileno())'`;

t.test(
  'a reader whose output is not taken lets the WAL start afresh, and then goes on',
  NEEDS_ROOT,
  async (t) => {
    const drive = driveOnDisk(t, 64).mount();
    drive.sh('for i in 1 2 3; do seq $i 7 700000 >f; done; flexfs log -p >~/whole');
    const stalled = () =>
      drive.background(
        'flexfs log -p 2>~/said | (head -c 1 >/dev/null; echo; read <&3; cat >~/rest) || echo ${PIPESTATUS[0]}'.replace(
          /^/,
          'exec 3<&0; ',
        ),
      );
    const first = await stalled();
    drive.sh(`${BUSY}; (($(stat -c %s $STORE-wal) < 16 * 2 ** 20))`);
    first.stdin.write('\n');
    await first.ended;
    drive.sh('test ! -s ~/said; tail -c 1000000 ~/whole | cmp - <(tail -c 1000000 ~/rest)');

    const second = await stalled();
    t.match(drive.json('purge', `${drive.dir}/f`, '--yes'), { erased: true });
    second.stdin.write('\n');
    t.equal((await second.lines.next()).value, '3');
    t.match(drive.sh('cat ~/said'), /old data was removed .* run it again/);
  },
);

t.test(
  'another program that holds up the WAL is named, and the drive goes on when it has ended',
  NEEDS_ROOT,
  async (t) => {
    const drive = driveOnDisk(t, 32).mount();
    const reader = await drive.background(`exec python3 -uc '
import os, sqlite3, sys
db = sqlite3.connect(os.environ["STORE"]); db.execute("BEGIN"); db.execute("SELECT * FROM head").fetchall(); print(); sys.stdin.read()'`);
    drive.sh(`fails 'No space' ${BUSY}`);
    t.match(drive.run('status', drive.dir, '--check'), {
      status: 3,
      stdout: `process ${reader.pid} keeps reading the store; end`,
    });
    await drive.stop(reader);
    drive.sh('head -c 10M /dev/urandom >f; flexfs status --check');
    t.match(drive.unmount().json('verify', drive.store), { ok: true });
  },
);

t.test(
  "an import leaves out the store's files under any path, and the store stays locked",
  NEEDS_ROOT,
  async (t) => {
    const drive = driveOnDisk(t, 64).mount();
    drive.sh(`cd; echo beside >$DISK/beside; mkdir -p all/{disk,state,drive,over,layers}; touch all/file
    mount --bind $DISK all/disk; mount --bind state all/state; mount --bind $STORE-lock all/file; mount --bind $MOUNT all/drive
    echo through >$MOUNT/f; mount -t overlay -o lowerdir=$MOUNT:all/layers overlay all/over
    flexfs import all -C $MOUNT; umount all/{over,disk,state,file,drive}
    is 'all all/disk all/disk/beside all/layers all/over all/over/f all/state' "$(cd $MOUNT; echo $(find all | sort))"
    XDG_STATE_HOME=~/other fails 'another user, or with another XDG_STATE_HOME' flexfs gc $STORE`);
    t.match(drive.unmount().json('verify', drive.store), { ok: true });
  },
);

t.test('root unmounts where fusermount3 is confined', NEEDS_ROOT, async (t) => {
  const drive = Drive.for(t).mount();
  // The daemon looks in /usr/bin first, so the confined program has to be there, in a namespace of its own.
  drive.sh(`cd; flexfs unmount $MOUNT; printf '#!/bin/sh\\necho Permission denied >&2; exit 1\\n' >confined; chmod +x confined
    unshare --mount bash -ec 'mount --bind confined "$(command -v fusermount3)"; flexfs mount $STORE $MOUNT
      trap "umount --lazy $MOUNT" ERR; echo 1 >$MOUNT/f; flexfs unmount $MOUNT'`);
  t.equal(drive.sh('flexfs cat f -C $STORE'), '1\n');
});
