import { Leaf, type Link, type List } from '../../flexlist/node.js';
import { Cursor, leavesFrom } from '../../flexlist/search.js';
import { sliceOf } from '../../format/slice.js';
import { DamageError, NoSpaceError, unlessDamaged } from '../../util/errors.js';
import { finish, percent, type Job } from '../../util/job.js';
import type { FileWriter } from '../../volume/file-writer.js';
import type { Volume } from '../../volume/volume.js';
import type { WriterToken } from '../../volume/writer-token.js';
import { Rewriter } from '../rewriter.js';

const RUN_BYTES = 2 ** 20;

/** The runs of slices that use only part of their blocks. */
function* fragmentsOf({ nodes }: Volume, list: Link): Generator<{ from: number; to: number }> {
  const cursor = new Cursor(nodes, list, 'rank', 0);
  let run = { from: 0, to: 0 };
  for (let leaf = cursor.next(); leaf; leaf = cursor.next()) {
    const slice = sliceOf(leaf);
    if (slice && slice.length < slice.plainSize && run.to - run.from < RUN_BYTES) {
      run.to = cursor.rank + leaf.rank;
    } else {
      // Empty runs are yielded too, so that the caller's job can yield regularly.
      yield run;
      run = {
        from: cursor.rank + (slice && slice.length < slice.plainSize ? 0 : leaf.rank),
        to: cursor.rank + leaf.rank,
      };
    }
  }
  yield run;
}

async function rewritten(volume: Volume, job: Job, list: Link): Promise<List> {
  const { files } = volume;
  let writer: FileWriter | undefined;
  for (const { from, to } of fragmentsOf(volume, list)) {
    const data = to > from ? unlessDamaged(() => files.bytes(list, from, to)) : undefined;
    if (data) (writer ??= volume.writeFile(list)).write(from, data);
    if (job.shouldYield) await job.yield();
  }
  return writer ? writer.finish() : list;
}

/**
 * Frees the overwritten parts of blocks. Such a block stays whole as long as one slice of it is used, which
 * costs nothing while older versions need the rest. Once a single version is left, this function stores those
 * slices as new blocks, so that the old blocks can be collected. No file's content changes. It gives up if a
 * new version is made meanwhile, if there is no room, or if `isInUse` says that the version is being read.
 */
export async function defragment(token: WriterToken, job: Job, isInUse: () => boolean): Promise<void> {
  const { volume } = token;
  const { tip, editor, nodes } = volume;
  const isAlone = () => volume.versions.count === 1 && !isInUse();
  let { tree } = tip;
  let done = 0;
  job.setProgress(() => `Rewriting partly used blocks: ${percent(done, tip.tree.rank)}`);
  try {
    for (const leaf of leavesFrom(nodes, tip.tree)) {
      if (!isAlone()) return;
      const list = leaf.weighedList;
      const content = list?.key === 0 ? await rewritten(volume, job, list) : list;
      if (content !== list) {
        volume.spill(
          (tree = editor.put(
            tree,
            new Leaf(leaf.kind, leaf.key, leaf.rank, leaf.ownWeight, leaf.data, [content]),
          )),
        );
      }
      done++;
      if (job.shouldYield) await job.yield();
    }
  } catch (error) {
    if (error instanceof NoSpaceError || error instanceof DamageError) return;
    throw error;
  }
  if (tree === tip.tree || !isAlone()) return;
  const rewriter = new Rewriter(volume, (version) => ({ ...version, tree }), { from: tip.number });
  finish(rewriter.steps());
  token.change((transaction) => rewriter.applyTo(transaction));
  volume.files.blocks.resetAddedBytes();
}
