import assert from 'node:assert/strict';
import { rmSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { verifyVolume } from '../../../dist/upkeep/checks/verify.js';
import { openToRead } from '../../../dist/volume/opening/open.js';
import { countWaiting } from '../../../dist/volume/pipeline/replay.js';
import { AnchoredVolume } from '../../../dist/volume/opening/anchored-volume.js';
import { Dice, digest } from '../../helpers/data.js';
import { Drive, PROJECT } from '../../helpers/drive.js';
import { LossyDisk, mountWithSpy, readJournal } from '../../helpers/lossy-disk.js';
import { contentOf } from '../../helpers/volume.js';

const CUTS = Number(process.env.FLEXFS_CUTS ?? 60);

/** Every fourth file is saved in a fork. */
const branchOf = (name) => (name.slice(1) % 4 === 3 ? 'side' : 'main');

/** Saves the files numbered `from` up to `to`, and writes an `ack` into the journal whenever flexfs has promised one. */
const load = (from, to) => `
  import hashlib, random
  random.seed(${from})
  journal = os.open(os.environ['JOURNAL'], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
  def at(name): return os.environ['MOUNT'] + ('@side/' if int(name[1:]) % 4 == 3 else '/') + name
  def promised(name): os.write(journal, b'ack 0 64 %s\\n%s' % (name.encode(), hashlib.sha256(read(at(name))).hexdigest().encode()))
  stalled = os.path.exists(os.environ['HOME'] + '/fault')
  sizes = [10, 3000, 3000, 3000, 40_000, 40_000] * 3 + ([] if stalled else [700_000, 1_700_000])
  for i in range(${from}, ${to}):
      name, synced = 'f%d' % i, random.random() < 0.3
      with open(at(name), 'wb') as file:
          # A copy refers to rows that came with an earlier save, and to nodes that the committer wrote.
          if i % 7 == 6: os.copy_file_range(os.open(at('f%d' % (i - 4 * random.randint(1, i // 4))), os.O_RDONLY), file.fileno(), 2**24)
          else: file.write(random.randbytes(random.choice(sizes)))
          file.flush()
          if synced: os.fsync(file.fileno())
      if synced: promised(name)
      if stalled: continue
      if i % 25 == 0: flexfs('status')
      if i % 25 == 10: latest()
      if i % 50 == 40: flexfs('tag', name)
      if i == 80: flexfs('gc')
      if i == 100: time.sleep(5); promised(name)`;

/** Runs the load with a kill in it, so that the journal also has a backlog and its replay. */
async function journalOfLoad(drive) {
  const faults = {
    NODE_OPTIONS: `--require ${PROJECT}/test/helpers/committer-faults.cjs`,
    COMMITTER_FAULT: `${drive.home}/fault`,
  };
  const journal = mountWithSpy(drive, faults);
  const { pid } = drive.json('status', drive.dir);
  drive.sh('flexfs fork side; echo stall >~/fault');
  drive.python(load(0, 30));
  await drive.signal('SIGKILL', pid);
  drive.sh('rm fault; echo "ack 0 0 killed" >>"$JOURNAL"', drive.home);
  mountWithSpy(drive);
  drive.sh('echo "ack 0 0 replayed" >>"$JOURNAL"; flexfs fork side');
  drive.python(load(30, 150));
  drive.unmount();
  return readJournal(journal);
}

t.test('a power cut at any point loses nothing that was promised, and raises no false alarm', async (t) => {
  const drive = Drive.for(t);
  // Every fifth file is ignored.
  drive.sh(
    `flexfs init $STORE; mkdir seed; echo 'f*[27]' >seed/.flexfsignore; flexfs import seed/. -C $STORE`,
  );
  const { anchor } = drive.json('status', drive.store);
  const disk = new LossyDisk([drive.store, anchor]);
  const records = await journalOfLoad(drive);
  const count = (kind, suffix) =>
    records.filter((record) => record.kind === kind && record.file.endsWith(suffix)).length;
  t.ok(
    count('write', '.db') > 100 &&
      count('synced', '-wal') > 5 &&
      count('synced', '-intents') > 20 &&
      count('rename', '.new') > 5,
    'the spy saw it all',
  );
  const [killed, replayed] = ['killed', 'replayed'].map((word) =>
    records.findIndex(({ file }) => file === word),
  );
  const dice = new Dice(process.env.FLEXFS_SEED ?? 'power');
  const promises = [];
  let cuts = 0;
  let losses = 0;
  let backlogs = 0;
  let inReplay = 0;
  process.env.XDG_STATE_HOME = drive.state;
  for (const [index, record] of records.entries()) {
    disk.replay(record);
    if (record.kind === 'ack' && record.data.length > 0) promises.push(record);
    const telling =
      record.kind === 'rename' || record.file === 'f100' || (record.kind === 'ack' && dice.below(4) === 0);
    // Most records are a checkpoint's writes, which are all alike.
    const isReplaying = index > killed && index < replayed;
    const odds = isReplaying ? 8 : record.file.endsWith('-intents') || record.kind !== 'write' ? 3 : 0.5;
    if (!telling && index < records.length - 1 && dice.below(records.length) >= odds * CUTS) continue;

    for (const suffix of ['-wal', '-shm', '-intents']) rmSync(drive.store + suffix, { force: true });
    for (const [path, content] of disk.cut(dice)) writeFileSync(path, content);
    const before = await openToRead(drive.store);
    if (countWaiting(before.volume) > 0) backlogs++;
    await before.volume.close();
    const owned = await AnchoredVolume.open(drive.store);
    const { volume } = owned;
    try {
      assert.deepEqual(
        owned.notices.filter((notice) => !/left out, because the end of/.test(notice)),
        [],
      );
      assert.equal(volume.store.db.pragma('integrity_check', { simple: true }), 'ok');
      const tree = volume.drive;
      for (const { file, data } of promises) {
        const inode = volume.snapshot(branchOf(file)).drive.resolve(file);
        assert.equal(digest(contentOf(volume, inode)), data.toString());
      }
      assert.deepEqual((await verifyVolume(volume, () => {})).findings, []);
      if (!tree.resolve('f149')) losses++;
    } finally {
      await owned.close();
    }
    cuts++;
    if (isReplaying) inReplay++;
  }
  t.ok(
    cuts > CUTS / 2 && losses > 0 && losses < cuts && backlogs > 0 && inReplay > 0,
    `${cuts} cuts, ${backlogs} with a backlog and ${inReplay} during a replay`,
  );
});
