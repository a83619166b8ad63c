import { decodeName } from '../encoding/text.js';
import type { VersionNumber } from '../format/kinds.js';
import { lastStateOf } from '../history/earlier.js';
import { UnableError, unlessDamaged } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { isSwapFile } from '../volume/editor-files.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { baseName, joinPath, parentPath, splitPath, type Path, type Tree } from '../volume/tree.js';
import { Copier } from './copy.js';
import { entryAt } from './edits.js';
import { makeFolders, type TreeDraft } from './tree-draft.js';
import { Units, takesWhole } from './units.js';

export interface RestoreRequest {
  readonly from: VersionNumber;
  /** The path in version `from`. If that version lacks the path, `to` is removed. */
  readonly path: Path;
  readonly to: Path;
  /** Give files their old times. Otherwise a file whose content changes gets the present time, so that `make` notices. */
  readonly keepsTimes?: boolean;
  /** Neither bring back nor remove the swap files of editors. */
  readonly skipsSwapFiles?: boolean;
}

/** Throws if a path is, or lies in, something that is ignored, since a restore leaves that alone. */
export function refuseIgnored({ drive }: ReadableVolume, path: Path): void {
  let at = '';
  for (const name of splitPath(path)) {
    if (drive.ignoredAt((at = joinPath(at, name))))
      throw new UnableError(
        `${decodeName(at)} is ignored, so it has no history and restore leaves it alone; --to puts a state from before that elsewhere`,
      );
  }
}

async function restoreOne(draft: TreeDraft, job: Job, request: RestoreRequest): Promise<void> {
  const { volume, base } = draft;
  const { path, to, keepsTimes, skipsSwapFiles } = request;
  const tree = volume.versions.treeOf(volume.versions.get(request.from));
  refuseIgnored(volume, to);
  const top = entryAt(tree, path);
  if (!top && !draft.resolve(to)) return;
  const lastTreeWith = (at: Path): Tree | undefined => {
    if (keepsTimes || draft.resolve(at)) return undefined;
    const last = unlessDamaged(() => lastStateOf(volume, at, base.tip));
    return last ? volume.versions.treeOf(last.version) : tree;
  };
  const options = { keepsTimes, lastTreeWith, isSkipped: skipsSwapFiles ? isSwapFile : undefined };
  const copier = new Copier(draft, job, { volume, tree }, options);
  job.setProgress(() => `Restoring: ${copier.done} files and folders`);
  const { parent, made } = makeFolders(draft, parentPath(to), (at) => tree.resolve(at));
  await copier.copy(top, { parent, name: baseName(to) });
  for (const { number, old } of made) copier.assign(number, old);
}

/** The requests that restore the whole database to which a path belongs, or none if it belongs to none. */
function wholeDatabase(volume: ReadableVolume, request: RestoreRequest): RestoreRequest[] {
  const { versions, drive } = volume;
  const { path, to } = request;
  const then = versions.treeOf(versions.get(request.from));
  const [tree, named] = then.resolve(path) ? [then, path] : [drive.versioned, to];
  const entry = entryAt(tree, named);
  const unit = entry && new Units(volume, tree).of(entry);
  if (!unit || !takesWhole(unit, named) || (unit.path !== named && path !== to)) return [];
  const top = unit.path === named ? { path, to } : { path: unit.path, to: unit.path };
  return unit.kind.endings
    .map((end) => ({ ...request, path: top.path + end, to: top.to + end }))
    .filter((each) => !drive.ignoredAt(each.to) && (then.resolve(each.path) ?? drive.resolve(each.to)));
}

/** Widens each request for a part of a database to all of it. */
export function withWholeUnits(
  volume: ReadableVolume,
  requests: readonly RestoreRequest[],
): RestoreRequest[] {
  const byTarget = new Map(requests.map((request) => [request.to, request]));
  // Without `--from`, a journal that is named would go back to another version than its database. So the shortest path decides.
  for (const request of requests.toSorted((a, b) => b.to.length - a.to.length))
    for (const each of wholeDatabase(volume, request)) byTarget.set(each.to, each);
  return [...byTarget.values()];
}

export async function restore(
  draft: TreeDraft,
  job: Job,
  requests: readonly RestoreRequest[],
): Promise<true> {
  for (const request of withWholeUnits(draft.volume, requests)) await restoreOne(draft, job, request);
  return true;
}
