/** `pull --merge`: when two writers have diverged, applies the local changes on top of the remote's head. */
import { leadsTo, type Version } from '../format/version.js';
import { clone } from '../remote/clone.js';
import { keepAside } from '../remote/keep-aside.js';
import { forgetLinks, readLinks, writeLinks, type Links } from '../remote/link.js';
import type { RemoteView } from '../remote/view.js';
import { moveStoreFile, removeStoreFile } from '../store/sqlite/file.js';
import { readAnchor, setAnchorAside, writeAnchor, type Anchor } from '../trust/anchor.js';
import { UnableError } from '../util/errors.js';
import { Job } from '../util/job.js';
import { Merge, type Conflict } from '../volume/editing/merge.js';
import { TreeDraft, emptyTreeLike } from '../volume/editing/tree-draft.js';
import { aligned } from '../volume/ignoring/align.js';
import { ownerKeyOf } from '../volume/opening/signing.js';
import { ignoredTreeOf } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { assembleWriter, type AssemblyOptions } from './assemble.js';

export interface Merged {
  readonly version: number;
  readonly paths: number;
  readonly conflicts: readonly Conflict[];
  /** The path to which the old store was moved. It keeps the local versions, branches and tags. */
  readonly before: string;
}

/** The newest version of our branch that the remote has had too. */
function commonVersion(ours: Volume, theirs: Volume, url: string): Version | undefined {
  const shared = readLinks(ours.store.path, ours.head)?.shared[url]?.nextVersion ?? 0;
  for (const version of ours.versions.from(ours.tip.number, true)) {
    const { number } = version;
    if (!leadsTo(version, ours.tip)) continue;
    if (number < shared || ours.versions.stampOf(number) === theirs.versions.stampOf(number)) return version;
  }
  return undefined;
}

async function mergeInto(theirs: Volume, ours: Volume, url: string) {
  const common = commonVersion(ours, theirs, url);
  // Merge into the remote's branch of the same name, or into its default branch if it has none.
  if (theirs.head.branches.some(({ name }) => name === ours.branch)) theirs.useBranch(ours.branch);
  const tip = ours.versions.treeOf(ours.tip);
  // Without a common version, all that we have counts as new.
  const trees = { base: common ? ours.versions.treeOf(common) : emptyTreeLike(ours, tip), theirs: tip };
  const draft = new TreeDraft(theirs, theirs.tip);
  const merging = new Merge(draft, trees, { source: ours, onConflict: 'keepBoth' }, new Job(theirs));
  await merging.run();
  // Our ignored files come along where the remote has none. The store that is set aside keeps them all.
  const ignored = ignoredTreeOf(ours);
  if (ignored) {
    const all = { base: emptyTreeLike(ours, ignored), theirs: ignored };
    await new Merge(draft, all, { source: ours, onConflict: 'keepBoth' }, new Job(theirs)).run();
  }
  const next = { tree: draft.finish().root, cause: 'merge', program: 'flexfs' } as const;
  theirs.commit(aligned(theirs, next, { onClash: 'fill', arrivals: draft.arrivals }));
  return { version: theirs.tip.number, paths: merging.count, conflicts: merging.conflicts };
}

/**
 * Merges a store with a remote. The two have used the same ids for different rows, so the merge is made in a
 * fresh clone of the remote, which then replaces the store.
 */
export async function merge(
  givenPath: string,
  view: RemoteView,
  options: AssemblyOptions,
  onJob: (job: Job) => void,
): Promise<Merged> {
  const { url } = view.remote;
  const ours = await assembleWriter(givenPath, { ...options, adopt: false });
  const { path, mode } = ours.volume.store;
  const next = `${path}.merging`;
  let result;
  try {
    if (ours.volume.head.volumeId !== view.volume.head.volumeId)
      throw new UnableError(`${url} holds another volume than ${path}`);
    ours.volume.kind.refuseEdits();
    if (!ownerKeyOf(view.volume))
      throw new UnableError(
        `the key of ${url} is not on this machine; bring it here with flexfs key export and flexfs key import`,
      );
    removeStoreFile(next);
    await clone(view, next, { partial: mode.fetchesOnDemand, onJob });
    const theirs = await assembleWriter(next, options);
    try {
      result = await mergeInto(theirs.volume, ours.volume, url);
    } finally {
      await theirs.close();
    }
  } finally {
    await ours.close();
  }
  const before = await keepAside(path, 'before-merge');
  await writeAnchor({ ...(readAnchor(next) as Anchor), path });
  await writeLinks(path, readLinks(next) as Links);
  moveStoreFile(next, path);
  setAnchorAside(next);
  forgetLinks(next);
  return { ...result, before };
}
