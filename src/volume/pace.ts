import { setImmediate } from 'node:timers/promises';
import { UnableError } from '../errors.js';
import type { Store } from '../store/store.js';

const SLICE_MS = 3;

export function percent(done: number, total: number): string {
  return `${Math.floor((100 * done) / Math.max(1, total))}%`;
}

/** Lets long work share the thread with a live mount, report how far it is, and be stopped. */
export class Pace {
  /** Says what the work is doing now. */
  describe: () => string = () => 'Working';
  private sliceEnd = 0;
  isStopped = false;

  constructor(private readonly store?: Store) {}

  /** Cheap enough to ask in a loop: `if (pace.due) await pace.rest()`. */
  get due(): boolean {
    return performance.now() > this.sliceEnd;
  }

  async rest(): Promise<void> {
    await this.store?.pressure();
    await setImmediate();
    if (this.isStopped) throw new UnableError('the volume was unmounted before this was done; run it again');
    this.sliceEnd = performance.now() + SLICE_MS;
  }

  stop(): void {
    this.isStopped = true;
  }
}
