/** Deals with a unit that both sides of a merge have changed. */
import type { Binary } from '../encoding/bytes.js';
import { isDirectory, isFile, ROOT, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameContent } from '../format/same-inodes.js';
import type { Job } from '../util/job.js';
import { conflictName } from '../volume/conflict-names.js';
import { Tree, baseName } from '../volume/tree.js';
import { Copier } from './copy.js';
import { type Entry, entryAt } from './edits.js';
import { joinRepositories } from './merge-repository.js';
import type { MergeOptions, Conflict, Left } from './merge-terms.js';
import type { TreeDraft } from './tree-draft.js';
import type { ChangedUnit } from './unit-edits.js';
import { REPOSITORY } from './units.js';

interface Merging {
  readonly draft: TreeDraft;
  readonly trees: { readonly base: Tree; readonly theirs: Tree };
  readonly options: MergeOptions;
  readonly job: Job;
  /** The draft's folder for one of their entries, which is made if need be. */
  folderFor(entry: Entry): Promise<InodeNumber | undefined>;
}

/**
 * A name for a conflict copy in the same folder. It is free with each of the `endings` too, unless it has an earlier copy with the
 * content of `outdated`. That copy is then to be replaced, so that a file which they go on changing gets one copy and not hundreds.
 */
export function placeBeside(
  draft: TreeDraft,
  { parent, name }: Place,
  {
    side = 'theirs',
    endings = [''],
    outdated,
  }: { side?: Binary; endings?: readonly string[]; outdated?: Inode },
): Place {
  for (let number = 1; ; number++) {
    const place = { parent, name: conflictName(name, side, number) };
    const there = draft.at(place);
    const isOutdated = there && outdated && isFile(there) && sameContent(there, outdated);
    if (isOutdated || !endings.some((end) => draft.at({ parent, name: place.name + end }))) return place;
  }
}

export async function settleUnit(unit: ChangedUnit, merging: Merging): Promise<Conflict | Left> {
  const {
    draft,
    trees: { base, theirs: tree },
    options,
    job,
  } = merging;
  const { source: volume, onConflict, coversIgnored, touch, staying, isOfBranch, name = 'theirs' } = options;
  const { kind, paths } = unit;
  const ours = draft.find(unit.ours?.number ?? 0);
  let place = ours && isDirectory(ours) ? ours.places[0] : unit.place;
  const path = ours && place ? draft.pathAt(place) : paths.ours;
  const members = kind.endings.map((end) => ({ end, entry: entryAt(tree, paths.theirs + end) }));
  const top = members.find(({ entry }) => entry)?.entry;
  const conflict = { path, clash: ours ? 'unit' : 'deleted', unit: kind.name } as const;
  const how = {
    coversIgnored,
    keepsTimes: !touch || top?.isIgnored,
    sparesRepositories: true,
    keepsObjects: true,
  };
  const copier = new Copier(draft, job, { volume, tree }, how);

  if (kind === REPOSITORY) {
    // An undo never takes a used repository back, and no merge removes one.
    if (isOfBranch ? ours && !top : onConflict !== 'keepBoth') {
      if (ours) staying?.add(ours.number);
      return { path, why: 'repository' };
    }
    const refs =
      ours && (await joinRepositories(draft, { ...unit, ours }, { volume, base, tree, copier, name }));
    if (refs) return isOfBranch ? { path, why: 'repository', refs } : { ...conflict, refs };
  }
  if (onConflict === 'giveUp' || (onConflict === 'keepBoth' && !top)) return conflict;

  if (top && !(place && draft.find(place.parent)))
    place = { parent: (await merging.folderFor(top)) ?? ROOT, name: baseName(paths.theirs) };
  if (!place) return conflict;
  const { parent, name: own } = place;
  const goesBeside =
    onConflict === 'keepBoth' && kind.endings.some((end) => draft.at({ parent, name: own + end }));
  const outdated = options.isLive ? base.resolve(paths.base) : undefined;
  const target = goesBeside
    ? placeBeside(draft, place, { side: name, endings: kind.endings, outdated })
    : place;
  for (const { end, entry } of members) await copier.copy(entry, { parent, name: target.name + end });
  return { ...conflict, keptAs: goesBeside ? draft.pathAt(target) : undefined };
}
