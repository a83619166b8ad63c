/** Lets history be listed after a repair has found nodes of old versions lost for good. */
import { Losses } from '../format/losses.js';
import { DamageError, unless } from '../util/errors.js';
import type { ReadableVolume } from '../volume/interfaces.js';

export function hasLostNodes({ head }: ReadableVolume): boolean {
  return Losses.of(head).ranges.records.length > 0;
}

/** Returns the result of `work`, or undefined if that meets damage in a volume that has lost nodes. */
export function unlessLost<Result>(volume: ReadableVolume, work: () => Result): Result | undefined {
  return unless((error) => error instanceof DamageError && hasLostNodes(volume), work);
}
