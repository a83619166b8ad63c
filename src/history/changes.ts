/** Computes the net changes of a span of versions, and filters out those that users would see as noise. */
import type { Binary } from '../encoding/bytes.js';
import { isDirectory } from '../format/inode.js';
import { sameContent } from '../format/same-inodes.js';
import type { Run, Version } from '../format/version.js';
import { isByProgram } from '../volume/authorship.js';
import { isSwapFile } from '../volume/editor-files.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { baseName, type Path } from '../volume/tree.js';
import type { Span } from './bursts.js';
import { unlessLost } from './lost.js';
import { loggedStretches, type Stretch } from './stretches.js';
import { diffTrees, isOfTimes, type DiffOptions, type PathChange } from './tree-diff.js';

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

/**
 * As `changesIn`, for several spans with other versions between them. `spans` is newest first. For a `run`, and for a command such
 * as an undo, the changes to ignored files count too, while the undo log has them.
 */
export function changesAcross(
  volume: ReadableVolume,
  spans: readonly Span[],
  under: Path,
  options: Options & { readonly run?: Run } = {},
): Changes {
  const { limit = MAX_CHANGES, run } = options;
  const logged = run || !isByProgram(spans[0].last) ? loggedStretches(volume, { spans, run: run?.id }) : [];
  const parts = logged.length > 0 ? logged : spans;
  const changesOf = (part: Span | Stretch, expand?: boolean): Changes =>
    'before' in part
      ? diffTrees({ older: part.before, newer: part.after }, { under, limit, expand })
      : changesIn(volume, part, under, { limit, expand });
  if (parts.length === 1) return changesOf(parts[0], options.expand);
  const ends = new Map<Path, Pick<PathChange, 'older' | 'newer'>>();
  const note = (path: Path, { older, newer }: Pick<PathChange, 'older' | 'newer'>) =>
    ends.set(path, { older, newer: ends.has(path) ? ends.get(path)?.newer : newer });
  let complete = true;
  for (const part of parts) {
    const found = changesOf(part, true);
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

/** Leaves out changes of time alone. Unless they are a run's, whose undo takes those back too, it leaves out editors' own files. */
export function notable({ changes, ...rest }: Changes, isOfRun = false): Changes {
  if (isOfRun) return { changes: changes.filter((change) => !isOfTimes(change)), ...rest };
  const paths = new Set(changes.flatMap(({ kind, path }) => (kind === 'deleted' ? [] : path)));
  const isNoise = ({ path, from = path }: PathChange) =>
    [path, from].every((each) => isSwapFile(baseName(each))) ||
    (path.endsWith('~') && paths.has(path.slice(0, -1)));
  return { changes: changes.filter((change) => !isOfTimes(change) && !isNoise(change)), ...rest };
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
