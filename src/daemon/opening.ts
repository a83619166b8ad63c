/** Opens a store to change it or to mount it, with its remote if it has one. */
import { constants } from 'node:fs';
import { dirname } from 'node:path';
import type { Secrets } from '../encryption/keyring.js';
import { Cache } from '../remote/cache/cache.js';
import { Fetching } from '../remote/cache/fetching.js';
import { connect } from '../remote/connect.js';
import { isShared } from '../remote/link.js';
import { pull } from '../remote/pull.js';
import type { Access } from '../remote/remote.js';
import { WriterLock } from '../store/sqlite/lock.js';
import { isAccessible } from '../system.js';
import { openToRead, type OpenOptions } from '../volume/opening/open.js';
import { OwnedVolume } from '../volume/opening/owned-volume.js';
import { canBeOpened } from '../volume/opening/salvage.js';
import { Pace } from '../volume/pace.js';
import type { Volume } from '../volume/volume.js';
import type { Tether } from './transfers.js';

export interface OpenStore {
  readonly volume: Volume;
  readonly notices: readonly string[];
  /** Absent if the store is open only for reading. */
  readonly owned?: OwnedVolume;
  readonly tether?: Tether;
  close(): Promise<void>;
}

export interface Opening extends Pick<OpenOptions, 'unlock'> {
  /** The remote to push to. A cache needs one, and asks `accessOfCache` for it if none is given. */
  readonly access?: Access;
  readonly accessOfCache?: () => Access | Promise<Access>;
  readonly cacheBytes?: number;
  /** Give a store whose key is not known a new one. */
  readonly adopt?: boolean;
}

export async function openToChange(path: string, opening: Opening): Promise<OpenStore> {
  const { unlock, adopt } = opening;
  let tether: Tether | undefined;
  const prepare = async (volume: Volume): Promise<void> => {
    const { store, head } = volume;
    const access = opening.access ?? (store.isPartial ? await opening.accessOfCache?.() : undefined);
    if (!access) return;
    const remote = await connect(access);
    remote.warn = (message) => store.warn(message);
    const fetching = store.isPartial ? new Fetching(store, remote, head.blockSize) : undefined;
    tether = {
      access,
      remote,
      cache: fetching && new Cache(volume, access.url, fetching, opening.cacheBytes),
    };
    // The remote may have collected what an old head needs, and the cache never held or has evicted.
    if (tether.cache && isShared(store.path, access.url, head) && !canBeOpened(volume)) {
      await pull(volume, remote, { pace: new Pace(store) });
      tether.cache.afterPull();
    }
  };
  const untie = async (): Promise<void> => {
    await tether?.cache?.stop();
    tether?.remote.close();
  };
  try {
    const owned = await OwnedVolume.open(path, { unlock, adopt, prepare });
    const close = async (): Promise<void> => {
      await tether?.cache?.trim();
      await untie();
      await owned.close();
    };
    return { volume: owned.volume, notices: owned.notices, owned, tether, close };
  } catch (error) {
    await untie();
    throw error;
  }
}

/**
 * A read-only mount takes the lock too where it can, so that nothing is pruned from under it. A Git volume
 * gives it up again, since it has to take pushes meanwhile.
 */
export async function openToShow(store: string, storeAsGiven: string, secrets?: Secrets): Promise<OpenStore> {
  let lock = isAccessible(dirname(store), constants.W_OK) ? WriterLock.take(store) : undefined;
  try {
    const { volume, anchor, notice } = await openToRead(storeAsGiven, { unlock: () => secrets });
    if (volume.isGit) {
      lock?.release();
      lock = undefined;
    }
    const said = anchor ? notice : `there is no anchor for ${store}; it is shown as it is`;
    const notices = said ? [said] : [];
    return { volume, notices, close: () => volume.store.close().finally(() => lock?.release()) };
  } catch (error) {
    lock?.release();
    throw error;
  }
}
