import type { InodeNumber } from '../format/kinds.js';
import type { OnDemandReads } from '../util/on-demand.js';
import type { Tree } from '../volume/tree.js';
import { Crawler } from './crawler.js';

/** A scan is over when it has not had to wait for a row for this long. */
const SCAN_MS = 10_000;

export interface ScanKind {
  readonly withContent: boolean;
  /** The first wait for a row prefetches `firstBytes`, and each further wait multiplies the amount by `growth`. */
  readonly firstBytes: number;
  readonly growth: number;
  /** Nothing is prefetched while the amount is below this, because one or two reads do not show that a scan is under way. */
  readonly leastBytes: number;
}

/** Detects a program that reads through many folders or files, such as `grep -r`. Each time it has to wait, more is prefetched. */
export class Scan {
  private crawler: Crawler | undefined;
  private seenStalls: number;
  private stalledAt = -Infinity;
  private bytes = 0;

  constructor(
    private readonly source: OnDemandReads,
    private readonly kind: ScanKind,
  ) {
    this.seenStalls = this.stalls;
  }

  /** Call at each step of a possible scan. `treeOf` gives the tree that holds the folder. */
  visit(folder: InodeNumber, treeOf: () => Tree): void {
    const { source, kind } = this;
    if (this.stalls === this.seenStalls) return;
    const now = performance.now();
    const isNew = now > this.stalledAt + SCAN_MS;
    [this.seenStalls, this.stalledAt] = [this.stalls, now];
    this.bytes = Math.min(source.readAheadBytes, isNew ? kind.firstBytes : this.bytes * kind.growth);
    if (this.bytes < kind.leastBytes) return;
    const tree = treeOf();
    if (!this.crawler || isNew || this.crawler.tree.root !== tree.root) {
      this.crawler?.stop();
      this.crawler = new Crawler(source, tree, kind.withContent);
    }
    this.crawler.crawl(folder, this.bytes);
  }

  stop(): void {
    this.crawler?.stop();
    this.crawler = undefined;
  }

  private get stalls(): number {
    return this.source.stalls[this.kind.withContent ? 'blocks' : 'records'];
  }
}
