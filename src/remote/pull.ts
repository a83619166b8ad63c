/** Gets a remote's new rows into a store, and checks its head. */
import { decryptHead } from '../format/head.js';
import { type IdLimits, idLimitsOf, lowerLimits } from '../store/rows.js';
import type { Store } from '../store/store.js';
import type { Anchor } from '../trust/anchor.js';
import { judge } from '../trust/judge.js';
import { DamageError } from '../util/errors.js';
import { percent, type Job } from '../util/job.js';
import { canBeOpened } from '../volume/opening/heads.js';
import { anchorsAt, candidateOf } from '../volume/opening/open.js';
import type { Volume } from '../volume/volume.js';
import type { WriterToken } from '../volume/writer-token.js';
import { descendsFrom, noteShared, sharedHead } from './link.js';
import { type HeldLists, makeWay } from './make-way.js';
import { checkSameVolume } from './push.js';
import { KEEP_NOTHING, Receiver } from './receiver.js';
import { anchorRemote, fetchHead, findHead, judgeHead, type RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';
import { openView } from './view.js';

/** A cache fetches this many of the newest records at once. Reading the new head would ask for them one by one. */
const PREFETCHED_RECORDS = 4096;

/** Fetches the rows that the remote's head needs and the store lacks. Those below `keep` are the same in both. Without it, the store has no head yet. */
export async function fetchAll(
  store: Store,
  remote: Remote,
  theirs: RemoteHead,
  how: { job: Job; volume: Volume; keep?: IdLimits },
) {
  const { job, volume, keep = KEEP_NOTHING } = how;
  const base = how.keep && store.head.read();
  if (store.blockTags.keyId === 0 && theirs.tagKey !== 0)
    store.transact(0, () => store.blockTags.restart(theirs.tagKey));
  const tags = theirs.tagKey !== 0 && store.blockTags.keyId === theirs.tagKey;
  const blocks = volume.encryption.isReadable ? volume.files.blocks : undefined;
  const receiver = new Receiver({ store, remote, job, keep, tags, blocks });
  const total = theirs.head.nextBlock - keep.blocks;
  job.setProgress(() => `Fetching: ${percent(Math.min(total, receiver.done.blocks), total)}`);
  await receiver.prefetchRecords(keep.records, theirs.head.nextRecord);
  await receiver.fill(theirs.signed, base);
  if (receiver.done.lost > 0) {
    throw new DamageError(
      `${remote.url} has lost or altered ${receiver.done.lost} of its blocks and records; flexfs push --repair, from a sound copy, mends it`,
    );
  }
  return receiver.done;
}

export interface FetchOptions {
  readonly job: Job;
  /** The id limits of the head that both have had. */
  readonly from: IdLimits;
  /** What the remote's head must agree with, besides the URL's anchor. */
  readonly anchors: readonly Anchor[];
  readonly held?: HeldLists;
}

/** Makes the remote's head readable beside the store's own, and resolves to a draft at it. A cache fetches most rows only on demand. */
export async function fetchBeside(
  token: WriterToken,
  remote: Remote,
  theirs: RemoteHead,
  options: FetchOptions,
) {
  const { volume } = token;
  const { store } = volume;
  const { job, from, anchors } = options;
  const to = idLimitsOf(theirs.head);
  await makeWay(token, remote.url, { from, to }, options);
  let done = { rows: 0, bytes: 0 };
  if (store.source) {
    const count = Math.min(PREFETCHED_RECORDS, to.records - from.records);
    await store.source.fetch(
      'records',
      Array.from({ length: count }, (_, index) => to.records - count + index),
    );
  } else {
    done = await fetchAll(store, remote, theirs, { job, volume, keep: from }).catch(
      async (error: unknown) => {
        // A remote whose history has gone another way has other rows under the ids that should be shared. Opening it says so.
        if (error instanceof DamageError)
          await (
            await openView(remote, {}, { ...theirs, anchors: [...anchors, ...theirs.anchors] })
          ).volume.close();
        throw error;
      },
    );
    volume.forgetRecords();
  }
  const draft = volume.draftAt(decryptHead(theirs.head, volume.encryption.head));
  if (!canBeOpened(draft))
    throw new DamageError(
      `the newest version in ${remote.url} is damaged; flexfs push --repair, from a sound copy, mends it`,
    );
  const { version, versionStamp } = draft.summary;
  const summary = { ...theirs.summary, version, versionStamp };
  judge({ ...candidateOf(draft, summary), path: remote.url, hasBypassed: undefined }, [
    ...anchors,
    ...theirs.anchors,
  ]);
  return { draft, summary, rows: done.rows, bytes: done.bytes };
}

/** Moves a cache that has nothing to push to the remote's head, and reads nothing of its present one. */
export async function followBlindly(token: WriterToken, remote: Remote, job: Job): Promise<void> {
  const [{ volume }, { url }] = [token, remote];
  const { store, head } = volume;
  const theirs = await fetchHead(remote);
  judgeHead(url, theirs);
  checkSameVolume(store, head, url, theirs.head);
  if (descendsFrom(store, head, url, theirs.head)) return;
  const from = lowerLimits(idLimitsOf(head), idLimitsOf(theirs.head));
  const { summary } = await fetchBeside(token, remote, theirs, { job, from, anchors: anchorsAt(store.path) });
  token.follow(theirs.signed);
  await store.sync();
  await anchorRemote(url, summary);
  await noteShared(store.path, url, theirs.head, sharedHead(theirs.head), {
    isAppendOnly: remote.isAppendOnly,
    isSource: true,
  });
}

/** True if the remote has a head of the volume's owner that the store lacks. */
export async function hasMovedOn(remote: Remote, { store, head }: Volume): Promise<boolean> {
  const theirs = (await findHead(remote))?.head;
  const isOwners = theirs?.volumeId === head.volumeId && theirs.publicKey === head.publicKey;
  return isOwners && !descendsFrom(store, head, remote.url, theirs);
}
