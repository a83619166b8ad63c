/** Computes the net changes of a span of versions, and filters out those that users would see as noise. */
import type { Binary } from '../encoding/bytes.js';
import { isDirectory } from '../format/inode.js';
import { sameContent, sameOwnerAndMode } from '../format/same-inodes.js';
import type { Version } from '../format/version.js';
import { isSwapFile } from '../volume/editor-files.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { baseName, type Path } from '../volume/tree.js';
import type { Span } from './bursts.js';
import { unlessLost } from './lost.js';
import { diffTrees, type DiffOptions, type PathChange } from './tree-diff.js';

/** The default limit on the number of changes in a list. It is approximate. */
const MAX_CHANGES = 100;

export interface Changes {
  readonly changes: readonly PathChange[];
  readonly complete: boolean;
  /** True if the changes cannot be worked out, because a part of a version is lost for good. */
  readonly isLost?: boolean;
}

type Options = Pick<DiffOptions, 'limit' | 'expand'>;

/** What changed under a path from the parent of `first` to `last`. */
export function changesIn(volume: ReadableVolume, span: Span, under: Path, options: Options = {}): Changes {
  return (
    unlessLost(volume, () => compare(volume, span, under, options)) ?? {
      changes: [],
      complete: false,
      isLost: true,
    }
  );
}

function compare(
  { versions, kind: { derivesFolderAttributes } }: ReadableVolume,
  span: Span,
  under: Path,
  options: Options,
): Changes {
  const { limit = MAX_CHANGES, expand } = options;
  const parent = versions.parentOf(span.first);
  const newer = versions.treeOf(span.last);
  if (parent)
    return diffTrees(
      { older: versions.treeOf(parent), newer },
      { under, limit, expand, derivesFolderAttributes },
    );
  const changes: PathChange[] = [];
  const top = newer.resolve(under);
  for (const { path, inode } of top ? newer.walk(top, under) : []) {
    if (changes.length > limit) return { changes, complete: false };
    if (path !== '') changes.push({ kind: 'added', path, newer: inode });
  }
  return { changes, complete: true };
}

/** As `changesIn`, for several spans with other versions between them. `spans` is newest first. */
export function changesAcross(
  volume: ReadableVolume,
  spans: readonly Span[],
  under: Path,
  options: Options = {},
): Changes {
  if (spans.length === 1) return changesIn(volume, spans[0], under, options);
  const { limit = MAX_CHANGES } = options;
  const ends = new Map<Path, Pick<PathChange, 'older' | 'newer'>>();
  const note = (path: Path, { older, newer }: Pick<PathChange, 'older' | 'newer'>) =>
    ends.set(path, { older, newer: ends.has(path) ? ends.get(path)?.newer : newer });
  let complete = true;
  for (const span of spans) {
    const found = changesIn(volume, span, under, { ...options, expand: true });
    for (const change of found.changes) {
      if (change.kind === 'renamed') note(change.from as Path, { older: change.older });
      note(change.path, change.kind === 'renamed' ? { newer: change.newer } : change);
    }
    if (!(complete = found.complete && ends.size <= limit)) break;
  }
  const changes = [...ends.keys()].sort().flatMap((path): PathChange[] => {
    const { older, newer } = ends.get(path) ?? {};
    if (older && newer)
      return [{ kind: sameContent(older, newer) ? 'attributes' : 'modified', path, older, newer }];
    return older || newer ? [{ kind: newer ? 'added' : 'deleted', path, older, newer }] : [];
  });
  return { changes, complete };
}

/** Leaves out changes of time alone, swap files, and the backup that an editor makes as it saves. */
export function notable({ changes, ...rest }: Changes): Changes {
  const paths = new Set(changes.flatMap(({ kind, path }) => (kind === 'deleted' ? [] : path)));
  const isNoise = ({ kind, path, from = path, older, newer }: PathChange) =>
    (kind === 'attributes' && older && newer && sameOwnerAndMode(older, newer)) ||
    [path, from].every((each) => isSwapFile(baseName(each))) ||
    (path.endsWith('~') && paths.has(path.slice(0, -1)));
  return { changes: changes.filter((change) => !isNoise(change)), ...rest };
}

/** The notable changes, or all of them if none is. */
export function notableOrAll(all: Changes): Changes {
  return isEmpty(notable(all)) ? all : notable(all);
}

export function isEmpty({ changes, complete }: Changes): boolean {
  return complete && changes.length === 0;
}

/** The program that made one of a version's changes. */
export function makerOf({ program, folderMaker }: Version, { kind, newer }: PathChange): Binary {
  return folderMaker && kind === 'added' && newer && isDirectory(newer) ? folderMaker : program;
}

/** The program to credit with some of a version's changes: `folderMaker` if all are its new folders. */
export function makerOfAll(version: Version, { changes }: Changes): Binary {
  const isFoldersOnly =
    changes.length > 0 && changes.every((change) => makerOf(version, change) !== version.program);
  return isFoldersOnly ? (version.folderMaker as Binary) : version.program;
}

/** The outermost `.git` folder that a path is, or lies in. */
export function gitFolderOf(path: Path): Path | undefined {
  return /^(?:[^/]*\/)*?\.git(?=\/|$)/.exec(path)?.[0];
}
