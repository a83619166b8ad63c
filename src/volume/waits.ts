/**
 * While another machine's change waits for a file that is open here, the tip is a private version that keeps our state of that file.
 * The head notes the drive before and after that step, so that the next merge can skip it. Otherwise it would undo their change.
 */
import type { List } from '../flexlist/node.js';
import { leavesFrom } from '../flexlist/search.js';
import { type DriveState, undoEntryOf, undoLeaf } from '../format/undo-log.js';
import type { ReadableVolume } from './interfaces.js';

export interface Wait {
  readonly line: number;
  /** Since when changes have been waiting. */
  readonly time: number;
  readonly before: DriveState;
  readonly after: DriveState;
}

export function waitsOf({ nodes, head }: Pick<ReadableVolume, 'nodes' | 'head'>): Wait[] {
  return Array.from(leavesFrom(nodes, head.waits), (leaf) => ({
    ...undoEntryOf(leaf, nodes.cipher),
    line: leaf.key - 1,
  }));
}

/** A wait has the same parts as an entry of the undo log, and is stored as one. */
export function withWait({ editor, nodes, head }: ReadableVolume, wait: Wait): List {
  return editor.put(
    head.waits,
    undoLeaf({ ...wait, key: wait.line + 1, runs: [], discarded: 0 }, nodes.cipher),
  );
}
