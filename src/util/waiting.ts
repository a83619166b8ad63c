/** Waiting without the event loop, and telling the open stores that this process is doing nothing meanwhile. */

const listeners = new Set<(waitedMs: number) => void>();

/** Blocks this thread. */
export function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

/** Has `listener` called while the process waits for somebody to take its output. Returns the function that ends that. */
export function onStalledOutput(listener: (waitedMs: number) => void): () => void {
  listeners.add(listener);
  return () => void listeners.delete(listener);
}

/** Call repeatedly while the output is not taken. `since` is by `performance.now()`. */
export function noteStalledOutput(since: number): void {
  for (const listener of listeners) listener(performance.now() - since);
}
