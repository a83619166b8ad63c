/**
 * Finds and creates the cache: the store behind a mount of a URL. The file lives in the state directory with
 * the anchors, and not in a cache directory that may be wiped, because it holds unpushed saves.
 */
import { existsSync } from 'node:fs';
import { toHex } from '../../encoding/bytes.js';
import { removeStoreFile } from '../../store/sqlite/file.js';
import { Store } from '../../store/store.js';
import { readAnchor } from '../../trust/anchor.js';
import { UnableError } from '../../util/errors.js';
import { Job } from '../../util/job.js';
import { prepareStateDirectory, stateFile } from '../../util/state-directory.js';
import { canonicalPath } from '../../util/system.js';
import { createVolume } from '../../volume/opening/create.js';
import { loadVolume } from '../../volume/opening/open.js';
import { keepAside } from '../keep-aside.js';
import { readLinks, writeLinks } from '../link.js';
import { push } from '../push.js';
import type { Remote } from '../remote.js';

/** A URL has one cache for its writer, and one for each read-only mount. */
export function cachePath(url: string, reader?: number): string {
  return canonicalPath(stateFile(reader === undefined ? url : `${url} ${reader}`, 'cache'));
}

async function keepEarlier(url: string, path: string, notify: (message: string) => void): Promise<void> {
  notify(`the cache of an earlier volume at ${url} is now ${await keepAside(path, 'earlier')}`);
}

/**
 * True if the cache exists and belongs to the volume that the URL's anchor names. A cache of any other volume
 * is moved aside.
 */
export async function hasCache(
  url: string,
  path: string,
  notify: (message: string) => void,
): Promise<boolean> {
  if (!existsSync(path)) return false;
  const volumeId = readLinks(path)?.volumeId;
  if (volumeId && volumeId === (readAnchor(url)?.volumeId ?? volumeId)) return true;
  await keepEarlier(url, path, notify);
  return false;
}

/** Makes a new volume at a URL, with a cache and no other store. */
export async function createRemoteVolume(
  remote: Remote,
  how: { blockSize?: number; passphrase?: string; notify: (message: string) => void },
): Promise<void> {
  const { url } = remote;
  if (await remote.state()) throw new UnableError(`${url} already exists; name a new volume`);
  prepareStateDirectory();
  const path = cachePath(url);
  if (existsSync(path)) await keepEarlier(url, path, how.notify);
  await createVolume(path, how.blockSize, how.passphrase);
  const store = await Store.openToWrite(path);
  try {
    const volume = await loadVolume(store);
    await writeLinks(path, { volumeId: toHex(volume.head.volumeId), url, shared: {} });
    store.markAsCache();
    await push(volume, remote, { job: new Job(store), secretKey: readAnchor(path)?.secretKey });
  } catch (error) {
    await store.close();
    removeStoreFile(path);
    throw error;
  } finally {
    await store.close();
  }
}
