/** Works out how a new version differs from its parent. */
import type { ListEditor } from '../flexlist/editor.js';
import type { LeafSource } from '../format/cipher.js';
import type { Version } from '../format/version.js';
import { changedInodes, fileBytes, type InodeChange } from './changed-inodes.js';
import { changedRanges } from './changed-ranges.js';
import { MAX_INDEXED_CHANGES, type KnownChanges } from './index/path-index.js';
import type { NewVersion } from './interfaces.js';

/** How a new version relates to older ones. `known` saves the path index a second diff. */
export interface Relation extends Pick<Version, 'base' | 'changes' | 'logicalBytes'> {
  readonly parent: Version;
  readonly known?: KnownChanges;
}

export function relate(
  { nodes, editor }: { nodes: LeafSource; editor: ListEditor },
  { tree, measured, changed }: NewVersion,
  parent: Version,
): Relation {
  if (measured) return { parent, base: parent.number, ...measured, known: { parent } };
  const trees = { older: parent.tree, newer: tree };
  const inodes: InodeChange[] = [];
  let { logicalBytes } = parent;
  for (const change of changed ?? changedInodes(nodes, trees)) {
    logicalBytes += fileBytes(change.newer) - fileBytes(change.older);
    if (inodes.length < MAX_INDEXED_CHANGES) inodes.push(change);
  }
  const known = { parent, changes: inodes.length < MAX_INDEXED_CHANGES ? inodes : undefined };
  return { parent, base: parent.number, changes: changedRanges(editor, trees), logicalBytes, known };
}

/** The version that `next` becomes, apart from its place in a burst. */
export function versionFor(
  next: NewVersion,
  { parent, base, changes, logicalBytes }: Relation,
  { number, line, addedBytes }: Pick<Version, 'number' | 'line' | 'addedBytes'>,
): { -readonly [Field in keyof Version]: Version[Field] } {
  return {
    number,
    line,
    time: next.time ?? Date.now(),
    cause: next.cause,
    program: next.program ?? '',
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
    source: next.source,
    forks:
      line === parent.line ? parent.forks : [...parent.forks, { line: parent.line, last: parent.number }],
    tree: next.tree,
    changes,
  };
}
