/** Finds what a store and a remote last had in common, which is where their merge starts. */
import { sameList, type List } from '../../flexlist/node.js';
import { search } from '../../flexlist/search.js';
import { decryptHead, type Head } from '../../format/head.js';
import { NO_IGNORED } from '../../format/ignored.js';
import type { InodeNumber, VersionNumber } from '../../format/kinds.js';
import { leadsTo } from '../../format/version.js';
import { INODES_PER_WRITER, nextInodeOf } from '../../format/writers.js';
import { headOf, linkFrom, listsKeptOf, type Shared } from '../../remote/link.js';
import type { Volume } from '../../volume/volume.js';

export interface Base {
  /** Its list of versions may be gone. */
  readonly head: Head;
  /** False if its ignored trees and its tags may be gone too. Their hashes still tell whether a side has changed them. */
  readonly hasLists: boolean;
  /** The tree of one of its tips, if that has been kept apart from the versions. */
  treeOf(version: VersionNumber): List;
  nextInodeOf(writer: number): InodeNumber;
}

export function baseAt(head: Head): Base {
  return {
    head,
    hasLists: true,
    treeOf: () => undefined,
    nextInodeOf: (writer) => nextInodeOf(head, writer),
  };
}

/** The base that a note describes, unless it is of format 2 or missing. */
export function notedBase(ours: Volume, shared: Shared | undefined): Base | undefined {
  const head = headOf(shared);
  if (!shared || !head || shared.renumberedFrom) return undefined;
  const { isKept } = listsKeptOf(shared, ours.head);
  const treeOf = (version: VersionNumber) =>
    isKept && shared.trees?.[version] ? linkFrom(shared.trees[version]) : undefined;
  return { ...baseAt(decryptHead(head, ours.encryption.head)), hasLists: isKept, treeOf };
}

/** Works a base out from the versions that both have. Where that says nothing, all that we have counts as new. */
export function inferredBase(ours: Volume, theirs: Volume, shared: Shared | undefined): Base {
  const { head, versions, nodes } = ours;
  const known = shared && !shared.renumberedFrom ? shared : undefined;
  // Two saves of one size in one millisecond have the same stamp, so the trees must agree too, unless a purge has changed one.
  const isCommon = (number: VersionNumber) => {
    if (versions.stampOf(number) !== theirs.versions.stampOf(number)) return false;
    const [own, other] = [versions.get(number), theirs.versions.get(number)];
    return sameList(own.tree, other.tree) || own.purgedBytes !== other.purgedBytes;
  };
  let nextVersion = known?.nextVersion ?? 0;
  for (const { number } of versions.from(theirs.head.nextVersion, true)) {
    if (number < nextVersion) break;
    if (isCommon(number)) nextVersion = number + 1;
  }
  const branches = head.branches.flatMap(({ name, line, tip }) => {
    if (!theirs.head.branches.some((each) => each.name === name && each.line === line)) return [];
    const own = versions.get(tip);
    for (const version of nextVersion > 0 ? versions.from(nextVersion - 1, true) : [])
      if (leadsTo(version, own)) return { name, line, tip: version.number };
    return { name, line, tip: -1 };
  });
  const [tree] = known?.ignored ? listsKeptOf(known, head).ignored : [];
  const ignored = known?.ignored && { ...NO_IGNORED, tree, beside: known.ignored.beside };
  const nextLine = 1 + Math.max(0, ...branches.map(({ line }) => line));
  const highestBelow = (limit: InodeNumber, table: List) =>
    table ? search(nodes, table, 'key', limit - 1).leaf.key : 0;
  const tables = [tree, ...branches.map(({ tip }) => versions.rootOf(tip))];
  return {
    ...baseAt({
      ...head,
      nextVersion,
      nextLine,
      branches,
      ignored,
      tags: undefined,
      waits: undefined,
      removals: 0,
      settings: '{}',
    }),
    nextInodeOf: (writer) =>
      Math.max(
        writer * INODES_PER_WRITER,
        ...tables.map((table) => 1 + highestBelow((writer + 1) * INODES_PER_WRITER, table)),
      ),
  };
}
