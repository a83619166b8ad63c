import { setImmediate as nextTurn } from 'node:timers/promises';

/** Combines the row requests that arrive during a fetch into one batch, so that many readers share a round trip. */
export class Batcher {
  private current: Promise<unknown> = Promise.resolve();
  private next: { readonly ids: Set<number>; readonly done: Promise<void> } | undefined;

  constructor(private readonly send: (ids: number[]) => Promise<void>) {}

  /** Resolves when the batch that holds these ids is done. */
  add(ids: readonly number[]): Promise<void> {
    const next = (this.next ??= this.open());
    for (const id of ids) next.ids.add(id);
    return next.done;
  }

  private open() {
    const ids = new Set<number>();
    // The next batch starts one event loop turn later, so that the readers of this one can add their next misses.
    const done = this.current
      .then(() => nextTurn())
      .then(() => {
        this.next = undefined;
        return this.send([...ids]);
      });
    this.current = done.catch(() => {});
    return { ids, done };
  }
}
