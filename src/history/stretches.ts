/** The states of the drive before and after each part of a burst or run. They have the ignored files too, if the undo log does. */
import { type Inode, isDirectory } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import type { DriveState, UndoEntry } from '../format/undo-log.js';
import { isInHistoryOf, type Version } from '../format/version.js';
import { UnableError, unlessDamaged } from '../util/errors.js';
import { Drive } from '../volume/drive.js';
import { PathRules } from '../volume/ignore-rules/rules.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import type { Path, Tree } from '../volume/tree.js';
import { undoEntries } from '../volume/undo-log.js';
import { hasPrunedParts, type Span } from './bursts.js';
import { history } from './history.js';

/** A stretch of time in which nobody else changed the drive. */
export interface Stretch {
  readonly before: Drive;
  readonly after: Drive;
  /** The tip at its end. */
  readonly last: Version;
  /** False if `before` and `after` are only versions. */
  readonly coversIgnored: boolean;
  /** For such a stretch: true if something that only `after` has was in the drive before too, but ignored. */
  readonly wasIgnored?: (inode: Inode, path: Path) => boolean;
}

/** Some versions of a branch, newest first, and the id of the run if they are all of one. */
interface Selection {
  readonly spans: readonly Span[];
  readonly run?: number;
}

/** The undo log's entries for a whole run, or for the one version of a command. None if it lacks a part of them. */
function entriesOf(volume: ReadableVolume, { spans, run }: Selection): UndoEntry[] {
  const [{ last }, { first }] = [spans[0], spans[spans.length - 1]];
  const isOnBranch = ({ after }: UndoEntry) => {
    const version = volume.versions.get(after.version);
    return (
      isInHistoryOf(version, last) || (isInHistoryOf(last, version) && isInHistoryOf(version, volume.tip))
    );
  };
  const isOwn = (entry: UndoEntry) =>
    run === undefined
      ? entry.runs.length === 0 && entry.after.version === last.number && first.number === last.number
      : entry.runs.includes(run) && isOnBranch(entry);
  const entries = unlessDamaged(() => [...undoEntries(volume)].filter(isOwn)) ?? [];
  return (entries.at(-1)?.before.version ?? Infinity) < first.number ? entries : [];
}

/** The stretches in which a selection's changes were made, if the undo log has them. Newest first. */
export function loggedStretches(volume: ReadableVolume, selection: Selection): Stretch[] {
  const { versions } = volume;
  const driveOf = ({ version, ignored }: DriveState) =>
    new Drive(versions.treeOf(versions.get(version)), ignored);
  return entriesOf(volume, selection).map(({ before, after }) => ({
    before: driveOf(before),
    after: driveOf(after),
    last: versions.get(after.version),
    coversIgnored: true,
  }));
}

/** A version of format 3 marks what it takes out of the ignored tree. For older or pruned ones, the rules before them must tell. */
function ignoredBefore(volume: ReadableVolume, { first, last }: Span, before: Tree): Stretch['wasIgnored'] {
  if (!volume.ownIgnored) return undefined;
  const lacksMarks = first.machine === undefined || hasPrunedParts(volume, { spans: [{ first, last }] });
  const rules = lacksMarks ? new PathRules(volume.rules, before) : undefined;
  const find = () => {
    const [numbers, paths] = [new Set<InodeNumber>(), new Set<Path>()];
    for (const version of history(volume, {
      path: '',
      tip: last,
      backward: false,
      beyond: first.number - 1,
    })) {
      const tree = volume.versions.treeOf(version);
      for (const [from, to] of version.unignored ?? []) {
        for (let number = from; number <= to; number++) {
          numbers.add(number);
          for (const place of tree.find(number)?.places ?? []) paths.add(tree.pathAt(place));
        }
      }
    }
    return { numbers, paths };
  };
  let found: ReturnType<typeof find> | undefined;
  return (inode, path) =>
    (found ??= find()).numbers.has(inode.number) ||
    found.paths.has(path) ||
    rules?.ignores(path, isDirectory(inode)) === true;
}

/** As `loggedStretches`, or else the selection's spans of versions. */
export function stretchesOf(volume: ReadableVolume, selection: Selection): Stretch[] {
  const { versions } = volume;
  const logged = loggedStretches(volume, selection);
  if (logged.length > 0) return logged;
  return selection.spans.map(({ first, last }) => {
    const parent = first.number === 0 ? first : versions.parentOf(first);
    if (!parent)
      throw new UnableError(
        `what came before version ${first.number} has been pruned, so that version cannot be undone`,
      );
    const [before, after] = [parent, last].map((version) => new Drive(versions.treeOf(version)));
    return {
      before,
      after,
      last,
      coversIgnored: false,
      wasIgnored: ignoredBefore(volume, { first, last }, before),
    };
  });
}
