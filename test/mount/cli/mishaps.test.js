// A wrong clock, a size without its unit, an absent disk or a dead daemon must not cost history.
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { Drive, PROJECT, until } from '../../helpers/drive.js';

/** `off DAYS COMMAND…` runs a command with the clock that far off, and `save_at DAYS TEXT…` saves each text to f then. */
const CLOCK = `
  off() { CLOCK_DAYS=$1 NODE_OPTIONS='--require ${PROJECT}/test/helpers/wrong-clock.cjs' "\${@:2}"; }
  save_at() {
    off $1 flexfs mount "$STORE" "$MOUNT" --quiet
    for text in "\${@:2}"; do echo $text >"$MOUNT/f"; done
    flexfs unmount "$MOUNT" >/dev/null
  };`;

const versionsOf = (drive, ...words) =>
  drive.json('log', '-C', drive.store, ...words).map(({ version }) => version);
const onTerminal = (drive, answer, command, status = 0) =>
  drive.sh(`echo ${answer} | exits ${status} script -qec '${command}' /dev/null`);

t.test('after one save with the clock years ahead, rules that go by time keep the rest', async (t) => {
  const drive = Drive.for(t);
  drive.sh(
    `${CLOCK} off -61 flexfs init "$STORE"; save_at -60 old; save_at -20 a; save_at -14 b; save_at -8 c; save_at -2 d; save_at 1500 ahead`,
  );
  const doomed = (days, rules) =>
    JSON.parse(drive.sh(`${CLOCK} off ${days} flexfs -C "$STORE" prune -n --json ${rules}`)).ranges;
  for (const days of [0, 1500]) {
    t.same(doomed(days, '--keep-within 30d'), [[0, 0]], `with the clock off by ${days} days`);
    t.same(doomed(days, '--keep-daily 3'), [[0, 2]]);
  }
  t.same(doomed(1500, '--keep-within 30d --trust-clock'), [[0, 4]]);
  t.same(doomed(1508, '--keep-within 30d'), [[0, 4]], 'a week later the clock is believed');
  t.same(doomed(1500, '--keep-last 2'), [[0, 4]]);

  drive.sh(`${CLOCK} flexfs policy "$STORE" --keep-within 30d; off 1500 flexfs mount "$STORE" "$MOUNT"`);
  await until('the policy has been applied', () => /policy removed 1 version/.test(drive.log));
  t.match(
    drive.sh(`${CLOCK} off 1500 flexfs status`),
    /It waits: the time jumped by 1502d at version 6\. .* until 20/,
  );
  t.match(drive.json('status', drive.dir).policyWait, /version 6 is dated .* in the future/);
  t.same(versionsOf(drive), [6, 5, 4, 3, 2, 1]);
});

t.test('a save with the clock set back hides no other, and is not taken for old', async (t) => {
  const drive = Drive.for(t);
  drive.sh(
    `${CLOCK} off -1.1 flexfs init "$STORE"; save_at -1 yesterday; save_at -0.01 a b; save_at -900 $(seq 100)`,
  );
  t.same(versionsOf(drive, '--since', '1 hour ago'), [3, 2]);
  t.same(versionsOf(drive, 'f', '--since', '1 hour ago'), [3, 2]);
  t.equal(drive.sh(`flexfs -C "$STORE" cat f --at '@2 hours ago'`), 'yesterday\n');
  drive.sh(`${CLOCK} save_at 0 now`);
  t.same(versionsOf(drive, '--since', '1 hour ago'), [104, 3, 2]);
  t.same(versionsOf(drive, '--since', '3 days ago', '--until', '2 hours ago'), [1, 0]);
  t.equal(drive.sh(`flexfs -C "$STORE" cat f --at '@5 minutes ago'`), 'b\n');
  t.equal(
    drive.sh(`${CLOCK} off 20 flexfs -C "$STORE" prune --keep-within 30d`),
    'Removed 0 of 105 versions\n',
  );
});

t.test('a size without its unit removes nothing unless the user insists', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('for i in $(seq 9); do echo $i >f; done');
  const count = () => drive.json('status', drive.store).versions;
  for (const command of ['policy', 'prune']) {
    t.match(
      onTerminal(drive, 'n', `flexfs ${command} --max-size 20`, 3),
      /means 20 B.*would remove 9 of 10 versions: 0\.\.8.*\[y\/N\].*nothing was changed/s,
    );
    t.equal(drive.json('policy', drive.dir).policy?.maxSize, command === 'policy' ? undefined : 20);
    t.match(drive.run('-C', drive.dir, command, '--max-size', 20), {
      status: 0,
      stderr: /warning: .* has no unit.* 20G/,
    });
  }
  t.match(drive.json('status', drive.dir), { policy: { maxSize: 20 }, policyWait: /removes nothing/ });
  drive.json('policy', drive.dir, '--max-size', 20, '--keep-last', 9);
  await until('the policy has been applied', () => /policy removed 1 version/.test(drive.log));
  t.equal(count(), 9);
  onTerminal(drive, 'y', 'flexfs prune --max-size 20');
  t.equal(count(), 1);
});

t.test('removing most of history takes a yes on a terminal, and gets a warning in a script', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('for i in $(seq 39); do echo $i >f; done');
  t.match(onTerminal(drive, '', 'flexfs prune --keep-last 2', 3), /would remove 38 of 40 versions/s);
  t.match(onTerminal(drive, '', 'flexfs policy --keep-last 2', 3), /would remove 38 of 40 versions/s);
  t.match(onTerminal(drive, '', 'flexfs prune 0..3'), /^\s*Removed 4 of 40/);
  t.match(onTerminal(drive, '', 'flexfs prune --keep-last 16 --yes'), /^\s*Removed 20 of 36/);
  t.match(onTerminal(drive, '', 'flexfs prune --keep-last 7 | cat'), /warning: .*Removed 9 of 16/s);
  t.match(drive.run('-C', drive.dir, 'prune', '--keep-last', 3), {
    status: 0,
    stderr: /warning: .* 4 of 7 versions/,
  });
});

t.test(
  'while its disk is absent, fstab makes no store, and the real one is accepted when it is back',
  async (t) => {
    const drive = Drive.for(t);
    drive.env.STORE = drive.store = `${drive.home}/disk/store.db`;
    const asFstab = (store = drive.store) => drive.run(store, drive.dir, '-o', 'rw,nofail');
    drive.mount().sh('echo a >f');
    drive.unmount().sh('cp disk/store.db old.db');
    drive.mount().sh('echo b >f');
    drive.unmount().sh('mv disk away; rmdir mount; mkdir disk');
    t.match(asFstab(), { status: 3, stderr: /no store at .* Is its disk absent/ });
    t.equal(asFstab(`${drive.home}/disk/never-seen.db`).status, 3);
    t.equal(drive.run('mount', '--no-recreate', drive.store, drive.dir).status, 3);
    t.equal(drive.run('mount', drive.store, drive.dir).status, 3);
    t.equal(drive.sh('ls -A disk; test ! -e mount'), '');

    t.match(drive.run('init', drive.store), { status: 0, stderr: /new, empty volume/ });
    drive.mount().sh('echo stray >g');
    drive.unmount().sh('mv disk stand-in; mkdir disk; cp old.db disk/store.db');
    t.match(asFstab(), { status: 1, stderr: /older copy/ });
    drive.sh('rm -r disk; mv away disk');
    t.match(drive.run('audit', drive.store), { status: 0, stderr: /is back/ });
    t.equal(asFstab().status, 0);
    t.equal(drive.sh('cat f; echo c >f; flexfs audit 2>&1 >/dev/null'), 'b\n');
    t.equal(drive.sh('flexfs -C ~/stand-in/store.db cat g'), 'stray\n');
    drive.unmount().sh('mv disk away; mv stand-in disk');
    t.match(asFstab(), { status: 1, stderr: /another volume/ });
  },
);

t.test('after its disk is lost, fstab names clone and init, and mounts after either', async (t) => {
  const drive = Drive.for(t);
  drive.env.STORE = drive.store = `${drive.home}/disk/store.db`;
  const asFstab = () => drive.run(drive.store, drive.dir, '-o', 'rw,nofail');
  drive.mount().sh('echo kept >f; mkdir ~/usb; flexfs push ~/usb/replica');
  drive.unmount().sh('rm -r disk; mkdir disk');
  t.match(asFstab(), { status: 3, stderr: /flexfs clone, or .* flexfs init/ });
  drive.sh('flexfs clone ~/usb/replica "$STORE"');
  t.equal(asFstab().status, 0);
  t.equal(drive.sh(`cat ${drive.dir}/f`), 'kept\n');
  drive.unmount().sh('rm -r disk; mkdir disk; flexfs init "$STORE"');
  t.equal(asFstab().status, 0);
  t.equal(drive.sh(`ls ${drive.dir}`), '');
});

t.test('after a kill, unmount leaves one whole file, or says that it does not', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo last >f');
  await drive.signal('SIGKILL');
  t.match(drive.run('unmount', drive.dir), {
    status: 0,
    stderr: /every file that was closed is in the store/,
  });
  t.equal(drive.sh('test ! -e store.db-wal; cp store.db copy.db; flexfs -C copy.db cat f'), 'last\n');

  drive.mount().sh('echo first >f');
  const reader = new Sqlite(drive.store, { readonly: true });
  reader.exec('BEGIN; SELECT count(*) FROM head');
  drive.sh('echo held >f');
  await drive.signal('SIGKILL');
  t.match(drive.run('unmount', drive.dir), {
    status: 0,
    stderr: /store.db-wal, so the store file alone is not whole/,
  });
  reader.close();
  t.equal(drive.mount().sh('cat f'), 'held\n');
});
