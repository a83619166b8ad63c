/** Keeps the transfers of a process, in one direction, under a number of bytes a second. */

import type { Access } from '../remote.js';

/** A transfer that has been idle may go this far ahead, so a small one is not held up. */
const BURST_MS = 100;
/** Slower than this, a transfer would count as stalled. */
export const LEAST_LIMIT = 2 ** 15;

export class Pacer {
  /** When the bytes so far will have had their time. */
  private due = 0;

  constructor(readonly bytesPerSecond: number) {}

  /** Counts some bytes, and returns how long to wait before moving more. */
  delayAfter(bytes: number): number {
    const now = performance.now();
    this.due = Math.max(this.due, now - BURST_MS) + (1000 * bytes) / this.bytesPerSecond;
    return Math.max(0, this.due - now);
  }
}

const pacers = new Map<string, Pacer>();

/** All remotes share a limit, since they share the line. */
export function pacerFor({ limits }: Access, direction: 'upload' | 'download'): Pacer | undefined {
  const limit = limits?.[direction];
  if (!limit) return undefined;
  const key = `${direction} ${limit}`;
  if (!pacers.has(key)) pacers.set(key, new Pacer(limit));
  return pacers.get(key);
}
