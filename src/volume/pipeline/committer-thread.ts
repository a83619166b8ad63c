/** The committer's thread. It writes each batch to the store through a connection of its own, and signs one head for it. */
import { parentPort, workerData } from 'node:worker_threads';
import { deriveKeys } from '../../encryption/keys.js';
import { decodeHead } from '../../format/head.js';
import { Store } from '../../store/store.js';
import { OwnerKey } from '../../trust/owner-key.js';
import { describeError } from '../../util/errors.js';
import { Volume } from '../volume.js';
import { WriterToken } from '../writer-token.js';
import { commitEntries } from './commit-entries.js';
import type { BatchMessage, Committed, CommitterSettings, Start } from './messages.js';

const { store: access, session, secrets } = workerData as CommitterSettings;
const warnings: string[] = [];
const store = Store.openToCommit(access, (message) => warnings.push(message));
let current: Volume | undefined;

/** Whatever this thread has cached may be stale, since the request thread may have pruned or collected. */
function startFrom(start: Start): Volume {
  const head = decodeHead(start.head);
  const volume = (current ??= new Volume(store, head, {
    session,
    keys: secrets && deriveKeys(secrets, head.volumeId),
  }));
  volume.forgetRecords();
  volume.takeOver(start);
  volume.useKey(OwnerKey.import(start.secretKey));
  volume.index.reload();
  return volume;
}

function commit({ number, entries, start, dedup, indexed }: BatchMessage): Committed {
  const volume = start ? startFrom(start) : (current as Volume);
  const [{ head }, { writtenBytes }] = [volume, store];
  if (entries.length > 0) commitEntries(new WriterToken(volume), [entries], { batch: number });
  if (dedup) store.dedup.write(dedup);
  if (indexed) volume.index.publish();
  return {
    handover: volume.head === head ? undefined : volume.handover,
    wroteDedup: dedup !== undefined,
    walBytes: store.writtenBytes - writtenBytes,
    warnings: warnings.splice(0),
  };
}

parentPort?.on('message', (message: BatchMessage | 'close') => {
  if (message === 'close') return void store.close().then(() => parentPort?.close());
  try {
    parentPort?.postMessage(commit(message));
  } catch (error) {
    // This ends the thread. An error loses its class on the way out, so it is described here.
    throw new Error(describeError(error), { cause: error });
  }
});
