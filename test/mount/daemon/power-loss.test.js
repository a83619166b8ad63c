import assert from 'node:assert/strict';
import { rmSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { AnchoredVolume } from '../../../dist/volume/opening/anchored-volume.js';
import { Dice, digest } from '../../helpers/data.js';
import { Drive } from '../../helpers/drive.js';
import { LossyDisk, mountWithSpy, readJournal } from '../../helpers/lossy-disk.js';
import { passesAudit } from '../../helpers/audit.js';
import { contentOf } from '../../helpers/volume.js';

const CUTS = Number(process.env.FLEXFS_CUTS ?? 60);

/** Writes an `ack` into the journal whenever flexfs has promised that a file would survive. */
const LOAD = `
  import hashlib, random
  random.seed(1)
  journal = os.open(os.environ['JOURNAL'], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
  def promised(name): os.write(journal, b'ack 0 64 %s\\n%s' % (name.encode(), hashlib.sha256(read(name)).hexdigest().encode()))
  for i in range(150):
      name, synced = 'f%d' % i, random.random() < 0.3
      with open(name, 'wb') as file:
          file.write(random.randbytes(random.choice([10, 3000, 3000, 40_000, 40_000, 700_000])))
          file.flush()
          if synced: os.fsync(file.fileno())
      if synced: promised(name)
      if i % 25 == 0: flexfs('status')
      if i == 100: time.sleep(5); promised(name)`;

t.test('a power cut at any point loses nothing that was promised, and raises no false alarm', async (t) => {
  const drive = Drive.for(t);
  drive.json('init', drive.store);
  const { anchor } = drive.json('status', drive.store);
  const disk = new LossyDisk([drive.store, anchor]);
  const journal = mountWithSpy(drive);
  drive.python(LOAD);
  drive.unmount();

  const records = readJournal(journal);
  const count = (kind, suffix) =>
    records.filter((record) => record.kind === kind && record.file.endsWith(suffix)).length;
  t.ok(
    count('write', '.db') > 100 && count('synced', '-wal') > 20 && count('rename', '.new') > 5,
    'the spy saw it all',
  );
  const dice = new Dice(process.env.FLEXFS_SEED ?? 'power');
  const promises = [];
  let cuts = 0;
  let losses = 0;
  process.env.XDG_STATE_HOME = drive.state;
  for (const [index, record] of records.entries()) {
    disk.replay(record);
    if (record.kind === 'ack') promises.push(record);
    const telling =
      record.kind === 'rename' || record.file === 'f100' || (record.kind === 'ack' && dice.below(4) === 0);
    if (!telling && index < records.length - 1 && dice.below(records.length) >= CUTS) continue;

    for (const suffix of ['-wal', '-shm']) rmSync(drive.store + suffix, { force: true });
    for (const [path, content] of disk.cut(dice)) writeFileSync(path, content);
    const owned = await AnchoredVolume.open(drive.store);
    const { volume } = owned;
    try {
      assert.deepEqual(owned.notices, []);
      assert.equal(volume.store.db.pragma('integrity_check', { simple: true }), 'ok');
      const tree = volume.versions.treeOf(volume.tip);
      for (const { file, data } of promises)
        assert.equal(digest(contentOf(volume, tree.resolve(file))), data.toString());
      assert.ok(passesAudit(volume));
      if (!tree.resolve('f149')) losses++;
    } finally {
      await owned.close();
    }
    cuts++;
  }
  t.ok(cuts > CUTS / 2 && losses > 0 && losses < cuts, `${cuts} cuts`);
});
