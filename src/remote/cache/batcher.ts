import { setImmediate as nextTurn } from 'node:timers/promises';

/** Joins the requests for rows that come while one is under way, so that many readers share one round trip. */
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
    // Those who waited for the current batch get one turn to add what they miss next.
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
