/** The requests that commands send to a daemon, and its replies. */
import type { Binary } from '../../encoding/bytes.js';
import type { Secrets } from '../../encryption/keyring.js';
import type { Access } from '../../remote/remote.js';
import { UnableError, messageOf } from '../../util/errors.js';
import type { Operation, ResultOf } from '../operations.js';
import { send } from './socket.js';

export interface DaemonState {
  readonly pid: number;
  readonly driver: string;
  readonly directory: string;
  readonly branch: Binary;
  readonly readOnly: boolean;
  readonly sequence: number;
  /** The store file that the daemon has open, as `device:inode`. */
  readonly storeFile: string;
  /** The number of files with writes that no version holds yet. */
  readonly unsavedFiles: number;
  /** Old versions that have open files. */
  readonly openVersions: number[];
  /**
   * The daemon shares `secrets` and `access`, so that commands need not ask for the passphrase or token
   * again.
   */
  readonly secrets?: Secrets;
  readonly access?: Access;
  /** Why the last push or pull failed, if it did. */
  readonly remoteError?: string;
  /** True if some saves are in the intent log and cannot be committed. */
  readonly isStuck?: boolean;
}

export interface Stopped {
  readonly pid: number;
  readonly notices: readonly string[];
}

export type Request =
  /**
   * Flush the daemon: commit its pending changes, and with `durable` also sync them and move the anchor. The
   * request is called 'settle' because daemons of the first release know it by that name. With `isPassive` it only waits
   * for the saves that have been made, so that watching a drive does not change where its versions fall.
   */
  | { readonly ask: 'settle'; readonly durable: boolean; readonly isPassive?: boolean }
  | { readonly ask: 'progress' }
  | { readonly ask: 'unmount'; readonly force: boolean }
  | { readonly ask: 'apply'; readonly operation: Operation };

/**
 * Has the daemon commit its pending changes. Resolves to its state, or to undefined if there is no daemon.
 */
export async function flushDaemon(
  store: string,
  durable: boolean,
  isPassive?: boolean,
): Promise<DaemonState | undefined> {
  return (await send(store, { ask: 'settle', durable, isPassive } satisfies Request))?.result as
    DaemonState | undefined;
}

/** Unmounts, and resolves once every change is durable. Resolves to undefined if there is no daemon. */
export async function stopDaemon(store: string, force: boolean): Promise<Stopped | undefined> {
  return (await send(store, { ask: 'unmount', force } satisfies Request))?.result as Stopped | undefined;
}

/** Resolves to the progress message of the daemon's current job. */
export async function daemonProgress(store: string): Promise<string | undefined> {
  return (await send(store, { ask: 'progress' } satisfies Request))?.result as string | undefined;
}

/** Has the daemon run an operation. Resolves to undefined if there is no daemon. */
export async function applyInDaemon<O extends Operation>(store: string, operation: O) {
  try {
    return (await send(store, { ask: 'apply', operation } satisfies Request)) as
      { result: ResultOf<O> } | undefined;
  } catch (error) {
    // A daemon of the first release gives these errors for an operation, or a form of one, that it does not
    // know.
    if (!/^table\[operation.name\] is not|^there is no version undefined/.test(messageOf(error))) throw error;
    throw new UnableError(
      'this mount is served by an older flexfs, which cannot do that; unmount it and mount it again',
    );
  }
}
