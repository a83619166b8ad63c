/** Collects garbage before an operation is refused for lack of room. */

import { NoSpaceError } from '../util/errors.js';
import type { Volume } from '../volume/volume.js';
import type { Operation, ResultOf } from './operations.js';

/** A collection that frees less than this has not changed what fits. */
const LEAST_FREED = 2 ** 16;

/**
 * Runs an operation with `run`. If the store has no room for it, its garbage is collected, and the operation is tried again
 * if that has left more room than it had. So the rows of an attempt that fails never stay in the store.
 */
export async function withRoom<O extends Operation>(
  volume: Volume,
  operation: O,
  run: <Any extends Operation>(operation: Any) => Promise<ResultOf<Any>>,
): Promise<ResultOf<O>> {
  for (;;) {
    const [used, { removals }] = [volume.space.usedBytes, volume.head];
    try {
      return await run(operation);
    } catch (error) {
      if (!(error instanceof NoSpaceError) || operation.name === 'gc') throw error;
      // A prune keeps what it has done, and its garbage makes room for its next steps.
      const isPruning = operation.name === 'prune' && volume.head.removals > removals;
      await run({ name: 'gc', quick: true, isFull: true }).catch(() => Promise.reject(error));
      if (!isPruning && volume.space.usedBytes > used - LEAST_FREED) throw error;
    }
  }
}
