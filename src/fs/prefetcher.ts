import { rankOf } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { type Inode, isDirectory, ROOT } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { OnDemandReads } from '../util/on-demand.js';
import type { WritableVolume } from '../volume/interfaces.js';
import { Tree } from '../volume/tree.js';
import { Scan, type ScanKind } from './scan.js';

/**
 * A folder with up to this many names has them all fetched at the first lookup in it, so that files can be
 * saved there offline.
 */
const SMALL_FOLDER = 256;
const LISTED_AHEAD = 1024;

const KIB = 1024;
const NAMES: ScanKind = { withContent: false, firstBytes: 16 * KIB, growth: 4, leastBytes: 64 * KIB };
const CONTENT: ScanKind = { withContent: true, firstBytes: 16 * KIB, growth: 2, leastBytes: 256 * KIB };

/** Prefetches the rows that the next requests are likely to need, when the store caches a remote. */
export class Prefetcher {
  private readonly entered = new BoundedCache<InodeNumber, true>(10_000);
  private lastEntered: InodeNumber = ROOT;
  private readonly names: Scan;
  private readonly content: Scan;

  constructor(
    private readonly volume: WritableVolume,
    private readonly source: OnDemandReads,
  ) {
    this.names = new Scan(source, NAMES);
    this.content = new Scan(source, CONTENT);
  }

  /**
   * Prefetches the ends of the inode table and of layer 2, where new files and versions are added, and the
   * start of the list of tags.
   */
  start(): void {
    const { nodes, tip, head } = this.volume;
    for (const list of [tip.tree, head.layer2]) this.source.prefetch(() => findKey(nodes, list, Infinity));
    this.source.prefetch(() => this.volume.names.touch(head.tags, 0, 1));
  }

  stop(): void {
    for (const scan of [this.names, this.content]) scan.stop();
  }

  /** Call before a lookup in a folder. Here and below, `old` is the tree of an old version, if the inode is in one. */
  enter(directory: Inode, old?: Tree): void {
    const { number, content, places } = directory;
    if (!isDirectory(directory) || this.entered.get(number)) return;
    this.entered.set(number, true);
    if (rankOf(content) <= SMALL_FOLDER) this.touchNames(directory, 0);
    // Resolving one path enters each folder from its parent. That is not a scan of the tree, so it is not counted as one.
    if (places.at(0)?.parent !== this.lastEntered) this.names.visit(number, this.treeOr(old));
    this.lastEntered = number;
  }

  list(directory: Inode, after: number, old?: Tree): void {
    this.touchNames(directory, after);
    this.names.visit(directory.number, this.treeOr(old));
  }

  /** Call when a file is opened for reading. */
  open({ places }: Inode, old?: Tree): void {
    if (places.length === 0) return;
    for (const scan of [this.names, this.content]) scan.visit(places[0].parent, this.treeOr(old));
  }

  private treeOr(old: Tree | undefined): () => Tree {
    return () => old ?? this.volume.drive;
  }

  private touchNames({ content }: Inode, after: number): void {
    this.source.prefetch(() => this.volume.names.touch(content, after, LISTED_AHEAD));
  }
}
