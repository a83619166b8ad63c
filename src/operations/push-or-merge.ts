/** Gets a push through although other machines push too. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Pushed } from '../remote/push.js';
import { type Access, type Traffic, ConflictError } from '../remote/remote.js';
import type { Operation, ResultOf } from './operations.js';

/** How often a merge is made again because another machine has pushed meanwhile, and the most by which the pause grows. */
const MAX_RACES = 8;
export const RACE_PAUSE_MS = 200;

/** Applies an operation: in this process, in a queue or in a daemon. */
type Run = <O extends Operation>(operation: O) => Promise<ResultOf<O>>;

/** Merges and pushes, and does so again if another machine has pushed meanwhile. */
export async function mergeAndPush(run: Run, access: Access): Promise<Pushed & Traffic> {
  for (let attempt = 1; ; attempt++) {
    try {
      const { pushed, version, root, requests, sentBytes, receivedBytes } = await run({
        name: 'pull',
        access,
        merges: true,
        pushes: true,
      });
      const nothing = {
        version,
        root,
        versions: 0,
        changed: false,
        rows: 0,
        bytes: 0,
        healed: 0,
        freedBytes: 0,
      };
      return { ...(pushed ?? nothing), requests, sentBytes, receivedBytes };
    } catch (error) {
      if (!(error instanceof ConflictError) || attempt === MAX_RACES) throw error;
      await sleep(attempt * Math.random() * RACE_PAUSE_MS);
    }
  }
}

/** Pushes, and merges first if another machine has pushed. */
export function pushOrMerge(run: Run, access: Access, repair = false): Promise<Pushed & Traffic> {
  return run({ name: 'push', access, repair }).catch(async (error: unknown) => {
    if (!(error instanceof ConflictError)) throw error;
    const pushed = await mergeAndPush(run, access);
    return repair ? run({ name: 'push', access, repair }) : pushed;
  });
}
