/** Helpers for blocking this thread, and for telling the open stores that it is blocked on writing its output. */

const listeners = new Set<(waitedMs: number) => void>();

/** Blocks this thread. */
export function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

/** Registers a listener that is called while output is blocked, as by a pager. Returns a function that removes it. */
export function onStalledOutput(listener: (waitedMs: number) => void): () => void {
  listeners.add(listener);
  return () => void listeners.delete(listener);
}

/** Calls the listeners. Call this repeatedly while output is blocked; `since` is a `performance.now()` time. */
export function noteStalledOutput(since: number): void {
  for (const listener of listeners) listener(performance.now() - since);
}
