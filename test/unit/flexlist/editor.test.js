import fc from 'fast-check';
import assert from 'node:assert/strict';
import t from 'tap';
import { sha256 } from '../../../dist/encoding/sha256.js';
import { seal } from '../../../dist/flexlist/codec.js';
import { changedLeaves } from '../../../dist/flexlist/diff.js';
import { Leaf } from '../../../dist/flexlist/node.js';
import { findKey, leavesFrom, search } from '../../../dist/flexlist/search.js';
import { runs } from '../../helpers/data.js';
import { depthOf, editor, inMemory, keyedLeaf, leavesOf } from '../../helpers/lists.js';

const sum = (leaves, field) => leaves.reduce((total, leaf) => total + leaf[field], 0);
const hashOf = (list) => list && seal(list, sha256);

t.test('range edits of any old root agree with an array, and change no old root', async (t) => {
  // Few distinct leaves, so that levels tie.
  const leaf = fc
    .tuple(fc.integer({ min: 1, max: 4 }), fc.nat(2))
    .map(([rank, weight]) => new Leaf(3, 0, rank, weight, ''));
  const edit = fc.record({
    root: fc.nat(),
    from: fc.nat(),
    count: fc.nat(12),
    leaves: fc.array(leaf, { maxLength: 20 }),
  });
  const property = fc.property(fc.array(edit, { maxLength: 40, size: 'max' }), (edits) => {
    const roots = [{ list: undefined, model: [] }];
    for (const { root, from, count, leaves } of edits) {
      const old = roots[Math.max(0, roots.length - 1 - (root % 3))];
      const start = from % (old.model.length + 1);
      const [a, b] = [start, start + count].map((index) => sum(old.model.slice(0, index), 'rank'));
      assert.deepEqual(leavesOf(editor.slice(old.list, a, b)), old.model.slice(start, start + count));
      const list = editor.splice(old.list, a, b, editor.build(leaves));
      roots.push({ list, model: old.model.toSpliced(start, count, ...leaves) });
    }
    for (const { list, model } of roots) {
      assert.deepEqual(leavesOf(list), model);
      depthOf(list);
      model.forEach((leaf, index) => {
        const found = {
          leaf,
          rank: sum(model.slice(0, index), 'rank'),
          weight: sum(model.slice(0, index), 'ownWeight'),
        };
        assert.deepEqual(search(inMemory, list, 'rank', found.rank + leaf.rank - 1), found);
        if (leaf.ownWeight > 0) assert.deepEqual(search(inMemory, list, 'weight', found.weight), found);
      });
    }
  });
  t.doesNotThrow(() => fc.assert(property, runs(60)));
});

t.test('keyed lists agree with a map, and equal content has an equal root whatever led to it', async (t) => {
  const edit = fc.tuple(fc.integer({ min: 1, max: 60 }), fc.option(fc.string({ maxLength: 2 }), { freq: 3 }));
  const property = fc.property(
    fc.array(edit, { maxLength: 120, size: 'max' }),
    fc.nat(61),
    (edits, probe) => {
      const roots = [{ list: undefined, model: new Map() }];
      for (const [key, value] of edits) {
        const { list, model } = roots.at(-1);
        const next = new Map(model);
        if (value === null) next.delete(key);
        else next.set(key, keyedLeaf(key, value));
        roots.push({
          list: value === null ? editor.remove(list, key) : editor.put(list, next.get(key)),
          model: next,
        });
      }
      for (const [index, { list, model }] of roots.entries()) {
        const sorted = [...model.values()].sort((a, b) => a.key - b.key);
        assert.equal(hashOf(list), hashOf(editor.build(sorted)));
        assert.equal(findKey(inMemory, list, probe), model.get(probe));
        assert.deepEqual(
          [...leavesFrom(inMemory, list, probe)],
          sorted.filter(({ key }) => key >= probe),
        );
        assert.deepEqual(
          [...leavesFrom(inMemory, list, probe, true)],
          sorted.filter(({ key }) => key <= probe).reverse(),
        );

        const other = roots[index >> 1];
        const keys = [...new Set([...model.keys(), ...other.model.keys()])].sort((a, b) => a - b);
        const pairs = keys.map((key) => ({ older: other.model.get(key), newer: model.get(key) }));
        const changed = pairs.filter(({ older, newer }) => older?.data !== newer?.data);
        assert.deepEqual([...changedLeaves(inMemory, { older: other.list, newer: list })], changed);
      }
    },
  );
  t.doesNotThrow(() => fc.assert(property, runs(40)));
});

t.test('an edit and a diff of it touch only a path of a long list', async (t) => {
  const older = editor.build(Array.from({ length: 50_000 }, (_, i) => keyedLeaf(2 * i + 2, 'x')));
  hashOf(older);
  const newer = editor.remove(editor.put(older, keyedLeaf(33_333, 'y')), 80_000);
  let work = 0;
  seal(newer, (bytes) => (work++, sha256(bytes)));
  t.ok(work < 100, `${work} hashes`);
  work = 0;
  t.equal([...changedLeaves({ open: (link) => (work++, link.node) }, { older, newer })].length, 2);
  t.ok(work < 250, `${work} nodes opened`);
});

t.test('a split inside a leaf or past the end is refused', async (t) => {
  const list = editor.build([new Leaf(3, 0, 5, 5, 'a'), new Leaf(3, 0, 5, 5, 'b')]);
  t.throws(() => editor.splice(list, 2, 5, undefined), /inside a leaf/);
  t.throws(() => editor.splice(list, 5, 11, undefined), /outside the list/);
});
