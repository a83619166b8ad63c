import { listsOf, type Head, type SignedHead } from '../format/head.js';
import { RecordReader } from '../store/nodes/record-reader.js';
import type { Store } from '../store/store.js';
import { DamageError, UnableError, unlessDamaged } from '../util/errors.js';
import { percent, type Job } from '../util/job.js';
import { anchorsAt, checkedHead } from '../volume/opening/open.js';
import { KEEP_NOTHING, Receiver } from './receiver.js';
import { findHead, noVolumeAt, type RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';

export interface Repaired {
  readonly healed: number;
  readonly bytes: number;
  /** The number of damaged blocks and nodes that the replica could not supply either. */
  readonly lost: number;
}

function canBeEntered(store: Store, head: Head): boolean {
  const reader = new RecordReader(store.records);
  return listsOf(head).every((list) => !list || reader.tryOpen(list));
}

/** The store's head, unless that is damaged and the replica's can stand in for it. */
function headToMend(store: Store, url: string, theirs: RemoteHead): { signed: SignedHead; head: Head } {
  const anchors = anchorsAt(store.path);
  const ours = unlessDamaged(() => {
    const signed = store.readHead();
    return { signed, head: checkedHead(signed, store.path) };
  });
  if (ours) {
    if (ours.head.volumeId !== theirs.head.volumeId)
      throw new UnableError(`${url} holds another volume than ${store.path}`);
    // The signature does not cover the head's addresses, so they may be damaged in a head that verifies.
    return Buffer.compare(ours.signed.body, theirs.signed.body) === 0 && !canBeEntered(store, ours.head)
      ? theirs
      : ours;
  }
  if (anchors.at(0)?.headHash === theirs.summary.headHash) return theirs;
  throw new DamageError(
    `the head of ${store.path} is damaged, and ${url} has another than its anchor; flexfs clone makes a new store of the replica`,
  );
}

/**
 * Reads a whole store, and replaces damaged rows with the replica's copies. Those are checked against their
 * hashes, so the replica need not be trusted or up to date.
 */
export async function repair(store: Store, remote: Remote, job: Job): Promise<Repaired> {
  const theirs = await findHead(remote);
  if (!theirs) throw noVolumeAt(remote.url);
  const { signed, head } = headToMend(store, remote.url, theirs);
  const receiver = new Receiver({
    store,
    remote,
    job,
    keep: KEEP_NOTHING,
    tags: theirs.tagKey !== 0 && theirs.tagKey === store.blockTags.keyId,
  });
  job.setProgress(() => `Checking and mending: ${percent(receiver.done.blocks, head.nextBlock)}`);
  await receiver.fill(signed);
  const { rows, bytes, lost } = receiver.done;
  // A mount may have made a newer head meanwhile, which must not be replaced.
  const present = unlessDamaged(() => checkedHead(store.readHead(), store.path));
  const isNewHead =
    signed === theirs.signed && lost === 0 && (!present || present.sequence === head.sequence);
  if (isNewHead) store.flush(signed);
  await store.sync();
  return { healed: rows + Number(isNewHead), bytes, lost };
}
