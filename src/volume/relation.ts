/** Works out how a new version differs from its parent. */
import type { ListEditor } from '../flexlist/editor.js';
import { sameList } from '../flexlist/node.js';
import type { LeafSource } from '../format/cipher.js';
import type { Version } from '../format/version.js';
import { changedInodes, fileBytes, type InodeChange } from './changed-inodes.js';
import { changedRanges } from './changed-ranges.js';
import { MAX_INDEXED_CHANGES } from './index/path-keys.js';
import type { NewVersion } from './interfaces.js';
import { userOf, THIS_MACHINE } from './origin.js';

/** How a new version relates to older ones. */
export interface Relation extends Pick<Version, 'base' | 'changes' | 'logicalBytes'> {
  readonly parent: Version;
  /** The inodes that differ from the parent's, unless they are too many to index. */
  readonly inodes?: readonly InodeChange[];
}

export function relate(
  { nodes, editor }: { nodes: LeafSource; editor: ListEditor },
  { tree, measured, changed, rollsBackTo: target }: NewVersion,
  parent: Version,
): Relation {
  if (target && sameList(tree, target.tree))
    return { parent, base: target.number, changes: undefined, logicalBytes: target.logicalBytes };
  if (measured) return { parent, base: parent.number, ...measured };
  const trees = { older: parent.tree, newer: tree };
  const inodes: InodeChange[] = [];
  let { logicalBytes } = parent;
  for (const change of changed ?? changedInodes(nodes, trees)) {
    logicalBytes += fileBytes(change.newer) - fileBytes(change.older);
    if (inodes.length < MAX_INDEXED_CHANGES) inodes.push(change);
  }
  const known = inodes.length < MAX_INDEXED_CHANGES ? inodes : undefined;
  return { parent, base: parent.number, changes: changedRanges(editor, trees), logicalBytes, inodes: known };
}

/** The version that `next` becomes, apart from its place in a burst. */
export function versionFor(
  next: NewVersion,
  { parent, base, changes, logicalBytes }: Relation,
  { number, line, addedBytes }: Pick<Version, 'number' | 'line' | 'addedBytes'>,
): { -readonly [Field in keyof Version]: Version[Field] } {
  const { user, machine } = next.origin ?? { user: next.user ?? userOf(), machine: THIS_MACHINE };
  return {
    number,
    line,
    time: next.time ?? Date.now(),
    cause: next.cause,
    program: next.program ?? '',
    user,
    machine,
    departures: next.departures,
    unignored: next.unignored,
    runs: next.runs,
    burst: undefined,
    resumes: undefined,
    sourceEnd: next.sourceEnd,
    folderMaker: next.folderMaker,
    addedBytes: next.addedBytes ?? addedBytes,
    logicalBytes,
    commit: next.commit,
    parent: parent.number,
    base,
    source: next.rollsBackTo?.number ?? next.source,
    forks:
      line === parent.line ? parent.forks : [...parent.forks, { line: parent.line, last: parent.number }],
    // An exact rollback shares the very nodes of its target, since its audit goes by that version's changed ranges.
    tree: next.rollsBackTo && base !== parent.number ? next.rollsBackTo.tree : next.tree,
    changes,
  };
}

/** The next version of a rollback. */
export function rollbackTo(target: Version): NewVersion {
  return { tree: target.tree, cause: 'rollback', rollsBackTo: target };
}
