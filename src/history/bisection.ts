/** Chooses the versions that a bisection tries. */
import type { VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { history } from './history.js';
import { MAX_SAVE_VERSIONS, saveAround } from './saves.js';

export type Verdict = 'good' | 'bad' | 'skip';

export class Bisection {
  /** The versions from the last one that passed to the first one that failed. */
  private numbers: VersionNumber[];
  private readonly skips = new Set<VersionNumber>();

  constructor(volume: ReadableVolume, good: Version, bad: Version) {
    const versions = history(volume, { path: '', tip: bad, backward: false, beyond: good.number - 1 });
    this.numbers = Array.from(versions, ({ number }) => number);
  }

  get good(): VersionNumber {
    return this.numbers[0];
  }

  /** The version after `good`. */
  get first(): VersionNumber {
    return this.numbers[1];
  }

  get bad(): VersionNumber {
    return this.numbers[this.numbers.length - 1];
  }

  /** The skipped versions between `good` and `bad`. */
  get skipped(): VersionNumber[] {
    return this.numbers.filter((number) => this.skips.has(number));
  }

  note(version: VersionNumber, verdict: Verdict): void {
    if (verdict === 'skip') this.skips.add(version);
    else
      this.numbers = this.numbers.filter((each) => (verdict === 'good' ? each >= version : each <= version));
  }

  /** The end of a save near the middle of the longest stretch that has not been tried, if there is one. */
  next(volume: ReadableVolume): VersionNumber | undefined {
    const stretches: number[][] = [[]];
    for (let index = 1; index < this.numbers.length - 1; index++)
      if (this.skips.has(this.numbers[index])) stretches.push([]);
      else stretches[stretches.length - 1].push(index);
    for (const stretch of stretches.sort((a, b) => b.length - a.length)) {
      const middle = stretch[stretch.length >> 1];
      stretch.sort((a, b) => Math.abs(a - middle) - Math.abs(b - middle));
      const found = stretch.find((index) => this.isWhole(volume, index));
      if (found !== undefined) return this.numbers[found];
    }
    return undefined;
  }

  /** False if a save is half done in a version. It may be another program's, so the next version alone does not tell. */
  private isWhole(volume: ReadableVolume, index: number): boolean {
    const { numbers } = this;
    return numbers
      .slice(index + 1, index + 1 + MAX_SAVE_VERSIONS)
      .every((later) => saveAround(volume, volume.versions.get(later)).first.number > numbers[index]);
  }
}
