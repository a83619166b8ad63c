/** Makes forks, and merges one branch into another. */
import { changesToMerge, mergeBranch, type MergeRequest } from '../editing/merge-branch.js';
import type { Undone } from '../editing/undo.js';
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import type { VersionNumber } from '../format/kinds.js';
import { UnableError } from '../util/errors.js';
import { createBranch, makeFork } from '../volume/labels.js';
import { readableBases } from '../volume/merge-bases.js';
import type { WriteContext } from './context.js';
import { prepareFreshened } from './freshen.js';
import { commandAuthor } from './runs.js';
import { editTree, showIgnored, type TipChange } from './tree-edit.js';

export interface ForkRequest {
  readonly label: Binary;
  /** The default is the drive as it is now. */
  readonly from?: VersionNumber;
}

/** Makes a branch ready to be mounted beside the others: a new one, or one that has shared the ignored tree so far. */
export async function fork(
  context: WriteContext,
  { label, from }: ForkRequest,
): Promise<{ from: VersionNumber; created: boolean }> {
  const { fs, drives, volume, token } = context;
  volume.kind.refuseEdits();
  const existing = volume.head.branches.find(({ name }) => name === label);
  if (label === volume.branch)
    throw new UnableError(`${decodeName(label)} is the branch in use; choose another name`);
  if (existing && from !== undefined)
    throw new UnableError(
      `there is already a branch ${decodeName(label)}; leave out --from, or choose another name`,
    );
  if (existing?.ignored || drives.on(label)) return { from: volume.branchNamed(label).tip, created: false };
  if (label === volume.head.branch) {
    // The default branch keeps the shared ignored tree, so any other that is mounted with it gets a copy.
    const sharing = drives.all
      .map(({ tree }) => volume.branchNamed(tree.volume.branch))
      .filter(({ ignored }) => !ignored);
    for (const { name } of sharing)
      token.on(volume.on(name)).change((transaction) => makeFork(transaction, name));
    return { from: volume.branchNamed(label).tip, created: false };
  }

  await showIgnored(context);
  await drives.flushMappedPages([fs]);
  fs.saveAll();
  const chosen = from ?? existing?.tip;
  const target = chosen === undefined ? undefined : volume.versions.get(chosen);
  const freshen = target && (await prepareFreshened(context, target, { shown: volume.tip, parent: target }));
  fs.commitChanges({ reviews: true });
  return token.change((transaction) => {
    const { tip: shown, branch } = transaction;
    const start = target ?? shown;
    if (!existing) createBranch(transaction, label, start.number);
    makeFork(transaction, label);
    transaction.useBranch(label);
    transaction.showIgnored(freshen?.(shown));
    // If the ignored files have displaced some of the old version's, they do not go with that version.
    const ignored =
      transaction.tip.tree.rank === start.tree.rank ? transaction.sharedState.ignored : undefined;
    transaction.addBase({
      from: transaction.branchNamed(branch).line,
      at: 0,
      state: { version: start.number, ignored },
    });
    transaction.useBranch(branch);
    return { from: start.number, created: !existing };
  });
}

/** Brings another branch's changes into the drive, as one version. */
export async function merge(
  context: WriteContext,
  request: MergeRequest & { readonly pid?: number },
): Promise<TipChange & Undone> {
  const { fs, drives, volume } = context;
  volume.kind.refuseEdits();
  const other = drives.on(request.label);
  await drives.flushMappedPages(other ? [fs, other] : [fs]);
  other?.saveAll();
  await showIgnored(context);
  const changes = changesToMerge(volume, request.label);
  const { line, state } = changes.source;
  let outcome: Undone = { conflicts: [], left: [] };
  const change = await editTree(context, {
    describe: { ...commandAuthor(fs, request.pid), cause: 'merge', source: state.version },
    isCareful: request.onConflict !== 'force',
    plan: async (draft, job) =>
      (outcome = await mergeBranch(draft, job, changes, request)).conflicts.length === 0 ||
      request.onConflict !== undefined,
    afterwards(transaction) {
      if (!request.under.includes('')) return;
      const into = transaction.branchNamed(transaction.branch).line;
      const last = readableBases(transaction).find((base) => base.into === into && base.from === line);
      // A merge that makes no version stands or falls with the one before it.
      const at = transaction.tip.number > volume.tip.number ? undefined : last?.at;
      transaction.addBase({ from: line, at: at || transaction.tip.number, state });
    },
  });
  return { ...change, ...outcome };
}
