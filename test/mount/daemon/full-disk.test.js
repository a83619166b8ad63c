// From any full disk there is a way out, and the messages name it.
import { readFileSync } from 'node:fs';
import t from 'tap';
import { DRIVERS, NEEDS_ROOT, PROJECT, until } from '../../helpers/drive.js';
import { Served } from '../../helpers/server.js';
import { FILL, driveOnDisk, smallDisk } from '../../helpers/small-disk.js';
import { tracesIn } from '../../helpers/traces.js';

/** A script that makes this many saves of a small file. */
const saves = (count, name = 'note') =>
  `python3 -c 'for i in range(${count}): open("${name}", "w").write(str(i))'`;

t.test(
  'a purge that has no room changes nothing, and its advice leads to one that works',
  NEEDS_ROOT,
  async (t) => {
    const drive = driveOnDisk(t, 60).mount();
    drive.sh(`${FILL}; head -c 20M /dev/urandom >big; ${saves(12_000)}; fill filler`);
    const { root } = drive.json('status', drive.dir);
    t.match(drive.run('purge', `${drive.dir}/big`, '--yes'), {
      status: 3,
      stderr: /nothing was purged, because .* is full.*flexfs prune and run flexfs gc, and then purge again/,
    });
    t.match(drive.remount().json('status', drive.dir), { root });
    drive.sh(
      'flexfs prune --keep-last 100; flexfs gc; flexfs purge big --yes; head -c 15M /dev/urandom >new',
    );
    t.match(drive.unmount().json('verify', drive.store), { ok: true });
  },
);

t.test(
  'changes that claim no room cannot use up what a prune and a collection need',
  NEEDS_ROOT,
  async (t) => {
    for (const isMounted of [true, false]) {
      const drive = driveOnDisk(t, 24).mount();
      drive.sh(`${FILL}; echo kept >kept; mkdir d; touch d/{1..300}; fill big`);
      drive.python(`
      folder = os.open('.', os.O_RDONLY)
      def change_for_ever():
          for i in range(10 ** 6):
              for name in range(1 + i % 7, 300, 7): os.utime(f'd/{name}')
              os.fsync(folder)
      fails(errno.ENOSPC, change_for_ever)
      os.unlink('big')`);
      if (!isMounted) drive.unmount();
      drive.sh('flexfs prune --keep-last 1 -C $STORE; flexfs gc $STORE');
      (isMounted ? drive : drive.mount()).sh('head -c 8M /dev/urandom >new; is kept $(cat kept)');
      t.match(drive.unmount().json('verify', drive.store), { ok: true });
    }
  },
);

for (const driver of DRIVERS) {
  t.test(`garbage goes before a write is refused [${driver}]`, NEEDS_ROOT, async (t) => {
    const drive = driveOnDisk(t, 100, driver).mount();
    drive.sh(`${FILL}; echo cache >.flexfsignore; head -c 65M /dev/urandom >data
      for i in {1..12}; do head -c 5M /dev/urandom >~/next; cat ~/next >cache; done; cmp ~/next cache
      fill cache; rm cache; cat ~/next >cache; cmp ~/next cache
      rm data; flexfs prune --keep-last 1; head -c 60M /dev/urandom >data
      mkdir ~/more; head -c 50M /dev/urandom >~/more/f; fails 'is full' flexfs import ~/more
      rm data; flexfs prune --keep-last 1; flexfs import ~/more; cmp ~/more/f more/f`);
    t.match(drive.unmount().json('verify', drive.store), { ok: true });
  });
}

t.test(
  'an alarm comes before the disk is full, and names the database that fills it',
  NEEDS_ROOT,
  async (t) => {
    const drive = driveOnDisk(t, 40).mount('--on-failure', 'echo "$FLEXFS_EVENT $FLEXFS_MESSAGE" >>~/alarms');
    drive.sh(`mkdir app; seq 100000 >other; flexfs status --check; sqlite3 app/data.db 'create table t (a)'
    while flexfs status --check; do
      for i in {1..50}; do echo 'replace into t (rowid, a) values (1, randomblob(20000));'; done | sqlite3 app/data.db
    done; head -c 1M /dev/urandom >still-fits; soon 'test -s ~/alarms'`);
    const said = /room for .* more\. Lately it has grown most by the history of app\/data\.db.*flexfs policy/;
    t.match(drive.run('status', drive.dir, '--check'), { status: 3, stdout: said });
    t.match(readFileSync(`${drive.home}/alarms`, 'utf8'), new RegExp(`^space .*${said.source}`));
    t.match(drive.must('status', drive.dir, '--prometheus').stdout, /space_low\S* 1/);
    drive.sh('flexfs prune --keep-last 1; flexfs gc; flexfs status --check');
  },
);

t.test(
  'so does one when steady growth would fill it within a week, but not after one large copy',
  NEEDS_ROOT,
  async (t) => {
    const drive = driveOnDisk(t, 200);
    const clock = `--require ${PROJECT}/test/helpers/wrong-clock.cjs`;
    const statusAfter = async (hour, mebibytes) => {
      const flexfs = `CLOCK_DAYS=${hour / 23} NODE_OPTIONS='${clock}' flexfs`;
      const samples = () => drive.sh('cat ~/state/flexfs/*.growth 2>/dev/null || :');
      const before = samples();
      drive.sh(`${flexfs} mount $STORE $MOUNT; date >>$MOUNT/log`);
      await until('the size is noted', () => samples() !== before);
      return drive.sh(
        `cd; head -c ${mebibytes}M /dev/urandom >>$MOUNT/log; ${flexfs} status $MOUNT --check || :; flexfs unmount $MOUNT`,
      );
    };
    for (const [hour, mebibytes] of [30, 0, 3, 3].entries())
      t.notMatch(await statusAfter(hour, mebibytes), /room/);
    t.match(await statusAfter(4, 3), /lasts about \d+ hours.*history of log/);
  },
);

for (const kind of ['disk', 'server']) {
  t.test(`a full replica on a ${kind} takes a push again after a prune here`, NEEDS_ROOT, async (t) => {
    const drive = driveOnDisk(t, 300);
    drive.env.FLEXFS_PASSPHRASE = kind === 'server' ? 'secret' : '';
    drive.sh(`rm $STORE; flexfs init $STORE ${kind === 'server' ? '--encrypt' : ''}`).length;
    drive.env.URL = `${smallDisk(drive, 'usb', 48)}/replica.flexfs`;
    if (kind === 'server') {
      const served = await Served.start(t);
      served.directory = `${drive.home}/usb`;
      await served.restart();
      served.admit(drive.env);
    }
    drive.mount().sh(`echo kept >kept; flexfs tag first; save() { head -c 12M /dev/urandom >f; }
      for i in 1 2 3; do save; flexfs push $URL; done; flexfs clone $URL ~/clone.flexfs
      save; fails 'flexfs prune, and push again' flexfs push; save; fails 'is full' flexfs push; flexfs verify $URL
      flexfs prune --keep-last 1; flexfs gc; flexfs push; flexfs cat f -C $URL | cmp - f; flexfs audit $URL
      flexfs pull -C ~/clone.flexfs; flexfs verify ~/clone.flexfs; save; flexfs push`);
    t.match(drive.json('verify', drive.env.URL), { ok: true, root: drive.json('status', drive.dir).root });
  });
}

t.test(
  'a mount does that by itself, and a purge that comes with it is erased there',
  NEEDS_ROOT,
  async (t) => {
    const drive = driveOnDisk(t, 300);
    const replica = `${smallDisk(drive, 'usb', 48)}/replica.flexfs`;
    const remote = () => drive.json('status', drive.dir).remote;
    drive.mount('--push', replica).sh('echo the-secret >secret');
    for (let i = 0; i < 4; i++) {
      drive.sh('head -c 12M /dev/urandom >f');
      await until('it is pushed or refused', () => remote().upToDate || /is full/.test(remote().error));
    }
    t.match(remote().error, /is full/);
    drive.sh('flexfs purge secret --yes; flexfs prune --keep-last 1');
    await until('it is pushed', () => remote().upToDate && !remote().error);
    drive.unmount();
    t.same(tracesIn(replica, 'the-secret'), []);
    t.match(drive.json('verify', replica), { ok: true, root: drive.json('status', drive.store).root });
  },
);

t.test('where a prune cannot make room on a replica, the message names what does', NEEDS_ROOT, async (t) => {
  const drive = driveOnDisk(t, 300);
  drive.env.URL = `${smallDisk(drive, 'usb', 40)}/replica.flexfs`;
  drive.mount().sh(`head -c 20M /dev/urandom >old; flexfs push $URL; head -c 16M /dev/urandom >new
    rm old; flexfs prune --keep-last 1; fails 'keeps version 1, its newest' flexfs push
    soon 'test ! -e $URL-lock'; rm $URL*; flexfs push --repair; flexfs cat new -C $URL | cmp - new
    head -c 16M /dev/urandom >newer; flexfs purge new --yes; fails 'keeps what was purged' flexfs push`);
});

t.test('a purge is erased from what an interrupted first push has left', NEEDS_ROOT, async (t) => {
  const drive = driveOnDisk(t, 300);
  const replica = (drive.env.URL = `${smallDisk(drive, 'usb', 24)}/replica.flexfs`);
  drive.mount().sh('for i in $(seq 20); do echo the-secret $i >>secret; head -c 2M /dev/urandom >f$i; done');
  drive.sh("fails 'is full' flexfs push $URL");
  t.notSame(tracesIn(replica, 'the-secret'), []);
  drive.sh('flexfs purge secret --yes; mount -o remount,size=200M ~/usb; flexfs push $URL');
  t.same(tracesIn(replica, 'the-secret'), []);
});
