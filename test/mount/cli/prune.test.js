import { statSync } from 'node:fs';
import t from 'tap';
import { Drive, NATIVE_ONLY, NEEDS_ROOT, PROJECT, mountTest, until } from '../../helpers/drive.js';

const VERSIONS = 'versions() { echo $(ls .versions | grep -x "[0-9]*" | sort -n); };';

mountTest(
  t,
  'prune removes single versions, ranges and branches, and spares what is pinned',
  async (drive, t) => {
    drive.sh('for i in $(seq 12); do echo $i >f; done; flexfs tag keep 5');
    const reader = await drive.background('exec 3<.versions/7/f; echo ready; read; cat <&3');
    t.match(drive.run('-C', drive.dir, 'prune'), { status: 2, stderr: /say what to remove/ });
    drive.sh(`${VERSIONS}
    fails tagged flexfs prune 2 5; fails 'open files' flexfs prune 7; fails newest flexfs prune latest; fails backward flexfs prune 9..3
    cat .versions/2/f; flexfs prune 2; test ! -e .versions/2/f; fails 'was pruned' flexfs rollback 2
    flexfs prune 4..9 --dry-run; is '0 1 3 4 5 6 7 8 9 10 11 12' "$(versions)"`);
    t.match(drive.json('-C', drive.dir, 'prune', '4..9'), {
      removed: 4,
      ranges: [
        [4, 4],
        [6, 6],
        [8, 9],
      ],
      kept: [{ version: 7 }, { version: 5 }],
    });
    drive.sh(`${VERSIONS}
    flexfs branch side 3; flexfs switch side; echo s >f; echo t >f; fails 'in use' flexfs prune --branch side; flexfs switch main
    flexfs prune --keep-last 2; is '5 7 11 12 13 14' "$(versions)"
    flexfs prune --branch side; flexfs gc; is '5 7 11 12' "$(versions)"; is '5 7 11 12' "$(echo $(cat .versions/{5,7,11,12}/f))"
    echo next >f; is 15 $(latest); is 5 $(flexfs log f | wc -l)`);
    reader.stdin.end('\n');
    t.equal((await reader.lines.next()).value, '7');
  },
);

t.test('status, --dry-run, --max-size and gc agree on the space', async (t) => {
  const drive = Drive.for(t).mount();
  const MIB = 2 ** 20;
  const near = (bytes, mebibytes) =>
    t.ok(Math.abs(bytes / MIB - mebibytes) < 0.1 * mebibytes, `${bytes} is about ${mebibytes} MiB`);
  drive.sh(
    'for i in $(seq 10); do head -c 2M /dev/urandom >f; done; cat f >copy; head -c 50k <(yes || :) >text',
  );
  const status = drive.unmount().json('status', drive.store);
  near(status.logicalBytes, 4);
  near(status.dedupSavedBytes, 2);
  near(status.historyBytes, 18);
  t.ok(status.compressionSavedBytes > 40_000 && status.storeBytes === statSync(drive.store).size);
  near(drive.json('-C', drive.store, 'prune', '1..3', '--dry-run').freedBytes, 6);
  t.equal(drive.json('-C', drive.store, 'prune', '--max-size', '1G').removed, 0);
  t.same(drive.json('-C', drive.store, 'prune', '--max-size', '10M').ranges, [[0, 6]]);
  near(drive.json('gc', drive.store).freedBytes, 13);
  t.ok(statSync(drive.store).size <= 10 * MIB);
  t.equal(drive.json('audit', drive.store).ok, true);
});

for (const [work, script] of Object.entries({
  'a tree that was edited': `
    cp -a '${PROJECT}/node_modules/eslint' tree; cp -a '${PROJECT}/node_modules/ajv' gone
    find tree -name '[a-m]*.js' -exec sed -i 1d {} +; rm -r gone`,
  'a large file that was overwritten here and there': `
    head -c 24M /dev/urandom >big
    for i in $(seq 400); do dd if=/dev/urandom of=big bs=32k count=2 seek=$((i * 7919 % 766)) conv=notrunc status=none; done`,
  'small files of which most were deleted': `
    head -c $((3000 * 1500)) /dev/urandom | split -b 1500 -a 4 -d; rm *[1-7]`,
})) {
  t.test(`after pruning to the last version, gc leaves about a fresh store: ${work}`, async (t) => {
    const [drive, fresh] = [Drive.for(t).mount(), Drive.for(t).mount()];
    drive.sh(`${script}; flexfs prune --keep-last 1; flexfs gc`);
    fresh.sh(`cp -a '${drive.dir}/.' .; diff -r . '${drive.dir}'`);
    const [size, freshSize] = [drive, fresh].map((each) => statSync(each.unmount().store).size);
    t.ok(size <= 1.1 * freshSize, `${size} against ${freshSize}`);
    t.equal(drive.json('audit', drive.store).ok, true);
  });
}

mountTest(
  t,
  'gc runs beside a writer, and survives kills',
  async (drive, t) => {
    drive.sh('for i in 1 2 3; do head -c 20M /dev/urandom >~/$i; done');
    for (const delay of [0, 0.1, 0.25]) {
      drive.sh('for i in 1 2 3; do cp ~/$i f; done; flexfs prune --keep-last 1');
      const { pid } = drive.json('status', drive.dir);
      const work = await drive.background(`flexfs gc >/dev/null & cp ~/1 g; sleep ${delay}; echo; wait`);
      await drive.signal('SIGKILL', pid);
      await work.ended;
      drive.mount().sh('cmp f ~/3; cmp g ~/1; rm g');
    }
    t.match(drive.sh('flexfs prune --keep-last 1; flexfs gc; cmp f ~/3'), /the store is now 2[0-3]\.\d MiB/);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'the daemon applies a stored policy, and keeps everything without one',
  async (drive, t) => {
    const count = () => drive.json('status', drive.dir).versions;
    drive.sh('for i in $(seq 8); do head -c 1M /dev/urandom >f; done; flexfs policy | grep everything');
    drive.unmount().json('policy', drive.store, '--keep-last', 3, '--every', '1s');
    t.equal(drive.mount().sh('flexfs policy'), 'Policy: --keep-last 3 --every 1s\n');
    await until('it has been applied', () => /removed 6 versions and freed \d{7} bytes/.test(drive.log));
    drive.sh('echo a >f; echo b >f');
    await until('it has been applied again', () => count() === 3);
    drive.sh('flexfs policy --clear; echo c >f; sleep 2.5');
    t.equal(count(), 4);
  },
  NATIVE_ONLY,
);

function onSmallDisk(t) {
  const drive = Drive.for(t);
  drive.sh('mkdir disk; mount -t tmpfs -o size=32m none disk');
  drive.env.STORE = drive.store = `${drive.home}/disk/store.db`;
  return drive.mount();
}

t.test('after ENOSPC, rm, prune and gc make writing work again', NEEDS_ROOT, async (t) => {
  const said = onSmallDisk(t).sh(`
    echo old >old; fails 'No space left' dd if=/dev/urandom of=big bs=1M count=64
    rm big; flexfs prune --keep-last 1; flexfs gc; head -c 16M /dev/urandom >new; cat old; flexfs audit`);
  t.match(said, /^old\nAudit passed/m);
});

for (const mounted of [true, false]) {
  t.test(
    `gc works when another program has filled the disk, ${mounted ? '' : 'un'}mounted`,
    NEEDS_ROOT,
    async (t) => {
      const drive = onSmallDisk(t);
      drive.sh('head -c 16M /dev/urandom >f; echo small >f');
      if (drive.unmount() && mounted) drive.mount();
      drive.sh(`
      fails 'No space left' cp /dev/zero ~/disk/filler; is small $(flexfs -C "$STORE" cat f)
      flexfs -C "$STORE" prune 1; flexfs gc "$STORE"; flexfs audit "$STORE"`);
      t.ok(Number(drive.sh('stat -f -c %a ~/disk')) > 4000);
    },
  );
}
