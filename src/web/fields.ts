/** Checks the fields of a request. Their declared types say only what the page sends. */
import { decodeName, encodeName } from '../encoding/text.js';
import { NAME_MAX } from '../format/names.js';
import { isInHistoryOf, leadsTo } from '../format/version.js';
import type { Burst } from '../history/bursts.js';
import { runToUndo } from '../history/undoable.js';
import { UnableError, UsageError } from '../util/errors.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { splitPath, type Path } from '../volume/tree.js';
import type { Located, Selection } from './api.js';

const MOST_SPANS = 1000;

export function numberFrom(value: unknown): number {
  if (!Number.isSafeInteger(value)) throw new UsageError('a version, time or position is not a whole number');
  return value as number;
}

export function optionalNumber(value: unknown): number | undefined {
  return value === undefined ? undefined : numberFrom(value);
}

export function textFrom(value: unknown): string {
  if (typeof value !== 'string') throw new UsageError('a path or text is missing');
  return value;
}

export function listFrom<Item>(value: readonly Item[], most: number): readonly Item[] {
  if (!Array.isArray(value) || value.length === 0 || value.length > most)
    throw new UsageError(`a list must have from 1 to ${most} items`);
  return value as readonly Item[];
}

export function pathFrom(value: unknown): Path {
  const path = encodeName(textFrom(value));
  if (splitPath(path).some((name) => /^\.{0,2}$|\0/.test(name) || name.length > NAME_MAX))
    throw new UsageError(
      `a name in the path is empty, is . or .., holds a NUL, or is longer than ${NAME_MAX} bytes`,
    );
  return path;
}

/** A path in a version, which may lack it. */
export function locate({ versions }: ReadableVolume, located: Located | undefined) {
  const [path, version] = [pathFrom(located?.path), versions.get(numberFrom(located?.version))];
  const tree = versions.treeOf(version);
  return { path, version, tree, inode: tree.resolve(path) };
}

export function locateExisting(volume: ReadableVolume, located: Located | undefined) {
  const { inode, ...found } = locate(volume, located);
  if (!inode) throw new UnableError(`version ${found.version.number} has no ${decodeName(found.path)}`);
  return { ...found, inode };
}

export function burstFromSelection(volume: ReadableVolume, selection: Selection): Burst {
  if (typeof selection !== 'object' || selection === null) throw new UsageError('no versions are named');
  if ('run' in selection) {
    const run = volume.versions.get(numberFrom(selection.run)).runs?.[0];
    if (!run) throw new UnableError(`no flexfs run made version ${selection.run}`);
    return runToUndo(volume, run);
  }
  const tip = volume.kind.lastListed(volume);
  const spans = listFrom(selection.spans, MOST_SPANS).map((span) => {
    const [first, last] = [0, 1].map((end) => volume.versions.get(numberFrom(listFrom(span, 2)[end])));
    if (first.number > last.number || !leadsTo(first, last) || !isInHistoryOf(last, tip))
      throw new UnableError(
        `versions ${first.number} to ${last.number} are not a range on the branch in use`,
      );
    return { first, last };
  });
  if (spans.some(({ last }, index) => index > 0 && last.number >= spans[index - 1].first.number))
    throw new UsageError('the ranges of versions overlap, or are out of order');
  return { first: spans[spans.length - 1].first, last: spans[0].last, spans };
}
