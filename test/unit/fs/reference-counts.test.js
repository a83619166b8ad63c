import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { ReferenceCounts } from '../../../dist/fs/reference-counts.js';
import { runs } from '../../helpers/data.js';

const NODES = [1, 2, 255, 256, 257, 70_000, 2 ** 32, 2 ** 32 + 1];

t.test('reference counts agree with a map', async (t) => {
  const steps = fc.array(fc.tuple(fc.constantFrom(...NODES), fc.integer({ min: -2, max: 3 })), {
    size: 'large',
  });
  const property = fc.property(steps, (steps) => {
    const [counts, model] = [new ReferenceCounts(), new Map()];
    for (const [node, dropped] of steps) {
      const left = (model.get(node) ?? 0) + (dropped > 0 ? -dropped : 1);
      if (dropped > 0) assert.equal(counts.drop(node, dropped), left <= 0);
      else counts.add(node);
      if (left > 0) model.set(node, left);
      else model.delete(node);
      assert.deepEqual([...counts.nodes()].sort(), [...model.keys()].sort());
      for (const each of NODES) assert.equal(counts.has(each), model.has(each));
    }
  });
  t.doesNotThrow(() => fc.assert(property, runs(200)));
});
