import { FileEditor } from '../../blocks/file-editor.js';
import { DamageError, NoSpaceError, unlessDamaged } from '../../errors.js';
import { Leaf, type Link, type List } from '../../flexlist/node.js';
import { Cursor, leavesFrom } from '../../flexlist/search.js';
import { sliceOf } from '../../format/slice.js';
import { versionLeaf } from '../../format/version.js';
import { changedRanges } from '../changed-ranges.js';
import { percent, type Pace } from '../pace.js';
import type { Volume } from '../volume.js';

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
      // Empty runs too, so that the caller can rest.
      yield run;
      run = {
        from: cursor.rank + (slice && slice.length < slice.plainSize ? 0 : leaf.rank),
        to: cursor.rank + leaf.rank,
      };
    }
  }
  yield run;
}

async function rewritten(volume: Volume, pace: Pace, list: Link): Promise<List> {
  const { files, nodes, store } = volume;
  let editor: FileEditor | undefined;
  for (const { from, to } of fragmentsOf(volume, list)) {
    const data = to > from ? unlessDamaged(() => files.bytes(list, from, to)) : undefined;
    if (data) {
      store.space.claim(data.length, () => store.pendingBytes);
      (editor ??= new FileEditor(files, nodes, list)).makeRoom();
      store.stream();
      editor.write(from, data);
    }
    if (pace.due) await pace.rest();
  }
  return editor ? editor.finish() : list;
}

/**
 * A block that was partly overwritten stays whole for as long as one slice of it is used. While older versions
 * need the rest, that costs nothing. Once a single version is left, this stores such slices as blocks of their
 * own, so that the old blocks can be collected. No file's content changes. It gives up if a new version is made
 * meanwhile, if there is no room, or if `isInUse` says that the version is being read.
 */
export async function defragment(volume: Volume, pace: Pace, isInUse: () => boolean): Promise<void> {
  const { tip, editor, nodes } = volume;
  const isAlone = () => volume.versions.count === 1 && !isInUse();
  let { tree } = tip;
  let done = 0;
  pace.describe = () => `Rewriting partly used blocks: ${percent(done, tip.tree.rank)}`;
  try {
    for (const leaf of leavesFrom(nodes, tip.tree)) {
      if (!isAlone()) return;
      const list = leaf.weighedList;
      const content = list?.key === 0 ? await rewritten(volume, pace, list) : list;
      if (content !== list) {
        nodes.save(
          (tree = editor.put(
            tree,
            new Leaf(leaf.kind, leaf.key, leaf.rank, leaf.ownWeight, leaf.data, [content]),
          )),
        );
      }
      done++;
      if (pace.due) await pace.rest();
    }
  } catch (error) {
    if (error instanceof NoSpaceError || error instanceof DamageError) return;
    throw error;
  }
  if (tree === tip.tree || !isAlone()) return;
  const changes = changedRanges(editor, { older: undefined, newer: tree });
  const layer2 = editor.put(volume.head.layer2, versionLeaf({ ...tip, tree, changes }, nodes.cipher));
  volume.updateHead({ layer2, removals: volume.head.removals + 1 });
  volume.files.blocks.addedBytes = 0;
}
