import type { Binary } from '../encoding/bytes.js';
import type { Link, List } from '../flexlist/node.js';
import { DamageError, NoSpaceError } from '../util/errors.js';
import type { OnDemandReads } from '../util/on-demand.js';
import type { Wait } from '../volume/pipeline/saver.js';
import type { Path } from '../volume/tree.js';
import { errno, errnoOf, isRefusal } from './errno.js';
import { isOtherUser } from './old-access.js';
import { Posix } from './posix.js';
import { type Caller, isLive, type NodeId } from './types.js';

export type { FileSystemOptions } from './posix.js';

/**
 * Keeps the files that programs see in step with their volume. It commits their changes, shows a tree that an operation
 * has made, and tells a driver what a request has to wait for. `Posix` has the file operations themselves.
 */
export class FileSystem extends Posix {
  /** True while some change is in no head. */
  get hasUnsaved(): boolean {
    return this.saves.firstTime < Infinity || this.tree.hasChanges;
  }

  /**
   * Present if the volume fetches rows on demand. A driver uses it to retry a request once its rows have
   * arrived, so that one slow read blocks no other request.
   */
  get onDemand(): OnDemandReads | undefined {
    return this.volume.onDemand;
  }

  get openPaths(): Path[] {
    const { files, tree } = this;
    return files.nodes.filter(isLive).flatMap((node) => tree.pathOf(tree.get(node)) ?? []);
  }

  /** Runs `work`. `mode` says whether a read of a row that is not fetched yet waits or throws. */
  reading<Result>(mode: 'wait' | 'throw', work: () => Result): Result {
    return this.onDemand ? this.onDemand.during(mode, work) : work();
  }

  /** Commits the pending changes as a version. A failure is only logged, because reads must still work. */
  commitChanges({ reviews = false } = {}): void {
    try {
      this.reading('wait', () => (reviews ? this.tree.review() : this.tree.commit('change')));
    } catch (error) {
      this.events.fault('cannot make a version', error);
    }
  }

  /** Commits everything that is unsaved, including files that are still being written. */
  saveAll(): void {
    this.saves.autosave();
    this.saves.publishUnlinked();
    this.tree.review();
  }

  /** Saves everything, runs `change`, which gives the volume another tip, and updates the mount to match. */
  async replaceTree<Result>(change: () => Result): Promise<Result> {
    this.saveAll();
    return this.behindKernel(change);
  }

  /**
   * As `replaceTree`, for a caller that has saved the files that `change` affects. It may affect the `others` of the store's mounts
   * too. One whose branch it has removed is left as it is.
   */
  async behindKernel<Result>(change: () => Result, others: readonly FileSystem[] = []): Promise<Result> {
    const before = [this, ...others].map((fs) => ({
      fs,
      tip: fs.volume.tip.tree,
      ignored: fs.volume.ignoredTree,
    }));
    const remaining = () => before.filter(({ fs }) => fs.hasBranch);
    try {
      const result = change();
      for (const { fs } of remaining()) fs.tree.reload();
      return result;
    } finally {
      await Promise.all(remaining().map(({ fs, tip, ignored }) => fs.tellKernel(tip, ignored)));
    }
  }

  /** False once a pull has brought a head without this mount's branch. */
  get hasBranch(): boolean {
    const { kind, head, branch } = this.volume;
    return kind.isFedByPushes || head.branches.some(({ name }) => name === branch);
  }

  private async tellKernel(tip: Link, ignored: List): Promise<void> {
    const { volume } = this;
    this.files.noteRewound();
    const open = this.files.nodes.filter(isLive);
    const trees = [
      { older: tip, newer: volume.tip.tree },
      { older: ignored, newer: volume.ignoredTree },
    ];
    await this.kernel.treeChanged(volume.nodes, trees, open);
    if (!this.isReadOnly) await this.kernel.announce(volume.nodes, trees, (place) => this.tree.pathAt(place));
  }

  /** Returns the garbage collection or pull after which a failed request may be retried, or undefined if neither would help. */
  remedyFor(error: unknown, how: { holdsLocks: boolean }): Promise<unknown> | undefined {
    if (error instanceof NoSpaceError) return this.events.full?.();
    return this.onDemand && error instanceof DamageError ? this.events.missing?.(how) : undefined;
  }

  /**
   * Call before a file is opened for reading. An ignored file has no history, so the remote may have collected its content
   * since the last pull. This finds that out while the open can still start again with the new file.
   */
  probe(node: NodeId): void {
    const inode = this.onDemand && isLive(node) ? this.tree.get(node) : undefined;
    if (!inode?.content || inode.unsaved || !this.tree.isIgnored(inode)) return;
    for (const at of [0, inode.size - 1]) this.volume.files.read(inode.content, at, at + 1);
  }

  /** Another user's request for an old node must wait for this, because the check of access needs the latest permissions. */
  beforeGuard(node: NodeId, caller: Caller): Wait {
    if (isLive(node) || !isOtherUser(caller)) return undefined;
    return Promise.resolve(this.catchUp()).then(() => this.versionsFolder.prepareGuard(node, caller));
  }

  /** The errno for a request that threw. A fault is reported with the file and version that it hit. */
  failure(error: unknown, node: NodeId): number {
    if (this.onDemand && error instanceof DamageError && this.hasGone(node)) return errno.ESTALE;
    if (!isRefusal(error))
      this.events.fault(
        this.reading('throw', () => this.describe(node)),
        error,
      );
    return errnoOf(error);
  }

  /** What a change must wait for while the committer or the disk has fallen behind. */
  pressure(): Wait {
    return this.saver.pressure();
  }

  /** What the reply to a close or a rename must wait for, since it promises that a save survives a kill. */
  whenSaved(): Wait {
    return this.saver.whenSafe() ?? this.pressure();
  }

  /** True for a `.versions` folder, given as a node or as a name in one. A request for it must wait for `beforeHistory`. */
  isHistory(node: NodeId, name?: Binary): boolean {
    return this.nodesOf(node).isHistory(node, name);
  }

  /** A request for history must wait for this, so that it sees every save so far. `after` is where a listing starts. */
  beforeHistory(node: NodeId, after?: number): Wait {
    const prepare = () => this.versionsFolder.prepare(node, after);
    return this.catchUp({ indexed: after !== undefined })?.then(prepare) ?? prepare();
  }

  /** Waits until the volume has every version. Unless `isPassive`, it first commits the pending changes. A failure is only logged. */
  catchUp(options?: { indexed: boolean; isPassive?: boolean }): Wait {
    if (!options?.isPassive) this.commitChanges({ reviews: true });
    return this.saver
      .catchUp(options)
      ?.catch((error: unknown) => this.events.fault('cannot make a version', error));
  }

  /** True for an open file that no version has any more. A remote may have collected its data, which is no damage. */
  private hasGone(node: NodeId): boolean {
    try {
      return this.reading('throw', () => this.inode(node).places.length === 0);
    } catch (error) {
      return isRefusal(error);
    }
  }

  private describe(node: NodeId): Binary {
    // The daemon's log is not encrypted, so it must not contain the paths of an encrypted volume.
    if (this.volume.encryption.isSecret) return `inode ${node}`;
    try {
      return this.nodesOf(node).describe(node);
    } catch {
      return `inode ${node}`;
    }
  }
}
