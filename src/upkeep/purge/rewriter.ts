/**
 * Makes a layer 2 in which no version holds the doomed paths. Each version's own change is applied to its rewritten base, so the
 * work follows the size of the changes, and the new versions share as much as the old ones did. No head refers to the result.
 */
import { sha256 } from '../../encoding/sha256.js';
import { seal } from '../../flexlist/codec.js';
import type { Link } from '../../flexlist/node.js';
import { isDirectory, type Inode } from '../../format/inode.js';
import type { InodeNumber, VersionNumber } from '../../format/kinds.js';
import { versionLeaf, type Version } from '../../format/version.js';
import { changedInodes, displacesDirectory } from '../../volume/changed-inodes.js';
import { changedRanges } from '../../volume/changed-ranges.js';
import { InodeTable } from '../../volume/inode-table.js';
import { newDirectoryPaths } from '../../volume/tree.js';
import { Versions } from '../../volume/versions.js';
import type { Volume } from '../../volume/volume.js';
import { DoomedPaths, type PurgeRequest } from './doomed.js';

/** The new part of layer 2 is stored after this many versions. */
const BATCH = 64;

/** A version as it was, and as it is to be. */
interface Pair {
  readonly old: Version;
  readonly fresh: Version;
}

export class Rewriter {
  /** How many versions have lost a path, and the first that has. */
  count = 0;
  first: VersionNumber | undefined;
  /** The first version that has not been looked at. */
  next: VersionNumber;
  layer2: Link;
  private readonly doomed: DoomedPaths;
  private last: Pair | undefined;
  private folderPaths = { version: -1, paths: newDirectoryPaths() };
  private unstored = 0;

  constructor(
    private readonly volume: Volume,
    request: PurgeRequest,
  ) {
    this.layer2 = volume.head.layer2;
    this.doomed = new DoomedPaths(request);
    this.next = Math.min(this.doomed.versions.at(0)?.[0] ?? Infinity, volume.head.nextVersion);
  }

  get versions(): Versions {
    return new Versions(this.volume.nodes, this.volume.names, this.layer2);
  }

  /** Rewrites the versions that the volume has now and that are not done yet. It yields after each. */
  *steps(): Generator<undefined> {
    const { volume } = this;
    const { editor, nodes } = volume;
    for (const old of volume.versions.from(this.next)) {
      const fresh = this.rewritten(old);
      if (fresh.tree !== old.tree) [this.count, this.first] = [this.count + 1, this.first ?? old.number];
      if (fresh !== old || !this.versions.has(old.number))
        this.layer2 = editor.put(this.layer2, versionLeaf(fresh, nodes.cipher));
      if (++this.unstored % BATCH === 0) {
        volume.store.space.claimToDelete(volume.store.pendingBytes);
        volume.spill(this.layer2);
      }
      // Otherwise the leaf of each version would keep the nodes in memory that the next has replaced.
      if (this.last && this.last.fresh.tree !== fresh.tree) this.last.fresh.tree.node = undefined;
      [this.last, this.next] = [{ old, fresh }, old.number + 1];
      yield;
    }
  }

  private rewritten(old: Version): Version {
    const { volume, last } = this;
    const base =
      old.base === undefined ? undefined : last?.old.number === old.base ? last : this.pairOf(old.base);
    const isBaseKept = !base || base.fresh.tree.hash === base.old.tree.hash;
    let { tree, logicalBytes } = old;
    if (this.doomed.mayBeIn(old.number)) {
      const start = isBaseKept ? old : base.fresh;
      const table = new InodeTable(volume, start.tree);
      this.edit(table, base?.old, old);
      const edited = table.finish() as Link;
      if (seal(edited, sha256) !== old.tree.hash) {
        volume.spill((tree = edited));
        logicalBytes = start.logicalBytes + table.growth.bytes;
      }
    }
    if (tree === old.tree && isBaseKept) return old;
    const changes = changedRanges(volume.editor, { older: base?.fresh.tree, newer: tree });
    const purgedBytes = Math.max(0, (old.purgedBytes ?? 0) + old.logicalBytes - logicalBytes);
    return {
      ...old,
      tree,
      changes,
      logicalBytes: old.logicalBytes + (old.purgedBytes ?? 0) - purgedBytes,
      purgedBytes,
    };
  }

  private pairOf(number: VersionNumber): Pair {
    return { old: this.volume.versions.get(number), fresh: this.versions.get(number) };
  }

  /** Writes each inode that may differ from the base's, with the names that it keeps. */
  private edit(table: InodeTable, base: Version | undefined, version: Version): void {
    const { doomed } = this;
    const { versions, nodes } = this.volume;
    const changes = [...changedInodes(nodes, { older: base?.tree, newer: version.tree })];
    const paths = this.folderPaths.version === base?.number ? this.folderPaths.paths : newDirectoryPaths();
    this.folderPaths = {
      version: version.number,
      paths: changes.some(displacesDirectory) ? newDirectoryPaths() : paths,
    };
    const [before, tree] = [
      base && versions.treeOf(base, paths),
      versions.treeOf(version, this.folderPaths.paths),
    ];

    const inodes = new Map<InodeNumber, Inode>();
    const addAll = (top: Inode) => {
      for (const { inode } of tree.walk(top, '')) inodes.set(inode.number, inode);
    };
    for (const change of changes) {
      const { older, newer } = change;
      if (!newer) table.write({ ...(older as Inode), places: [] });
      else if (!base || !before || !older || !displacesDirectory(change)) inodes.set(newer.number, newer);
      else if (
        doomed.touches(before.pathAt(older.places[0]), base.number) ||
        doomed.touches(tree.pathAt(newer.places[0]), version.number)
      )
        addAll(newer);
      else inodes.set(newer.number, newer);
    }
    for (const path of base ? doomed.turningBetween(base.number, version.number) : []) {
      const inode = tree.resolve(path);
      if (inode) addAll(inode);
    }

    // A folder must be there before its entries, and a longer path never lies above a shorter one.
    const orderOf = (inode: Inode) => (isDirectory(inode) ? tree.pathAt(inode.places[0]).length : Infinity);
    const ordered = Array.from(inodes.values(), (inode) => ({ inode, order: orderOf(inode) }));
    for (const { inode } of ordered.sort((a, b) => (a.order === b.order ? 0 : a.order - b.order))) {
      const places = inode.places.filter((place) => !doomed.has(tree.pathAt(place), version.number));
      table.write(places.length < inode.places.length ? { ...inode, places } : inode);
    }
  }
}
