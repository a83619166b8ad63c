import { existsSync } from 'node:fs';
import { toHex } from '../encoding/bytes.js';
import type { Keys } from '../encryption/keys.js';
import { checkFreePath, createStoreFile, moveStoreFile, removeStoreFile } from '../store/sqlite/file.js';
import { Store } from '../store/store.js';
import { setAnchorAside, writeAnchor } from '../trust/anchor.js';
import { UnableError } from '../util/errors.js';
import { Job } from '../util/job.js';
import { ownerKeyOf } from '../volume/signing.js';
import { Volume } from '../volume/volume.js';
import { forgetLinks, noteShared, readLinks, sharedHead } from './link.js';
import { fetchAll } from './pull.js';
import { anchorRemote, type RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';
import type { RemoteView } from './view.js';
import { newWriterId } from '../volume/inode-numbers.js';

export interface CloneOptions {
  /** Fetch no rows: the store is to be a cache. */
  readonly partial?: boolean;
  readonly onJob?: (job: Job) => void;
}

async function fill(
  path: string,
  remote: Remote,
  theirs: RemoteHead,
  keys: Keys | undefined,
  options: CloneOptions,
) {
  const store = await Store.openToWrite(path, { checkpointsInBackground: !options.partial });
  try {
    const job = new Job(store);
    let done = { rows: 0, bytes: 0 };
    if (options.partial) {
      store.markAsCache();
    } else {
      const volume = new Volume(store, theirs.head, { keys });
      options.onJob?.(job);
      done = await fetchAll(store, remote, theirs, { job, volume });
      await volume.index.catchUp(job);
    }
    store.flush(theirs.signed);
    await store.finish();
    return done;
  } finally {
    await store.close();
  }
}

/**
 * Creates a store from a remote's head. The store is built as `PATH.part` and then renamed, so an interrupted
 * clone can resume.
 */
export async function clone(
  view: RemoteView,
  path: string,
  options: CloneOptions = {},
): Promise<{ rows: number; bytes: number }> {
  const { remote, theirs, volume } = view;
  const { summary } = volume;
  const { keys } = volume.encryption;
  checkFreePath(path);
  const unfinished = `${path}.part`;
  if (existsSync(unfinished)) {
    const volumeId = readLinks(unfinished)?.volumeId;
    if (!volumeId) throw new UnableError(`${unfinished} is in the way; move it, or name another store`);
    if (volumeId !== toHex(theirs.head.volumeId)) removeStoreFile(unfinished);
  }
  const shared = sharedHead(theirs.head, (version) => volume.versions.rootOf(version));
  await noteShared(unfinished, remote.url, theirs.head, shared, {});
  if (!existsSync(unfinished)) await createStoreFile(unfinished, () => Promise.resolve());
  const { rows, bytes } = await fill(unfinished, remote, theirs, keys, options);

  const secretKey = ownerKeyOf(volume)?.export() ?? '';
  await anchorRemote(remote.url, summary, { secretKey });
  setAnchorAside(path);
  await writeAnchor({ ...summary, path, secretKey, writesAs: newWriterId(theirs.head) });
  forgetLinks(path);
  await noteShared(path, remote.url, theirs.head, shared, { isAppendOnly: remote.isAppendOnly });
  moveStoreFile(unfinished, path);
  forgetLinks(unfinished);
  return { rows, bytes };
}
