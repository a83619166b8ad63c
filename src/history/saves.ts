/**
 * The one definition of a save, on which the log, the page, `@files`, restore and undo all build. One `:wq` makes several versions: the editor renames the file, writes a new
 * one, sets its mode and removes the old one. A save is the shortest part of a burst that leaves no such
 * sequence half done.
 */
import { rankOf } from '../flexlist/node.js';
import { epochOf } from '../format/head.js';
import { isFile, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameOwnerAndMode } from '../format/same-inodes.js';
import type { Version } from '../format/version.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { isByProgram, isSoonAfter, sameOrigin } from '../volume/authorship.js';
import { isBackupOf, isSwapFile } from '../volume/editor-files.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { baseName, Tree, type Path } from '../volume/tree.js';
import { burstFrom, neighboursOf, type Burst, type Span } from './bursts.js';
import { sameBytes } from './byte-ranges.js';
import { changesIn } from './changes.js';
import { history, lastWhere } from './history.js';
import { endOfLine } from './side-lines.js';
import type { PathChange } from './tree-diff.js';

/** No editor takes more versions than this for one save. */
export const MAX_SAVE_VERSIONS = 24;

/** A file is followed through this many saves by rename. */
const MAX_REPLACEMENTS = 200;

function isBlank(inode: Inode | undefined): boolean {
  return !inode || (isFile(inode) && rankOf(inode.content) === 0);
}

const knownChanges = new WeakMap<ReadableVolume, BoundedCache<string, readonly PathChange[]>>();

/** A version's changes. They are cached, since each version is looked at again for the save of each of its neighbours. */
function changesOf(volume: ReadableVolume, version: Version, under: Path): readonly PathChange[] {
  const cache = knownChanges.get(volume) ?? new BoundedCache(8 * MAX_SAVE_VERSIONS);
  const key = `${version.number} ${epochOf(volume.head)} ${under}`;
  const changes = cache.get(key) ?? changesIn(volume, { first: version, last: version }, under).changes;
  knownChanges.set(volume, cache);
  cache.set(key, changes);
  return changes;
}

/** Splits consecutive versions of one burst into saves. The versions and the saves are both oldest first. */
export function savesAmong(volume: ReadableVolume, versions: readonly Version[], under: Path): Burst[] {
  /** For each version, the index of the earliest version that must be in the same save. */
  const reaches = versions.map((_, index) => index);
  /** For each path, the last version that changed it, and whether that left a step half done. */
  const lastChange = new Map<Path, { index: number; isNew: boolean; isBlank: boolean }>();
  for (const [index, version] of versions.entries()) {
    const note = (path: Path, older: Inode | undefined, newer: Inode | undefined, isAttributes = false) => {
      if (isSwapFile(baseName(path))) return;
      const last = lastChange.get(path);
      if (last && (isAttributes || last.isBlank || (last.isNew && !newer)))
        reaches[index] = Math.min(reaches[index], last.index);
      const isNew = !older || (last?.isNew ?? false);
      lastChange.set(path, {
        index: isNew && older && last ? last.index : index,
        isNew,
        isBlank: isBlank(newer),
      });
    };
    for (const { kind, path, from, older, newer } of changesOf(volume, version, under)) {
      if (kind === 'renamed') note(from as Path, older, undefined);
      note(path, kind === 'renamed' ? undefined : older, newer, kind === 'attributes');
    }
  }
  const saves: Burst[] = [];
  for (let last = versions.length - 1; last >= 0;) {
    let first = reaches[last];
    for (let index = last; index >= first; index--) first = Math.min(first, reaches[index]);
    saves.unshift(burstFrom(versions.slice(first, last + 1)));
    last = first - 1;
  }
  return saves;
}

/** The save that each volume was last asked for. A version that removes many files is asked for once for each. */
const lastAsked = new WeakMap<ReadableVolume, { key: string; save: Burst }>();

/** The save that a version is a part of. It must be in the history of `tip`. */
export function saveAround(volume: ReadableVolume, version: Version, tip = volume.tip): Burst {
  const key = `${version.number} ${tip.number} ${epochOf(volume.head)}`;
  let known = lastAsked.get(volume);
  if (known?.key !== key) {
    const neighbours = isByProgram(version)
      ? neighboursOf(volume, version, endOfLine(volume, version, tip), MAX_SAVE_VERSIONS)
      : [version];
    const save = savesAmong(volume, neighbours, '').find(
      ({ last }) => last.number >= version.number,
    ) as Burst;
    lastAsked.set(volume, (known = { key, save }));
  }
  return known.save;
}

/** True if a version and a later one are parts of one save. */
function areOneSave(volume: ReadableVolume, older: Version, newer: Version, tip: Version): boolean {
  return saveAround(volume, newer, tip).spans.some(
    ({ first, last }) => first.number <= older.number && older.number <= last.number,
  );
}

/**
 * The tree from before the work that a version is part of: its burst, or else its save. A file that this tree lacks, and that is
 * gone again when the save ends, was temporary. A run does not count, since it may last for hours.
 */
export function treeBeforeWork(volume: ReadableVolume, version: Version, tip: Version): Tree {
  const { versions } = volume;
  const [first] =
    version.burst && !version.runs
      ? versions.from(version.burst.start)
      : [saveAround(volume, version, tip).first];
  return versions.treeOf(versions.parentOf(first) ?? first);
}

/** A new inode that a save has put in an old one's place, and a version that has it there. */
export interface Replacement {
  readonly number: InodeNumber;
  readonly version: Version;
}

/**
 * For an inode that has left a place: the inode that the same save has put there, if the old one is then deleted or has the
 * backup name. `version` is any version of that save in which the old inode is no longer at the place.
 */
export function replacementAt(
  volume: ReadableVolume,
  { place, inode }: { place: Place; inode: InodeNumber },
  version: Version,
  tip: Version,
): Replacement | undefined {
  const foundIn = (each: Version) => {
    const tree = volume.versions.treeOf(each);
    const number = tree.at(place)?.number;
    const isGone = (tree.find(inode)?.places ?? []).every((other) => isBackupOf(other, place));
    return number && isGone ? { number, version: each } : undefined;
  };
  return foundIn(version) ?? foundIn(saveAround(volume, version, tip).last);
}

/** Yields the inodes that saves have put in place of an inode of `since`, oldest first, up to one that `tip` has. */
export function* replacementsOf(volume: ReadableVolume, inode: InodeNumber, since: Version, tip: Version) {
  const { versions } = volume;
  for (let count = 0; count < MAX_REPLACEMENTS; count++) {
    const inodeIn = (version?: Version) => version && versions.treeOf(version).find(inode);
    const [last, removal] = lastWhere(volume, since, tip, (version) => inodeIn(version) !== undefined);
    if (!removal) return;
    // The save may have renamed the old file before it deleted that.
    const before = versions.parentOf(saveAround(volume, removal, tip).first);
    const places = [last, before].flatMap((version) => inodeIn(version)?.places ?? []);
    const [next] = places.flatMap((place) => replacementAt(volume, { place, inode }, removal, tip) ?? []);
    if (!next) return;
    yield next;
    [inode, since] = [next.number, next.version];
  }
}

/** A change of one file. `path` is its name afterwards, and `from` its name before. */
export interface FileSave extends Span {
  readonly path: Path;
  readonly from: Path;
  readonly older: Inode | undefined;
  readonly newer: Inode | undefined;
  /** The version that `older` is from. */
  readonly before: Version | undefined;
}

/** True if a save changed more than the file's name and times. */
export function isEdit(volume: ReadableVolume, { older, newer }: Pick<FileSave, 'older' | 'newer'>): boolean {
  return older && newer
    ? !sameBytes(volume.files, older, newer) || !sameOwnerAndMode(older, newer)
    : older !== newer;
}

function stepOf({ versions }: ReadableVolume, version: Version, path: Path): FileSave {
  const before = versions.parentOf(version);
  const [older, newer] = [before, version].map((each) => each && versions.treeOf(each).resolve(path));
  return { first: version, last: version, path, from: path, older, newer, before };
}

/** The step as a rename, or undefined unless the file had another name before the step. */
function asRename({ versions }: ReadableVolume, step: FileSave): FileSave | undefined {
  const tree = step.before && versions.treeOf(step.before);
  const older = step.older || !step.newer ? undefined : tree?.find(step.newer.number);
  return older && tree && { ...step, older, from: tree.pathAt(older.places[0]) };
}

/** Each version that changed more of a file than its times, newest first. */
function* stepsOf(
  volume: ReadableVolume,
  start: Path,
  tip: Version,
  follow: boolean,
): Generator<FileSave, undefined> {
  let versions = history(volume, { path: start, tip, backward: true });
  const next = (path: Path): FileSave | undefined => {
    for (let found = versions.next(); !found.done; found = versions.next()) {
      const step = stepOf(volume, found.value, path);
      if (isEdit(volume, step)) return step;
    }
    return undefined;
  };
  for (let step = next(start); step;) {
    const rename = follow ? asRename(volume, step) : undefined;
    if (!rename) {
      yield step;
      step = next(step.path);
      continue;
    }
    // A rename onto a name that another file has left in the same save replaces that file, so it is not followed.
    const previous = next(step.path);
    if (
      previous &&
      previous.older?.number !== step.newer?.number &&
      areOneSave(volume, previous.last, step.first, tip)
    ) {
      yield step;
      step = previous;
      continue;
    }
    yield rename;
    versions = history(volume, { path: rename.from, tip, backward: true, beyond: step.first.number });
    step = next(rename.from);
  }
}

/**
 * The saves of one file up to a version, newest first. Times never count as a change. A change of mode, owner
 * or extended attributes belongs to the save just before it, or else to the one just after, whichever of the same user's programs
 * made it. A state in which the file was missing or empty is left out if a save has only passed through it.
 */
export function* savesOfFile(
  volume: ReadableVolume,
  path: Path,
  tip: Version,
  follow: boolean,
): Generator<FileSave> {
  const steps = stepsOf(volume, path, tip, follow);
  const ahead: FileSave[] = [];
  const peek = (index: number): FileSave | undefined => {
    for (let step; ahead.length <= index && (step = steps.next().value);) ahead.push(step);
    return ahead.at(index);
  };
  const isOneAct = (older: Version, newer: Version) => isSoonAfter(older, newer) && sameOrigin(older, newer);
  const isAttributes = ({ older, newer, from, path: to, last }: FileSave) =>
    older !== undefined &&
    newer !== undefined &&
    from === to &&
    isByProgram(last) &&
    sameBytes(volume.files, older, newer);
  /**
   * How many steps from `index` on make up a change of content and the attributes that were set just after
   * it.
   */
  const contentAt = (index: number): number => {
    const newest = peek(index) as FileSave;
    for (let at = index, step; (step = peek(at)) && isOneAct(step.last, newest.last); at++)
      if (!isAttributes(step)) return isByProgram(step.last) || at === index ? at + 1 - index : 0;
    return 0;
  };
  while (peek(0)) {
    let count = contentAt(0) || 1;
    for (let older; (older = peek(count)); count++) {
      const oldest = ahead[count - 1];
      if (!isByProgram(oldest.first) || !isOneAct(older.last, oldest.first) || oldest.from !== oldest.path)
        break;
      const wasBlank =
        isBlank(older.newer) && !isBlank(ahead[0].newer) && areOneSave(volume, older.last, oldest.first, tip);
      if (!wasBlank && !(isAttributes(older) && contentAt(count) === 0)) break;
    }
    const parts = ahead.splice(0, count);
    const { first, from, older, before } = parts[count - 1];
    const save = { ...parts[0], first, from, older, before };
    if (save.from !== save.path || isEdit(volume, save)) yield save;
  }
}
