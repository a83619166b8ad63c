import t from 'tap';
import { DamageError } from '../../../dist/util/errors.js';
import { Link } from '../../../dist/flexlist/node.js';
import { NodeStore } from '../../../dist/store/nodes/node-store.js';
import { bytesFrom } from '../../helpers/data.js';
import { keyedLeaf, leavesOf } from '../../helpers/lists.js';
import { Workbench } from '../../helpers/volume.js';

const unloaded = (link) =>
  Object.assign(new Link(link.hash, link.rank, link.weight, link.key), link, { node: undefined });

t.test('a list larger than the cache leaves memory, and comes back whole', async (t) => {
  const { volume } = await Workbench.for(t);
  const leaves = Array.from({ length: 100_000 }, (_, i) => keyedLeaf(i + 1, `value ${i}`.padEnd(120)));
  const list = volume.editor.build(leaves);
  volume.nodes.save(list);
  const resident = ({ node }) =>
    node ? 1 + (node.below ? resident(node.below) + resident(node.after) : 0) : 0;
  t.ok(resident(list) < 100_000);
  t.ok(leavesOf(list, volume.nodes).every((leaf, i) => leaf.data === leaves[i].data));
});

t.test('no change to a byte of a record gives a wrong leaf', async (t) => {
  const { volume } = await Workbench.for(t);
  const leaves = Array.from({ length: 60 }, (_, i) => keyedLeaf(i + 1, `value ${i}`));
  const list = volume.editor.build(leaves);
  const { records, dedup } = volume.store;
  const first = records.nextId;
  volume.nodes.save(list);
  volume.nodes.endRecord();
  let tried = 0;
  let caught = 0;
  for (let id = first; id < records.nextId; id++) {
    const data = records.get(id);
    const tampered = { get: (wanted) => (wanted === id ? data : records.get(wanted)), reject: () => false };
    for (let at = 0; at < data.length; at++, tried++) {
      data[at] ^= 1 << (at % 8);
      try {
        leavesOf(unloaded(list), new NodeStore(tampered, dedup));
      } catch (error) {
        if (!(error instanceof DamageError)) throw error;
        caught++;
      }
      data[at] ^= 1 << (at % 8);
    }
  }
  t.ok(tried > 1000);
  t.equal(caught, tried);
});

t.test('data saved again does not come to rest on blocks or nodes that have rotted', async (t) => {
  for (const table of ['blocks', 'records']) {
    const bench = await Workbench.for(t);
    const data = bytesFrom('data', 400_000);
    bench.save('first', data);
    await bench.reopen();
    bench.volume.store.db.exec(`UPDATE ${table} SET data = zeroblob(length(data)) WHERE id IN (3, 5)`);
    // Without their second copies, which closing would write again.
    bench.volume.store.db.exec('DELETE FROM copies');
    await bench.kill();
    t.throws(() => bench.read('first'), /does not match its hash/);
    bench.save('second', data);
    await bench.reopen();
    t.ok(bench.read('second').equals(data), table);
  }
});
