/**
 * Takes the doomed paths out of versions. Each version's own change is applied to its purged base, so the
 * work follows the size of the changes, and the new versions share as much as the old ones did.
 */
import { sha256 } from '../../encoding/sha256.js';
import { seal } from '../../flexlist/codec.js';
import type { Link } from '../../flexlist/node.js';
import { isDirectory, type Inode } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { type Version } from '../../format/version.js';
import { changedInodes, displacesDirectory } from '../../volume/changed-inodes.js';
import { InodeTable } from '../../volume/inode-table.js';
import { newDirectoryPaths } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { Rewriter, type Rewritten } from '../rewriter.js';
import { DoomedPaths, type PurgeRequest } from './doomed.js';

/** A rewriter that makes a list of versions in which none holds the doomed paths. */
export function purgingRewriter(volume: Volume, request: PurgeRequest): Rewriter {
  const doomed = new DoomedPaths(request);
  const remover = new PathRemover(volume, doomed);
  const from = doomed.versions.at(0)?.[0] ?? Infinity;
  return new Rewriter(
    volume,
    (old, baseOf) => (doomed.mayBeIn(old.number) ? remover.purged(old, baseOf()) : old),
    { from },
  );
}

class PathRemover {
  private folderPaths = { version: -1, paths: newDirectoryPaths() };

  constructor(
    private readonly volume: Volume,
    private readonly doomed: DoomedPaths,
  ) {}

  purged(old: Version, base: Rewritten | undefined): Version {
    const start = !base || base.fresh.tree.hash === base.old.tree.hash ? old : base.fresh;
    const table = new InodeTable(this.volume, start.tree);
    this.edit(table, base?.old, old);
    const tree = table.finish() as Link;
    if (seal(tree, sha256) === old.tree.hash) return old;
    this.volume.spill(tree);
    const original = old.logicalBytes + (old.purgedBytes ?? 0);
    const purgedBytes = Math.max(0, original - start.logicalBytes - table.growth.bytes);
    return { ...old, tree, logicalBytes: original - purgedBytes, purgedBytes };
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
