/** What commands ask of a daemon. */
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
  /** Files that have writes which no version holds yet. */
  readonly unsavedFiles: number;
  /** Old versions that have open files. */
  readonly openVersions: number[];
  /** So that commands on a mount need not ask for the passphrase or the token again. */
  readonly secrets?: Secrets;
  readonly access?: Access;
  /** Why the last push, or the last look at the remote, failed. */
  readonly remoteError?: string;
}

export interface Stopped {
  readonly pid: number;
  readonly notices: readonly string[];
}

export type Request =
  /** Make a version of what has gathered; with `durable`, also sync it and move the anchor. */
  | { readonly ask: 'settle'; readonly durable: boolean }
  | { readonly ask: 'progress' }
  | { readonly ask: 'unmount'; readonly force: boolean }
  | { readonly ask: 'apply'; readonly operation: Operation };

export async function flushDaemon(store: string, durable: boolean): Promise<DaemonState | undefined> {
  return (await send(store, { ask: 'settle', durable } satisfies Request))?.result as DaemonState | undefined;
}

/** Resolves once all is durable. */
export async function stopDaemon(store: string, force: boolean): Promise<Stopped | undefined> {
  return (await send(store, { ask: 'unmount', force } satisfies Request))?.result as Stopped | undefined;
}

/** What the daemon's long work is doing. */
export async function daemonProgress(store: string): Promise<string | undefined> {
  return (await send(store, { ask: 'progress' } satisfies Request))?.result as string | undefined;
}

/** Resolves to nothing if there is no daemon. */
export async function applyInDaemon<O extends Operation>(store: string, operation: O) {
  try {
    return (await send(store, { ask: 'apply', operation } satisfies Request)) as
      { result: ResultOf<O> } | undefined;
  } catch (error) {
    // These are how the first release's daemon fails at an operation, or a form of one, that it does not know.
    if (!/^table\[operation.name\] is not|^there is no version undefined/.test(messageOf(error))) throw error;
    throw new UnableError(
      'this mount is served by an older flexfs, which cannot do that; unmount it and mount it again',
    );
  }
}
