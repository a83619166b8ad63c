/** `pull --merge`: when two writers have diverged, applies the local changes on top of the remote's head. */
import { hostname } from 'node:os';
import type { Conflict } from '../editing/merge-terms.js';
import { Merge } from '../editing/merge.js';
import { emptyTreeLike, TreeDraft } from '../editing/tree-draft.js';
import type { List } from '../flexlist/node.js';
import { rankOfKey } from '../flexlist/search.js';
import { hasSameKeyring, type Head } from '../format/head.js';
import { leadsTo, type Version } from '../format/version.js';
import { clone } from '../remote/clone.js';
import { keepAside, moveStore } from '../remote/keep-aside.js';
import { lacksKey } from '../remote/key-advice.js';
import { descendsFrom, readLinks, sharedIgnored } from '../remote/link.js';
import type { RemoteView } from '../remote/view.js';
import { removeStoreFile } from '../store/sqlite/file.js';
import { DamageError, UnableError } from '../util/errors.js';
import { Job } from '../util/job.js';
import { Drive } from '../volume/drive.js';
import { settingsOf } from '../volume/settings.js';
import { ownerKeyOf } from '../volume/signing.js';
import { previewOf } from '../volume/transaction.js';
import type { Volume } from '../volume/volume.js';
import type { WriterToken } from '../volume/writer-token.js';
import { assembleWriter, type AssemblyOptions } from './assemble.js';

export interface Merged {
  readonly version: number;
  /** How many paths the merge changed, or in a Git volume how many refs. */
  readonly paths: number;
  readonly conflicts: readonly Conflict[];
  /** The path to which the old store was moved. It keeps the local versions, branches and tags. */
  readonly before: string;
}

/** The newest version of our branch that the remote has had too. */
function commonVersion(ours: Volume, theirs: Volume, shared = 0): Version | undefined {
  for (const version of ours.versions.from(ours.tip.number, true)) {
    const { number } = version;
    if (!leadsTo(version, ours.tip)) continue;
    if (number < shared || ours.versions.stampOf(number) === theirs.versions.stampOf(number)) return version;
  }
  return undefined;
}

/** True if `ours`, which descends from `theirs`, has since removed or altered something that an append-only server keeps. */
export function hasRemovedFrom(theirs: Head, ours: Volume): boolean {
  const { head, nodes } = ours;
  return (
    !hasSameKeyring(head, theirs) ||
    (settingsOf(ours).purged ?? 0) > theirs.removals ||
    rankOfKey(nodes, head.layer2, theirs.nextVersion) < theirs.layer2.rank
  );
}

/**
 * Where a merge starts on each side, if the remote has only what we had before a prune or purge. The result must
 * then be our tip, so it starts from a tree that both sides hold unchanged, or else from an empty one.
 */
function sameStart(ours: Volume, theirs: Volume, common: Version | undefined) {
  const same = common && theirs.versions.find(common.number);
  if (same && same.tree.hash === common.tree.hash) return { common, start: same };
  const tree = emptyTreeLike(theirs, theirs.versions.treeOf(theirs.tip)).root;
  return { common: undefined, start: { ...theirs.tip, tree, logicalBytes: 0 } };
}

async function mergeFiles(token: WriterToken, ours: Volume, url: string) {
  const theirs = token.volume;
  const isAhead = descendsFrom(ours.store, ours.head, url, theirs.head);
  const link = readLinks(ours.store.path, ours.head)?.shared[url];
  const shared = commonVersion(ours, theirs, link?.nextVersion);
  // Merge into the remote's branch of the same name, or into its default branch if it has none.
  const hasBranch = theirs.head.branches.some(({ name }) => name === ours.branch);
  if (hasBranch) theirs.useBranch(ours.branch);
  token.change((transaction) => transaction.showIgnored());
  const afresh = isAhead && hasBranch ? sameStart(ours, theirs, shared) : undefined;
  const common = afresh ? afresh.common : shared;
  const shown = previewOf(ours);
  shown.showIgnored();
  // Without a common version, all that we have counts as new. Without the shared ignored tree, all our ignored files do.
  const base = common ? ours.versions.treeOf(common) : emptyTreeLike(ours, shown.drive);
  const attempt = async (ignored: List) => {
    const start = afresh && { tip: afresh.start, drive: new Drive(theirs.versions.treeOf(afresh.start)) };
    const draft = new TreeDraft(theirs, start);
    const options = { source: ours, onConflict: 'keepBoth', coversIgnored: true, name: hostname() } as const;
    const merging = new Merge(
      draft,
      { base: new Drive(base, ignored), theirs: shown.drive },
      options,
      new Job(theirs),
    );
    await merging.run();
    return { draft, merging };
  };
  const ignored =
    !afresh && link?.ignored?.beside === common?.number ? sharedIgnored(link, ours.head) : undefined;
  const { draft, merging } = await attempt(ignored).catch((error: unknown) => {
    // A cache may lack a part of the shared ignored tree, which the remote has collected since.
    if (!ignored || !(error instanceof DamageError)) throw error;
    return attempt(undefined);
  });
  token.change((transaction) => draft.appendTo(transaction, { cause: 'merge', program: 'flexfs' }));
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
    if (!ownerKeyOf(view.volume)) throw new UnableError(lacksKey(url, path));
    removeStoreFile(next);
    await clone(view, next, { partial: mode.fetchesOnDemand, onJob });
    const theirs = await assembleWriter(next, options);
    try {
      result = await theirs.fs.saver.exclusively(async (token) =>
        ours.volume.kind.isFedByPushes
          ? (await import('../git/merge-refs.js')).mergeRefs(token, ours.volume)
          : mergeFiles(token, ours.volume, url),
      );
    } finally {
      await theirs.close();
    }
  } finally {
    await ours.close();
  }
  const before = await keepAside(path, 'before-merge');
  await moveStore(next, path);
  return { ...result, before };
}
