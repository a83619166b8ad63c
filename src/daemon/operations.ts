/** The changes that commands make to a volume. The daemon runs them for a mounted store, the command otherwise. */
import { toHex, type Binary } from '../encoding/bytes.js';
import { UnableError } from '../errors.js';
import type { Place } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { editTree, type TipChange, type TreeEdit } from '../fs/tree-edit.js';
import type { Access } from '../remote/remote.js';
import type { Conflict } from '../volume/editing/merge.js';
import { restore, type RestoreRequest } from '../volume/editing/restore.js';
import type { UndoRequest } from '../volume/editing/undo.js';
import { createBranch, deleteBranch, deleteTag, refuseGit, setTag, switchBranch } from '../volume/labels.js';
import { importedKeyOf, keyNamed, ownerKeyOf, signWith } from '../volume/opening/signing.js';
import { collect } from '../volume/retention/collect.js';
import { defragment } from '../volume/retention/defragment.js';
import { pinsOf } from '../volume/retention/plan.js';
import { prune } from '../volume/retention/prune.js';
import { changeSettings, type SettingsChange } from '../volume/settings.js';
import { isWithin } from '../volume/tree.js';
import { beginRun, commandAuthor, endRun } from './runs.js';
import type { TransferContext } from './transfers.js';

/** Loaded when needed, so that other commands do not pay for it. */
const transfers = () => import('./transfers.js');

export interface Context extends TransferContext {
  /** Has the kernel hand over what programs wrote through mappings. */
  readonly flushMappedPages: () => Promise<void>;
}

/** The process of the command that asks for an operation. */
export interface Asker {
  readonly pid?: number;
}

async function changeTip({ fs, flushMappedPages }: Context, change: () => void): Promise<TipChange> {
  await flushMappedPages();
  return fs.replaceTree(() => {
    const previous = fs.volume.tip.number;
    change();
    return { previous, version: fs.volume.tip.number };
  });
}

async function edit({ fs, pace, flushMappedPages }: Context, treeEdit: TreeEdit): Promise<TipChange> {
  refuseGit(fs.volume);
  await flushMappedPages();
  return editTree(fs, treeEdit, pace);
}

const OPERATIONS = {
  rollback(context: Context, { to, pid }: { to: VersionNumber } & Asker) {
    const { volume } = context.fs;
    refuseGit(volume);
    return changeTip(context, () => volume.rollBack(volume.versions.get(to), commandAuthor(context.fs, pid)));
  },

  restore(context: Context, { requests, pid }: { requests: readonly RestoreRequest[] } & Asker) {
    const { saves, tree } = context.fs;
    const isRestored = (place: Place) => requests.some(({ to }) => isWithin(tree.pathAt(place), to));
    return edit(context, {
      describe: { ...commandAuthor(context.fs, pid), cause: 'restore', source: requests[0].from },
      prepare: () => saves.autosave((_, { places }) => places.some(isRestored)),
      plan: (draft, pace) => restore(draft, pace, requests),
    });
  },

  async undo(context: Context, request: UndoRequest & Asker) {
    const { undo } = await import('../volume/editing/undo.js');
    const { ranges, force, pid } = request;
    let conflicts: Conflict[] = [];
    const change = await edit(context, {
      describe: {
        ...commandAuthor(context.fs, pid),
        cause: 'undo',
        source: ranges[ranges.length - 1][0],
        sourceEnd: ranges[0][1],
      },
      plan: async (draft, pace) => (conflicts = await undo(draft, pace, request)).length === 0 || force,
    });
    return { ...change, conflicts };
  },

  beginRun: ({ fs }: Context, run: { id: number; pid: number; command: Binary }) => beginRun(fs, run),
  async endRun({ fs, flushMappedPages }: Context, { id }: { id: number }) {
    await flushMappedPages();
    endRun(fs, id);
  },

  switch(context: Context, { label }: { label: Binary }) {
    context.fs.volume.branchNamed(label);
    return changeTip(context, () => switchBranch(context.fs.volume, label));
  },

  tag: ({ fs }: Context, tag: { label: Binary; version: VersionNumber; force: boolean }) =>
    setTag(fs.volume, tag),
  deleteTag: ({ fs }: Context, { label }: { label: Binary }) => deleteTag(fs.volume, label),
  branch: ({ fs }: Context, { label, from }: { label: Binary; from: VersionNumber }) =>
    createBranch(fs.volume, label, from),
  deleteBranch: ({ fs }: Context, { label }: { label: Binary }) => deleteBranch(fs.volume, label),
  settings: ({ fs }: Context, { change }: { change: SettingsChange }) => changeSettings(fs.volume, change),

  async prune(
    { fs, pace }: Context,
    { versions, branches }: { versions: VersionNumber[]; branches: readonly Binary[] },
  ) {
    const { volume } = fs;
    volume.store.space.makeRoomToDelete();
    for (const name of branches) deleteBranch(volume, name);
    const pinned = () => new Set(pinsOf(volume, fs.files.versions).keys());
    const removed = await prune(volume, pace, versions, pinned);
    if (removed > 0) await defragment(volume, pace, () => fs.files.versions.length > 0);
    fs.tree.dropCache();
    return { removed };
  },

  async makeTags({ fs: { volume }, pace }: Context, { afresh }: { afresh: boolean }) {
    // Loaded here, so that a mount that never tags does not pay for it.
    const { tagBlocks, tagKeyOf } = await import('../volume/checks/tagging.js');
    const owner = ownerKeyOf(volume) ?? volume.key;
    if (!owner) throw new UnableError("tags need the owner's key, which is not on this machine");
    if (volume.store.isPartial)
      throw new UnableError('a remote gets its tags as it is pushed to; push --repair makes them afresh');
    const key = tagKeyOf({
      secretKey: owner.export(),
      volumeId: toHex(volume.head.volumeId),
    });
    return tagBlocks(volume, pace, key, afresh);
  },

  async gc(context: Context, _: object) {
    const { fs, pace, tether } = context;
    if (tether?.cache) return (await transfers()).collectRemote(context, tether);
    return collect(fs.volume, pace, () => fs.tree.heldLists());
  },

  useImportedKey: ({ fs: { volume } }: Context, _: object) => signWith(volume, importedKeyOf(volume)),
  useKey: ({ fs: { volume } }: Context, { publicKey }: { publicKey: string }) =>
    signWith(volume, keyNamed(volume, publicKey)),
  keyring: ({ fs }: Context, { keyring }: { keyring: Binary }) => fs.volume.updateHead({ keyring }),
  push: async (context: Context, { access, repair }: { access: Access; repair: boolean }) =>
    (await transfers()).pushTo(context, access, repair),
  pull: async (context: Context, { access }: { access: Access }) =>
    (await transfers()).pullFrom(context, access),
  repair: async (context: Context, { access }: { access: Access }) =>
    (await transfers()).repairFrom(context, access),
};

type Operations = typeof OPERATIONS;
export type Operation = {
  [Name in keyof Operations]: { readonly name: Name } & Parameters<Operations[Name]>[1];
}[keyof Operations];
export type ResultOf<O extends Operation> = Awaited<ReturnType<Operations[O['name']]>>;

export async function apply<O extends Operation>(context: Context, operation: O): Promise<ResultOf<O>> {
  const table = OPERATIONS as Record<string, (context: Context, operation: Operation) => unknown>;
  return (await table[operation.name](context, operation)) as ResultOf<O>;
}
