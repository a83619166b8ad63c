/**
 * The changes that commands make to a volume. The daemon runs them if the store is mounted; otherwise the
 * command does.
 */
import type { MergeRequest } from '../editing/merge-branch.js';
import { restore, withWholeUnits, type RestoreRequest } from '../editing/restore.js';
import type { Undone, UndoRequest } from '../editing/undo.js';
import { type Binary, toHex } from '../encoding/bytes.js';
import type { Place } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { forgetMergeBases } from '../remote/link.js';
import type { Access } from '../remote/remote.js';
import type { PurgeRequest } from '../upkeep/purge/doomed.js';
import { hasUnerasedPurge, type Collected } from '../upkeep/retention/collect.js';
import { defragment } from '../upkeep/retention/defragment.js';
import { pinsOf } from '../upkeep/retention/plan.js';
import { prune } from '../upkeep/retention/prune.js';
import { UnableError } from '../util/errors.js';
import type { NewVersion } from '../volume/interfaces.js';
import { createBranch, deleteBranch, deleteTag, setTag, switchBranch } from '../volume/labels.js';
import { rollbackTo } from '../volume/relation.js';
import { type SettingsChange } from '../volume/settings.js';
import { importedKeyOf, keyNamed, ownerKeyOf, signWith, wouldChangeKey } from '../volume/signing.js';
import type { Transaction } from '../volume/transaction.js';
import { isWithin, type Path } from '../volume/tree.js';
import type { WriterToken } from '../volume/writer-token.js';
import type { Context, WriteContext } from './context.js';
import type { ForkRequest } from './forks.js';
import { prepareFreshened } from './freshen.js';
import type { ImportRequest } from './import.js';
import { collectKeepingBases, keepsOldIgnored } from './merge-bases.js';
import { type RunRequest, beginRun, commandAuthor, endRun } from './runs.js';
import type { PullRequest } from './transfers.js';
import { editTree, type TipChange, type TreeEdit } from './tree-edit.js';

/** The code for remotes is imported lazily, so that other commands start faster. */
const transfers = () => import('./transfers.js');

/** Identifies the process of the command that requests an operation. */
export interface Asker {
  readonly pid?: number;
}

/**
 * Makes the drive show the version `target`. `change` gets the tree that is to follow `parent`, or the present tip if no
 * parent is given.
 */
async function changeTip(
  context: WriteContext,
  { target, parent }: { target: Version; parent?: Version },
  change: (transaction: Transaction, next: Pick<NewVersion, 'tree' | 'measured'>) => void,
): Promise<TipChange> {
  const { fs, volume, token } = context;
  await context.drives.flushMappedPages([context.fs]);
  fs.saveAll();
  const next = await prepareFreshened(context, target, { shown: volume.tip, parent: parent ?? volume.tip });
  return fs.replaceTree(() => {
    const previous = volume.tip.number;
    token.change((transaction) => change(transaction, next(volume.tip)));
    return { previous, version: volume.tip.number };
  });
}

/** Makes an operation from a change that one transaction can make at once. */
function transacted<Request, Result>(change: (transaction: Transaction, request: Request) => Result) {
  return ({ token }: WriteContext, request: Request) =>
    token.change((transaction) => change(transaction, request));
}

async function edit(context: WriteContext, treeEdit: TreeEdit): Promise<TipChange> {
  context.volume.kind.refuseEdits();
  await context.drives.flushMappedPages([context.fs]);
  return editTree(context, treeEdit);
}

/** `openFiles` counts the removed files whose content stays in the store, because a program has them open. */
async function collectGarbage(
  context: WriteContext,
  quick = false,
): Promise<Collected & { openFiles: number; keepsIgnored: boolean }> {
  const { drives, volume, upstream, releaseEdits } = context;
  // A file that has just been removed is no garbage until that is committed.
  if (!quick) await volume.whileDeleting(() => drives.commitChanges({ reviews: true }));
  const erases = !quick || hasUnerasedPurge(volume);
  const openFiles = erases
    ? drives.dropUnlinked().filter((inode) => inode.wasSaved && inode.content).length
    : 0;
  if (upstream?.cache) releaseEdits?.();
  const collected = upstream?.cache
    ? await (await transfers()).collectCached(context, upstream, quick)
    : await collectKeepingBases(context, () => (releaseEdits?.(), drives.heldLists()), quick);
  const erased = collected.erased && (quick || openFiles === 0);
  return { ...collected, erased, openFiles, keepsIgnored: !upstream?.cache && keepsOldIgnored(volume) };
}

/** Collects garbage for a write that has no room. If that frees little, the kept states of the ignored tree give way too. */
async function makeRoom(context: WriteContext) {
  const { volume, token } = context;
  const { usedBytes } = volume.space;
  const collected = await collectGarbage(context, true);
  if (volume.space.usedBytes < usedBytes * 0.9 || !collected.keepsIgnored) return collected;
  await volume.whileDeleting(() => token.change((transaction) => transaction.dropOldIgnored()));
  await forgetMergeBases(volume.path, volume.head);
  const more = await collectGarbage(context, true);
  return { ...more, freedBytes: collected.freedBytes + more.freedBytes };
}

/** The operations by name. */
const OPERATIONS = {
  rollback(context: WriteContext, { to, pid }: { to: VersionNumber } & Asker) {
    const { volume } = context;
    volume.kind.refuseEdits();
    const target = volume.versions.get(to);
    return changeTip(context, { target }, (transaction, next) => {
      transaction.append({ ...rollbackTo(target), ...commandAuthor(context.fs, pid), ...next });
      transaction.forgetMerges((version) => version > to);
    });
  },

  restore(
    context: WriteContext,
    { requests, force, pid }: { requests: readonly RestoreRequest[]; force?: boolean } & Asker,
  ) {
    const { saves, tree } = context.fs;
    const all = withWholeUnits(context.volume, requests);
    const isRestored = (place: Place) => all.some(({ to }) => isWithin(tree.pathAt(place), to));
    return edit(context, {
      describe: { ...commandAuthor(context.fs, pid), cause: 'restore', source: requests[0].from },
      isCareful: !force,
      prepare: () => saves.autosave((_, { places }) => places.some(isRestored)),
      plan: (draft, job) => restore(draft, job, requests),
    });
  },

  async undo(context: WriteContext, request: UndoRequest & Asker) {
    const { undo } = await import('../editing/undo.js');
    const { ranges, force, pid } = request;
    let undone: Undone = { conflicts: [], left: [] };
    const change = await edit(context, {
      describe: {
        ...commandAuthor(context.fs, pid),
        cause: 'undo',
        source: ranges[ranges.length - 1][0],
        sourceEnd: ranges[0][1],
      },
      isCareful: !force,
      afterwards: (transaction) =>
        transaction.forgetMerges((version) =>
          ranges.some(([first, last]) => first <= version && version <= last),
        ),
      plan: async (draft, job) => (undone = await undo(draft, job, request)).conflicts.length === 0 || force,
    });
    return { ...change, ...undone };
  },

  fork: async (context: WriteContext, request: ForkRequest) =>
    (await import('./forks.js')).fork(context, request),
  merge: async (context: WriteContext, request: MergeRequest & Asker) =>
    (await import('./forks.js')).merge(context, request),

  beginRun: (context: WriteContext, run: RunRequest) => beginRun(context, run),
  async endRun(context: WriteContext, { id }: { id: number }) {
    await context.drives.flushMappedPages([context.fs]);
    endRun(context, id);
  },

  switch(context: WriteContext, { label }: { label: Binary }) {
    const { volume } = context;
    const target = volume.versions.get(volume.branchNamed(label).tip);
    const isCurrent = label === volume.branch;
    context.drives.refuseMounted(label, context.fs);
    return changeTip(context, { target, parent: target }, (transaction, next) => {
      switchBranch(transaction, label);
      transaction.showIgnored(isCurrent ? undefined : next);
    });
  },

  tag: transacted(setTag),
  deleteTag: transacted((transaction, { label }: { label: Binary }) => deleteTag(transaction, label)),
  branch: transacted((transaction, { label, from }: { label: Binary; from: VersionNumber }) =>
    createBranch(transaction, label, from),
  ),
  deleteBranch({ fs, drives, token }: WriteContext, { label }: { label: Binary }) {
    drives.refuseMounted(label, fs);
    return token.change((transaction) => deleteBranch(transaction, label));
  },
  settings: transacted((transaction, { change }: { change: SettingsChange }) =>
    transaction.changeSettings(change),
  ),
  keyring: transacted((transaction, { keyring }: { keyring: Binary }) => transaction.set({ keyring })),

  async prune(
    { fs, drives, volume, token, job }: WriteContext,
    { versions, branches }: { versions: VersionNumber[]; branches: readonly Binary[] },
  ) {
    for (const name of branches) drives.refuseMounted(name, fs);
    const pinned = () => new Set(pinsOf(volume, drives.openVersions).keys());
    const removed = await volume.whileDeleting(() => {
      const present = branches.filter((name) => volume.head.branches.some((each) => each.name === name));
      token.change((transaction) => present.forEach((name) => deleteBranch(transaction, name)));
      return prune(token, job, versions, pinned);
    });
    if (removed > 0) await defragment(token, job, () => drives.openVersions.length > 0);
    drives.dropCaches();
    return { removed };
  },

  async prepareAudits({ volume, token, job }: WriteContext, { afresh }: { afresh: boolean }) {
    // Imported lazily, so that a mount that never computes block tags does not load this code.
    const { tagBlocks, tagKeyOf } = await import('../upkeep/checks/tagging.js');
    const owner = ownerKeyOf(volume) ?? volume.signingKey;
    if (!owner) throw new UnableError("tags need the owner's key, which is not on this machine");
    const { blockTags: refusal } = volume.store.mode.refusals;
    if (refusal) throw new UnableError(refusal);
    const key = tagKeyOf({
      secretKey: owner.export(),
      volumeId: toHex(volume.head.volumeId),
    });
    return tagBlocks(token, job, key, afresh);
  },

  gc: (context: WriteContext, { quick, isFull }: { quick?: boolean; isFull?: boolean }) =>
    isFull ? makeRoom(context) : collectGarbage(context, quick),
  index: ({ volume, job }: WriteContext, _: object) => volume.index.catchUp(job),

  async purge(context: WriteContext, request: PurgeRequest) {
    const purged = await (await import('./purge.js')).purge(context, request);
    return { ...purged, ...(await collectGarbage(context)) };
  },

  async import(context: WriteContext, request: ImportRequest & Asker) {
    context.volume.kind.refuseEdits();
    await context.drives.flushMappedPages([context.fs]);
    return (await import('./import.js')).importFolder(context, request);
  },

  useImportedKey: ({ volume, token }: WriteContext, _: object) => signWith(token, importedKeyOf(volume)),
  useNewKey({ volume, token }: WriteContext, _: object) {
    if (ownerKeyOf(volume))
      throw new UnableError("this machine has the volume's key already; flexfs key export saves it");
    if (!wouldChangeKey(volume))
      throw new UnableError('only a whole store can take a new key; make one with flexfs clone');
    signWith(token, volume.signingKey);
  },
  useKey: ({ volume, token }: WriteContext, { publicKey }: { publicKey: string }) =>
    signWith(token, keyNamed(volume, publicKey)),
  push: async (context: Context, { access, repair }: { access: Access; repair: boolean }) =>
    (await transfers()).pushTo(context, access, repair),
  pull: async (context: Omit<WriteContext, 'token'>, request: PullRequest) =>
    (await transfers()).pullFrom(context, request),
  pin: async (context: Context, request: { paths: readonly Path[]; deletes?: boolean }) =>
    (await import('./pin.js')).pin(context, request),
  repair: async (context: WriteContext, { access }: { access?: Access }) =>
    (await transfers()).repairMounted(context, access),
};

type Operations = typeof OPERATIONS;
export type Operation = {
  [Name in keyof Operations]: {
    readonly name: Name;
    /** The head's count of renumberings when the version numbers in the request were read. */
    readonly readAt?: number;
  } & Parameters<Operations[Name]>[1];
}[keyof Operations];
export type ResultOf<O extends Operation> = Awaited<ReturnType<Operations[O['name']]>>;

/** Runs an operation, with the writer's token if it needs that. */
export function apply<O extends Operation>(
  context: Omit<WriteContext, 'token'>,
  operation: O,
): Promise<ResultOf<O>> {
  const { fs, volume, job } = context;
  const table = OPERATIONS as Record<string, (context: never, operation: never) => unknown>;
  const run = (given: Context) =>
    table[operation.name](given as never, operation as never) as Promise<ResultOf<O>>;
  // A push and a pin make no head, so saves need not leave the pipeline while they run. A pull takes the token for its first part.
  if (['push', 'pin', 'pull'].includes(operation.name)) return run(context);
  const work = async (token: WriterToken): Promise<ResultOf<O>> => {
    const { removals } = volume.head;
    const result = await run({ ...context, token } as WriteContext);
    if (volume.head.removals !== removals) await volume.index.catchUp(job);
    return result;
  };
  return fs.saver.exclusively<ResultOf<O>>(work, { mends: operation.name === 'repair' });
}
