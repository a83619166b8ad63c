// How much of a damaged store a reader has lost. It finds files by path and reads them, and uses none of the audit's weights.
import assert from 'node:assert/strict';
import { DamageError } from '../../dist/util/errors.js';

/** The stretches in which `newer` differs from `older`. Equal bytes by chance do not split one. */
function differences(older, newer) {
  const runs = [];
  for (let at = 0; older !== newer && at < newer.length; at++) {
    if (older?.[at] === newer[at]) continue;
    if (runs.length > 0 && at - runs.at(-1).to < 8) runs.at(-1).to = at + 1;
    else runs.push({ from: at, to: at + 1 });
  }
  return runs;
}

/** For each version of a model, the `{ path, from, to }` that it changed. A rollback changes nothing of its own. */
export function changesOf({ versions }) {
  const changes = new Map();
  for (const [number, { files, parent, source }] of versions) {
    const before = versions.get(parent)?.files;
    const runsOf = ([path, data]) => differences(before?.get(path), data).map((run) => ({ path, ...run }));
    changes.set(number, source === undefined ? [...files].flatMap(runsOf) : []);
  }
  return changes;
}

function tryTo(read) {
  try {
    return read();
  } catch (error) {
    if (error instanceof DamageError) return undefined;
    throw error;
  }
}

/** The bytes of some stretches of a version that cannot be read. What can be read must be right. */
function lostOf(volume, model, number, runs) {
  const { versions, files } = volume;
  let lost = 0;
  for (const { path, from, to } of runs) {
    const inode = tryTo(() => versions.treeOf(versions.get(number)).resolve(path));
    const count = (start, end) => {
      const data = inode && tryTo(() => files.bytes(inode.content, start, end));
      if (data) assert.ok(model.versions.get(number).files.get(path).subarray(start, end).equals(data));
      if (data || !inode || end - start === 1) return data ? 0 : end - start;
      const middle = (start + end) >> 1;
      return count(start, middle) + count(middle, end);
    };
    lost += count(from, to);
  }
  return lost;
}

const lengthOf = (runs) => runs.reduce((sum, { from, to }) => sum + to - from, 0);

/** `lost` of `total`, for each way in which a report counts. */
export function measureLoss(volume, model, changes) {
  const add = (tally, lost, total) =>
    Object.assign(tally, { lost: tally.lost + lost, total: tally.total + total });
  const [tree, history, byVersion, byFile] = [0, 0, 0, 0].map(() => ({ lost: 0, total: 0 }));
  for (const [path, { length }] of model.files) {
    const lost = lostOf(volume, model, model.tip, [{ path, from: 0, to: length }]);
    add(tree, lost, length);
    add(byFile, Number(lost === length), 1);
  }
  add(byFile, 0, model.folders.size + 1);
  const wholly = new Set();
  for (const [number, runs] of changes) {
    const lost = lostOf(volume, model, number, runs);
    add(history, lost, lengthOf(runs));
    if ((lost > 0 && lost === lengthOf(runs)) || wholly.has(model.versions.get(number).source))
      wholly.add(number);
  }
  add(byVersion, wholly.size, changes.size);
  return { tree, history, byVersion, byFile };
}
