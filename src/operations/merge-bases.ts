/**
 * Keeps, for each remote, the ignored tree that the store last shared with it. A merge needs that to tell which side has changed
 * an ignored file.
 */
import { Link, type List, sameList } from '../flexlist/node.js';
import { ignoredTreesOf } from '../format/head.js';
import { forgetMergeBases, mergeBasesOf } from '../remote/link.js';
import { collect, type Collected } from '../upkeep/retention/collect.js';
import { DamageError, unlessDamaged } from '../util/errors.js';
import { basesOf } from '../volume/merge-bases.js';
import { undoEntries } from '../volume/undo-log.js';
import type { Volume } from '../volume/volume.js';
import type { WriteContext } from './context.js';

/** The earlier states of the ignored tree that are kept for merges and for undo. */
export function oldIgnoredTrees(volume: Volume): Link[] {
  const logged = [...undoEntries(volume)].flatMap(({ before, after }) => [after.ignored, before.ignored]);
  const trees = [
    ...logged,
    ...basesOf(volume).map(({ state }) => state.ignored),
    ...mergeBasesOf(volume.path, volume.head).ignored,
  ];
  const present = ignoredTreesOf(volume.head);
  return trees.flatMap((tree) => (tree && !present.some((each) => sameList(tree, each.tree)) ? tree : []));
}

export function keepsOldIgnored(volume: Volume): boolean {
  return (unlessDamaged(() => oldIgnoredTrees(volume).length) ?? 1) > 0;
}

/** Collects garbage, and spares the merge bases. If one is damaged, they go, so that they stop no collection. */
export async function collectKeepingBases(
  { volume, token, job }: Pick<WriteContext, 'volume' | 'token' | 'job'>,
  unsavedRoots: () => Iterable<List>,
  quick = false,
): Promise<Collected> {
  const bases = Object.values(mergeBasesOf(volume.path, volume.head)).flat();
  try {
    return await collect(token, job, () => [...bases, ...unsavedRoots()], { quick });
  } catch (error) {
    if (!(error instanceof DamageError) || bases.length === 0) throw error;
    const collected = await collect(token, job, unsavedRoots, { quick });
    await forgetMergeBases(volume.path, volume.head);
    return collected;
  }
}
