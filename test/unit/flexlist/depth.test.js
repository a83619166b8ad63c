import t from 'tap';
import { sha256 } from '../../../dist/encoding/sha256.js';
import { seal } from '../../../dist/flexlist/codec.js';
import { Leaf } from '../../../dist/flexlist/node.js';
import { Dice, bytesFrom } from '../../helpers/data.js';
import { depthOf, editor, leavesOf } from '../../helpers/lists.js';
import { Workbench } from '../../helpers/volume.js';

const COUNT = 4096;
const DEEPEST = 3.5 * Math.log2(COUNT);
const dice = new Dice('depth');
const PLACES = {
  appended: (rank) => rank,
  prepended: () => 0,
  'put in the middle': (rank) => rank >> 1,
  'put second': (rank) => Math.min(1, rank),
  'put at random': (rank) => dice.below(rank + 1),
};

for (const period of [1, 2, 7]) {
  const leaves = Array.from({ length: COUNT }, (_, i) => new Leaf(3, 0, 1, 1, `leaf ${i % period}`));
  t.test(`depth stays logarithmic for leaves that repeat every ${period}`, async (t) => {
    t.ok(depthOf(editor.build(leaves)) <= DEEPEST, 'built at once');
    for (const [how, place] of Object.entries(PLACES)) {
      let list;
      for (const [rank, leaf] of leaves.entries()) {
        const at = place(rank);
        seal((list = editor.splice(list, at, at, editor.build([leaf]))), sha256);
      }
      t.ok(depthOf(list) <= DEEPEST, `${how}, a commit each: ${depthOf(list)}`);
    }
  });
}

t.test('depth stays logarithmic when a list is copied into itself', async (t) => {
  let list = editor.build([new Leaf(3, 0, 1, 1, 'a'), new Leaf(3, 0, 1, 1, 'b')]);
  while (list.rank < 2 ** 40) {
    const at = dice.below(list.rank);
    seal((list = editor.splice(list, at, at, editor.slice(list, list.rank >>> 30, list.rank))), sha256);
  }
  t.ok(depthOf(list) <= 3 * 41, `depth ${depthOf(list)}`);
});

t.test('files of zeros, of one block and of a pattern stay shallow', async (t) => {
  const bench = await Workbench.for(t);
  const { volume } = bench;
  const listOf = (path) => bench.fs.inode(bench.node(path)).content;
  const block = bytesFrom('block', 1500);
  for (let i = 0; i < 1000; i++) {
    bench.save('zeros', Buffer.alloc(1500), i * 1500);
    bench.save('block', block, i * 1500);
  }
  bench.save('pattern', Buffer.alloc(2 ** 23, bytesFrom('pattern', 5000)));
  bench.save('ones', Buffer.alloc(2 ** 24, 1));
  t.equal(leavesOf(listOf('zeros'), volume.nodes).length, 1, 'zeros are one hole');
  for (const path of ['block', 'pattern', 'ones']) t.ok(depthOf(listOf(path), volume.nodes) <= DEEPEST, path);
});
