/** Runs a restore, an undo or an import while the mount stays in use, and commits the result as one version. */
import { refuseHazards } from '../editing/hazards.js';
import { rebase } from '../editing/rebase.js';
import { TreeDraft } from '../editing/tree-draft.js';
import { sameList, type List } from '../flexlist/node.js';
import { isLater } from '../format/ignored.js';
import type { Inode, Place } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { sameContent } from '../format/same-inodes.js';
import { UnableError } from '../util/errors.js';
import { finish, Job, UninterruptedJob } from '../util/job.js';
import { changedRanges, changedRangesInTurns } from '../volume/changed-ranges.js';
import type { NewVersion } from '../volume/interfaces.js';
import type { Transaction } from '../volume/transaction.js';
import type { Tree } from '../volume/tree.js';
import type { Context, WriteContext } from './context.js';
import { freshened } from './freshen.js';

/**
 * After this many retries caused by other programs' saves, the edit stops yielding, so that it can finish.
 */
const YIELDING_ROUNDS = 3;
const MAX_ATTEMPTS = 8;

/**
 * Above this many edits, the changed ranges are computed in short turns, so that the commit does not stall
 * the mount.
 */
const MANY_EDITS = 4000;

/**
 * `version` is the tip after an operation, and `previous` the tip before it. A rollback to `previous` undoes
 * the operation.
 */
export interface TipChange {
  readonly previous: VersionNumber;
  readonly version: VersionNumber;
}

export interface TreeEdit {
  readonly describe: Omit<NewVersion, 'tree'>;
  /** Set to refuse a result that would not work; see `refuseHazards`. */
  readonly isCareful?: boolean;
  /** Makes further changes in the transaction that has just got the draft. */
  afterwards?(transaction: Transaction): void;
  /** Called once, before the first draft is made. */
  prepare?(): void;
  /** Edits a draft of the tip, perhaps more than once. Returns false to leave the tree as it is. */
  plan(draft: TreeDraft, job: Job): Promise<boolean>;
}

/**
 * Saves the files that are being written and that `tree` would change or displace. True if there were any.
 */
function saveDisturbed({ fs: { saves }, volume: { drive } }: Context, tree: Tree): boolean {
  const isDisplaced = (place: Place) => !tree.find(place.parent) || tree.at(place) !== undefined;
  const isChanged = ([older, newer]: (Inode | undefined)[]) =>
    !older || !newer || isLater(newer.ctime, older.ctime) || !sameContent(older, newer);
  return saves.autosave((_, { number, withheld, places }) =>
    withheld ? places.some(isDisplaced) : isChanged([drive.find(number), tree.find(number)]),
  );
}

/**
 * Rebases the draft onto the current tip, and commits it. Resolves to undefined if other programs have made
 * conflicting changes.
 */
async function commitDraft(
  context: WriteContext,
  draft: TreeDraft,
  edit: TreeEdit,
  job: Job,
): Promise<TipChange | undefined> {
  const { fs, volume } = context;
  const isLarge = draft.edits > MANY_EDITS;
  const trees = () => ({ older: draft.base.tip.tree, newer: draft.finish().root });
  let exact: { changes: List } | undefined = isLarge
    ? { changes: await changedRangesInTurns(volume.editor, trees(), job) }
    : undefined;
  for (let round = 0; ; round++) {
    fs.tree.commit('change');
    const { tip, drive } = volume;
    if (tip.number !== draft.base.tip.number || !sameList(drive.ignoredRoot, draft.base.drive.ignoredRoot)) {
      exact = undefined;
      if (!(await rebase(draft, { tip, drive }, round < YIELDING_ROUNDS ? job : new UninterruptedJob())))
        return undefined;
    } else if (!saveDisturbed(context, draft.finish())) {
      break;
    }
  }
  const { older, newer } = trees();
  const changes = () => (exact ? exact.changes : changedRanges(volume.editor, { older, newer }, MANY_EDITS));
  const measured = isLarge ? { changes: changes(), logicalBytes: draft.logicalBytes } : undefined;
  const version = await fs.behindKernel(() =>
    context.token.change((transaction) => {
      const made = draft.appendTo(transaction, { ...edit.describe, measured });
      edit.afterwards?.(transaction);
      return made;
    }),
  );
  const { tip } = draft.base;
  return { previous: tip.number, version: (version ?? tip).number };
}

/** Brings the ignored files into the drive, if they were left beside another tip, as by a mount of another branch. */
export async function showIgnored({ fs, volume }: Pick<Context, 'fs' | 'volume'>): Promise<void> {
  if (!volume.drive.hidesIgnored) return;
  const show = (transaction: Transaction) => {
    const shown = volume.versions.find(volume.ownIgnored?.beside ?? 0);
    transaction.showIgnored(shown && { tree: finish(freshened(volume, shown.tree, volume.tip.tree)).tree });
  };
  await fs.saver.exclusively((token) => fs.replaceTree(() => token.change(show)));
}

/**
 * Makes the edit on a draft, in short turns, while other programs go on saving. Their saves are then replayed
 * onto the draft. If they conflict with the edit, it starts again from the new tip.
 */
export async function editTree(context: WriteContext, edit: TreeEdit): Promise<TipChange> {
  const { fs, volume } = context;
  await showIgnored(context);
  edit.prepare?.();
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const job = attempt < YIELDING_ROUNDS ? context.job : new UninterruptedJob();
    fs.tree.commit('change');
    const [draft, { number }] = [new TreeDraft(volume), volume.tip];
    if (!(await edit.plan(draft, job))) return { previous: number, version: number };
    if (edit.isCareful) await refuseHazards(draft, fs.openPaths, job);
    const committed = await commitDraft(context, draft, edit, job);
    if (committed) return committed;
  }
  throw new UnableError(
    'other programs keep changing these files, and nothing was done; stop them, and try again',
  );
}
