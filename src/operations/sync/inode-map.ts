/**
 * Gives new numbers to our new inodes if the other side has used the same ones. That happens only if two stores have written under
 * one id, as two copies of a store's file do until they first meet.
 */
import { sha256 } from '../../encoding/sha256.js';
import { seal } from '../../flexlist/codec.js';
import { Link, type List } from '../../flexlist/node.js';
import { search } from '../../flexlist/search.js';
import type { Head } from '../../format/head.js';
import { type Inode, isDirectory, ROOT } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { isInRanges, type Ranges } from '../../format/losses.js';
import { nextInodeOf, writersOf } from '../../format/writers.js';
import type { Job } from '../../util/job.js';
import { changedInodes } from '../../volume/changed-inodes.js';
import { InodeTable } from '../../volume/inode-table.js';
import type { Volume } from '../../volume/volume.js';
import type { Base } from './base.js';

export class InodeMap {
  /** The numbers that both sides may have given out. */
  readonly contested: Ranges;
  readonly numbers = new Map<InodeNumber, InodeNumber>();
  /** For versioned and for ignored tables: the last one that was mapped, from which the next one is worked out. */
  private readonly last: { older: List; mapped: List }[] = [];

  constructor(
    private readonly volume: Volume,
    base: Base,
    theirs: Head,
  ) {
    this.contested = writersOf(theirs).flatMap(({ id }) => {
      const [first, end] = [
        Math.max(ROOT + 1, base.nextInodeOf(id)),
        Math.min(volume.inodes.limitOf(id), nextInodeOf(theirs, id)),
      ];
      return first < end ? [[first, end - 1] as const] : [];
    });
  }

  numberOf(old: InodeNumber): InodeNumber {
    if (!isInRanges(this.contested, old)) return old;
    if (!this.numbers.has(old)) this.numbers.set(old, this.volume.allocateInode());
    return this.numbers.get(old) as InodeNumber;
  }

  /** One of our inode tables with the new numbers. `shared` is a similar table, which saves work unless it has a contested number. */
  async tableOf<Table extends List>(
    table: Table,
    job: Job,
    { isIgnored = false, shared }: { isIgnored?: boolean; shared?: List } = {},
  ): Promise<Table> {
    if (this.contested.length === 0 || !table) return table;
    const { volume } = this;
    const isContested = ([first, last]: Ranges[number]) =>
      shared !== undefined && search(volume.nodes, shared, 'key', last).leaf.key >= first;
    const start = this.contested.some(isContested) ? undefined : shared;
    const { older, mapped } = this.last.at(Number(isIgnored)) ?? { older: start, mapped: start };
    const edited = new InodeTable(volume, mapped);
    const renumbered = (inode: Inode): Inode => ({
      ...inode,
      number: this.numberOf(inode.number),
      places: inode.places.map(({ parent, name }) => ({ parent: this.numberOf(parent), name })),
    });
    // The new folders go in first, without names, so that the order of the rest does not matter.
    for (const isFirstPass of [true, false]) {
      for (const change of changedInodes(volume.nodes, { older, newer: table })) {
        const inode = renumbered(change.newer ?? { ...(change.older as Inode), places: [] });
        if (!isFirstPass) edited.write(inode);
        else if (!change.older && isDirectory(inode))
          edited.set(inode.number, { ...inode, places: [], content: undefined, subdirectories: 0 });
        if (job.shouldYield) await job.yield();
      }
    }
    const result = edited.finish() as Link;
    seal(result, sha256);
    volume.spill(result);
    this.last[Number(isIgnored)] = { older: table, mapped: result };
    return result as Table;
  }
}
