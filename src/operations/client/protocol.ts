/** The requests that commands send to a daemon, and its replies. */
import type { Binary } from '../../encoding/bytes.js';
import type { Secrets } from '../../encryption/keyring.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Access } from '../../remote/remote.js';
import type { Operation, ResultOf } from '../operations.js';
import { send } from './socket.js';

/** A remote that a daemon keeps up to date. */
export interface RemoteStatus {
  readonly access: Access;
  /** Why the last push or pull failed, if it did, and since when they have been failing. */
  readonly error?: string;
  readonly failingSince?: number;
  /** True if that failure showed that the remote has lost or altered something. */
  readonly isDamaged: boolean;
  /** True if it will not pass by itself. */
  readonly isStuck: boolean;
}

export interface DaemonState {
  readonly pid: number;
  readonly driver: string;
  readonly directory: string;
  readonly branch: Binary;
  /** All the daemon's mounts, with the drive first. The fields above are of the one that was asked. */
  readonly mounts: readonly {
    readonly branch: Binary;
    readonly directory: string;
    readonly device?: string;
  }[];
  readonly readOnly: boolean;
  readonly sequence: number;
  /** The store file that the daemon has open, as `device:inode`. */
  readonly storeFile: string;
  /** The number of files with writes that no version holds yet. */
  readonly unsavedFiles: number;
  /** Old versions that have open files. */
  readonly openVersions: number[];
  /**
   * The daemon shares its secrets and each remote's access, so that commands need not ask for the passphrase or token again. */
  readonly secrets?: Secrets;
  /** The one that orders the machines comes first. */
  readonly remotes: readonly RemoteStatus[];
  /** True if some saves are in the intent log and cannot be committed. */
  readonly isStuck: boolean;
}

export interface Stopped {
  readonly pid: number;
  readonly notices: readonly string[];
  /** True if a mount of a URL has ended with saves that only its cache holds. */
  readonly hasUnpushed: boolean;
}

/** How a branch is to be mounted beside the drive. What is left out is as for the drive. */
export interface BranchMountRequest {
  readonly branch: Binary;
  readonly directory: string;
  readonly readOnly?: boolean;
  readonly noExec?: boolean;
  readonly allowOther?: boolean;
}

/** `device` names one of the daemon's mounts. The default is the drive. */
export type Request = { readonly device?: string } &
  /**
   * Flush the daemon: commit its pending changes, and with `durable` also sync them and move the anchor.
   * With `isPassive` it only waits
   * for the saves that have been made, so that watching a drive does not change where its versions fall. With `deletes`
   * it may use the last room of a full disk.
   */
  (
    | {
        readonly ask: 'flush';
        readonly durable: boolean;
        readonly isPassive?: boolean;
        readonly deletes?: boolean;
      }
    | { readonly ask: 'progress' }
    /** Keep a remote up to date from now on, or without `access` no longer. */
    | { readonly ask: 'remote'; readonly url: string; readonly access?: Access }
    | { readonly ask: 'openPaths'; readonly branch: Binary }
    | { readonly ask: 'unmount'; readonly force: boolean }
    /** With `creates`, a branch that does not exist is made, as a fork of that mount or of the version `from`. */
    | {
        readonly ask: 'mountBranch';
        readonly mount: BranchMountRequest;
        readonly creates?: boolean;
        readonly from?: VersionNumber;
      }
    | { readonly ask: 'unmountBranch'; readonly force: boolean }
    | { readonly ask: 'apply'; readonly operation: Operation }
  );

/**
 * Has the daemon commit its pending changes. Resolves to its state, or to undefined if there is no daemon.
 */
export async function flushDaemon(
  store: string,
  durable: boolean,
  how: { isPassive?: boolean; deletes?: boolean; device?: string } = {},
): Promise<DaemonState | undefined> {
  return (await send(store, { ask: 'flush', durable, ...how } satisfies Request))?.result as
    DaemonState | undefined;
}

/** Unmounts, and resolves once every change is durable. Resolves to undefined if there is no daemon. */
export async function stopDaemon(store: string, force: boolean): Promise<Stopped | undefined> {
  return (await send(store, { ask: 'unmount', force } satisfies Request))?.result as Stopped | undefined;
}

/** Has the daemon mount a branch beside its drive. Resolves to undefined if there is no daemon. */
export async function mountInDaemon(
  store: string,
  request: Omit<Extract<Request, { ask: 'mountBranch' }>, 'ask'>,
) {
  return (await send(store, { ask: 'mountBranch', ...request } satisfies Request))?.result as
    { from: VersionNumber; created: boolean } | undefined;
}

/** Has the daemon unmount a branch that is beside its drive, and resolves once its changes are durable. */
export async function unmountInDaemon(
  store: string,
  device: string | undefined,
  force: boolean,
): Promise<void> {
  await send(store, { ask: 'unmountBranch', device, force } satisfies Request);
}

/** Resolves to the progress message of the daemon's current job. */
export async function daemonProgress(store: string): Promise<string | undefined> {
  return (await send(store, { ask: 'progress' } satisfies Request))?.result as string | undefined;
}

/** The paths of the files that programs have open in the mount of a branch. */
export async function openPathsIn(store: string, branch: Binary): Promise<Binary[]> {
  return ((await send(store, { ask: 'openPaths', branch } satisfies Request))?.result ?? []) as Binary[];
}

/** Has the daemon run an operation. Resolves to undefined if there is no daemon. */
export async function applyInDaemon<O extends Operation>(store: string, operation: O, device?: string) {
  return (await send(store, { ask: 'apply', operation, device } satisfies Request)) as
    { result: ResultOf<O> } | undefined;
}

export async function setRemoteInDaemon(store: string, url: string, access?: Access): Promise<void> {
  await send(store, { ask: 'remote', url, access } satisfies Request);
}

/** The access that a daemon uses for a URL. Without one, that for the remote which orders the machines. */
export function accessIn(daemon: DaemonState | undefined, url?: string): Access | undefined {
  return daemon?.remotes.find(({ access }) => access.url === (url ?? access.url))?.access;
}
