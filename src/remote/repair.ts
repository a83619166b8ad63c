/** Mends the rows of a store where they are. That is safe only if the store has no structural fault. */
import { decodeHead } from '../format/head.js';
import { compareCopies } from '../store/compare-copies.js';
import { bytesIn } from '../store/rows.js';
import type { Store } from '../store/store.js';
import { DamageError, UnableError, unlessDamaged } from '../util/errors.js';
import { percent, type Job } from '../util/job.js';
import { bestHead, type FoundHead } from '../volume/opening/heads.js';
import { anchorsAt } from '../volume/opening/open.js';
import { KEEP_NOTHING, Receiver } from './receiver.js';
import type { RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';

/** A replica that has answered with its head. */
export interface Source {
  readonly remote: Remote;
  readonly theirs: RemoteHead;
}

export interface Mended {
  readonly healed: number;
  readonly bytes: number;
}

/** The head to repair a store by. The replica's stands in only if it is the one that the anchor saw. */
function headToMend(store: Store, source: Source | undefined): FoundHead {
  const { path } = store;
  const isAnchored = source && anchorsAt(path).at(0)?.headHash === source.theirs.summary.headHash;
  const found = unlessDamaged(() => bestHead(store, isAnchored ? source.theirs.signed : undefined));
  if (!found) {
    throw new DamageError(
      source
        ? `the head of ${path} is damaged, and ${source.remote.url} has another than its anchor; flexfs clone makes a new store of the replica`
        : `no copy of the head of ${path} is left, so none of it can be read; flexfs repair --from URL takes the head of a replica`,
    );
  }
  if (source && found.head.volumeId !== source.theirs.head.volumeId)
    throw new UnableError(`${source.remote.url} holds another volume than ${path}`);
  return found;
}

/** Like `headToMend`, but a sound head that is older than the anchor gives way too. Use it only if the old file is kept. */
export function headToRebuild(store: Store, source: Source | undefined): FoundHead {
  const found = headToMend(store, source);
  const anchor = anchorsAt(store.path).at(0);
  const isBehind =
    source && anchor?.headHash === source.theirs.summary.headHash && found.head.sequence < anchor.sequence;
  return isBehind ? { ...source.theirs, fault: 'the head is older than its anchor' } : found;
}

/** Writes the second copies over the records that differ from them, and replaces a damaged head. */
export async function mendFromCopies(store: Store, source: Source | undefined, job: Job): Promise<Mended> {
  const done = { healed: 0, bytes: 0 };
  job.setProgress(() => 'Comparing the records with their second copies');
  for (const rows of compareCopies(store)) {
    store.putRows(rows);
    done.healed += rows.length;
    done.bytes += bytesIn(rows);
    if (job.shouldYield) await job.yield();
  }
  const { signed, fault } = headToMend(store, source);
  if (fault) store.flush(signed);
  return { ...done, healed: done.healed + Number(fault !== undefined) };
}

/**
 * Reads a whole store, and replaces damaged rows with the replica's. Those are checked against their hashes, so the
 * replica need not be trusted or up to date.
 */
export async function mendFromReplica(store: Store, { remote, theirs }: Source, job: Job): Promise<Mended> {
  const signed = store.head.read();
  const tags = theirs.tagKey !== 0 && theirs.tagKey === store.blockTags.keyId;
  const receiver = new Receiver({ store, remote, job, keep: KEEP_NOTHING, tags });
  const { nextBlock } = decodeHead(signed);
  job.setProgress(() => `Checking and mending: ${percent(receiver.done.blocks, nextBlock)}`);
  await receiver.fill(signed);
  return { healed: receiver.done.rows, bytes: receiver.done.bytes };
}
