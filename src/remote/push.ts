import { hostname } from 'node:os';
import { toHex } from '../encoding/bytes.js';
import { sha256Hex } from '../encoding/sha256.js';
import { shellWords } from '../encoding/shell.js';
import type { Link } from '../flexlist/node.js';
import { decodeHead, hasDiscardedMuch, type Head, isEncrypted, type SignedHead } from '../format/head.js';
import { Losses, overlap, without } from '../format/losses.js';
import { RecordReader } from '../store/nodes/record-reader.js';
import { idLimitsOf, isAbove, lowerLimits } from '../store/rows.js';
import type { Store } from '../store/store.js';
import { readAnchor } from '../trust/anchor.js';
import { UntrustedError } from '../trust/judge.js';
import { knownSecret } from '../trust/keys.js';
import { tagKeyOf } from '../upkeep/checks/tagging.js';
import { DamageError, messageOf, UnableError } from '../util/errors.js';
import { type Job, percent } from '../util/job.js';
import { fileIdentity } from '../util/system.js';
import { settingsOf } from '../volume/settings.js';
import type { Volume } from '../volume/volume.js';
import { keepKey, lacksKey } from './key-advice.js';
import {
  changeShared,
  descendsFrom,
  isShared,
  isUnerasedAt,
  noteShared,
  sameBelow,
  settleAttempt,
  sharedHead,
  sharedWith,
} from './link.js';
import { needs, type Replaced } from './needs.js';
import { anchorRemote, findHead, judgeHead, noVolumeAt, type RemoteHead } from './remote-head.js';
import { CollectedError, ConflictError, DivergedError, type Remote } from './remote.js';
import { damagedHere, Sender } from './sender.js';
import { type Outgoing, outgoingOf } from './outgoing.js';

/** How often a remote may ask for missing rows. Each round can uncover one more level of a tree's pieces. */
const MAX_ROUNDS = 256;

/** How often a push starts, if garbage collections keep changing the remote under it. */
const MAX_ATTEMPTS = 3;

export interface PushOptions {
  readonly job: Job;
  /** The owner's key, from which the key for block tags is derived. */
  readonly secretKey?: string;
  /** Check everything that the remote holds, and resend what is missing or damaged. */
  readonly repair?: boolean;
  /** Do not resume an interrupted push. */
  readonly afresh?: boolean;
  /** What to push in place of the present head. */
  readonly outgoing?: Outgoing;
}

export interface Pushed {
  readonly version: number;
  readonly root: string;
  /** How many versions have been made since the remote's head. */
  readonly versions: number;
  readonly changed: boolean;
  readonly rows: number;
  readonly bytes: number;
  readonly healed: number;
  readonly freedBytes: number;
}

/**
 * The `-C STORE` option for a command that a message suggests. Empty for a cache, which its URL identifies.
 */
export function optionFor({ mode, path }: Store): string {
  return mode.isNamedByUser ? ` -C ${path}` : '';
}

export function divergedError(store: Store, url: string): ConflictError {
  const how = `flexfs pull ${url} --merge${optionFor(store)}`;
  return new DivergedError(
    `another writer has changed ${url}, and so have you. Nothing is lost: ${how} joins the two`,
  );
}

/** Tells a remote which store is pushing. */
export function writerName({ path }: Store): string {
  return sha256Hex(`${hostname()} ${path} ${fileIdentity(path)}`).slice(0, 12);
}

/**
 * The store's head is signed by another key than the remote's, and a remote accepts only one key. That key is
 * on this machine, so the caller can sign the head with it and push again.
 */
export class OtherKeyError extends ConflictError {
  constructor(readonly publicKey: string) {
    super('the remote takes another key than the one that signed the store last; push again');
  }
}

/** Throws unless `head` and the remote's head belong to the same volume and have the same key. */
export function checkSameVolume(store: Store, head: Head, url: string, theirs: Head): void {
  if (theirs.volumeId !== head.volumeId)
    throw new UnableError(`${url} holds another volume than ${store.path}; name another URL`);
  if (theirs.publicKey !== head.publicKey) {
    const hasKey = knownSecret({ volumeId: toHex(theirs.volumeId), publicKey: toHex(theirs.publicKey) });
    const advice = hasKey ? `run flexfs pull ${url} --merge${optionFor(store)}` : lacksKey(url, store.path);
    throw new ConflictError(`${store.path} is signed by another key than ${url}. Nothing is lost: ${advice}`);
  }
}

/** Throws if a push would remove versions from a remote only because they are lost here. */
function refuseToSpreadLoss(store: Store, head: Head, url: string, theirs: Head): void {
  const lostHere = overlap(Losses.of(head).ranges.versions, [0, theirs.nextVersion - 1]);
  if (without(lostHere, Losses.of(theirs).ranges.versions).length === 0) return;
  throw new DamageError(
    `${url} may hold versions that are lost here; flexfs ${shellWords(['repair', store.path, '--from', url])} brings them back, and flexfs push --repair goes on without them`,
  );
}

/**
 * Returns the remote's head for the push to build on, or undefined if the remote has no volume yet. Throws if
 * `head` does not descend from it.
 */
async function baseFor(
  store: Store,
  head: Head,
  remote: Remote,
  repair: boolean,
): Promise<RemoteHead | undefined> {
  const { url } = remote;
  const anchor = readAnchor(url);
  const isChecked = !repair && anchor?.volumeId === toHex(head.volumeId);
  const base = await findHead(remote, anchor);
  if (!base && isChecked) throw noVolumeAt(url);
  if (!base) return undefined;
  try {
    if (isChecked) judgeHead(url, base);
  } catch (error) {
    if (!(error instanceof UntrustedError)) throw error;
    throw new DamageError(`${url} ${error.reason}; flexfs push --repair sends what it has lost`);
  }
  const { volumeId, publicKey } = base.summary;
  if (volumeId === toHex(head.volumeId) && publicKey !== toHex(head.publicKey) && knownSecret(base.summary))
    throw new OtherKeyError(publicKey);
  checkSameVolume(store, head, url, base.head);
  await settleAttempt(store, url, head, base.head);
  // Our state of a file whose change waits must not reach the other machines, where it would undo that change.
  if (head.waits && sharedWith(store.path, url, head)?.isSource) throw divergedError(store, url);
  if (descendsFrom(store, head, url, base.head)) {
    if (!repair) refuseToSpreadLoss(store, head, url, base.head);
    return base;
  }
  if (!isShared(store.path, url, head)) throw divergedError(store, url);
  throw new ConflictError(
    `another writer has changed ${url}, and you have nothing new; flexfs pull fetches that`,
  );
}

/** The most records of a remote's head that are fetched to find out what it has, where ids have changed. */
const COMPARED_RECORDS = 8192;

/** Present if the remote may have other rows than the store under some ids, because a merge has renumbered them since. */
async function replacedAt(
  store: Store,
  remote: Remote,
  head: Head,
  base: Head,
): Promise<Replaced | undefined> {
  const shared = sharedWith(store.path, remote.url, head);
  const from = sameBelow(shared);
  const isIntact = (head.renumberings ?? 0) === (base.renumberings ?? 0);
  if (isIntact || !isAbove(idLimitsOf(base), from)) return undefined;
  const count = Math.min(COMPARED_RECORDS, base.nextRecord - from.records);
  const rows = await remote.read(
    'records',
    Array.from({ length: count }, (_, index) => base.nextRecord - count + index),
  );
  const theirs = new Map(rows.map(({ id, data }) => [id, data]));
  return {
    from,
    reader: new RecordReader({
      get: (id) => (id < from.records ? store.records.getLocal(id) : theirs.get(id)),
    }),
  };
}

/** Sends the rows of a head that builds on the remote's `base`, and publishes it. */
export async function send(
  store: Store,
  remote: Remote,
  heads: { signed: SignedHead; base?: RemoteHead; noted?: Promise<void> },
  options: PushOptions,
) {
  const { job, secretKey, repair = false, afresh = false } = options;
  const { signed, base } = heads;
  // A freshly decoded head has no cached nodes, so the walk reads from disk exactly what will be sent.
  const head = decodeHead(signed);
  const tagKey = secretKey ? tagKeyOf({ secretKey, volumeId: toHex(head.volumeId) }) : undefined;
  const replaced = base && store.mode.hasFile ? await replacedAt(store, remote, head, base.head) : undefined;
  const removes = base !== undefined && head.removals > base.head.removals;
  const upload = await remote.upload({
    base,
    writer: writerName(store),
    afresh: afresh || replaced !== undefined,
    replacesFrom: replaced?.from,
    removes,
    tagKey: tagKey?.id ?? store.blockTags.keyId,
  });
  const limits = replaced ? lowerLimits(replaced.from, idLimitsOf(base?.head)) : idLimitsOf(base?.head);
  // A bucket checks nothing, and a replica there keeps the rows that were replaced until it collects them.
  const sendsAll =
    !remote.prove &&
    Boolean(head.renumberings) &&
    !store.mode.fetchesOnDemand &&
    !sharedWith(store.path, remote.url, head)?.isSource;
  const losses = Losses.of(head);
  const sender = new Sender({ store, remote, upload, job, limits, tagKey, repair, losses, sendsAll });
  const reader = new RecordReader({ get: (id) => store.records.getLocal(id) });
  // Only the head's own nodes are rescued. Those of the base may be gone because they were collected.
  const canOpen = (link: Link) =>
    reader.tryOpen(link) ?? (store.rescuer?.record(link) && reader.tryOpen(link));
  const skipsBase = !repair && base && !losses.hasShrunkSince(Losses.of(base.head));
  const total = head.nextBlock - (repair ? 1 : limits.blocks);
  job.setProgress(() => `Pushing: ${percent(Math.min(total, sender.done.blocks), total)}`);
  try {
    for (const need of needs(reader, head, skipsBase ? base.head : undefined, replaced)) {
      const { link, leaf } = need;
      const [table, id] = leaf ? (['blocks', leaf.block.id] as const) : (['records', link.record] as const);
      // A row that a cache lacks was evicted or never fetched, so the remote has it.
      if (store.mode.fetchesOnDemand && id < limits[table] && !store[table].has(id)) continue;
      if (!canOpen(link)) {
        if (losses.has('records', link.record)) continue;
        throw damagedHere(store, `record ${link.record}`);
      }
      if (sender.add(need)) await sender.flush();
      if (job.shouldYield) await job.yield();
    }
    await sender.flush();
    await heads.noted;
    job.setProgress(() => 'Pushing: the remote is checking');
    for (let [round, asked] = [0, '']; ; round++) {
      await sender.window.drain();
      const missing = await upload.publish(signed);
      if (!missing) return sender.done;
      if (round === MAX_ROUNDS || asked === (asked = JSON.stringify(missing))) {
        throw new DamageError(
          `${remote.url} lacks rows that it has been sent; flexfs push --repair checks all of it`,
        );
      }
      await sender.resend(missing);
    }
  } finally {
    await sender.window.waitForAll();
  }
}

/**
 * Collects the remote's garbage. A failure is only a warning: the push has succeeded, and the next one
 * retries.
 */
async function collectAt(remote: Remote, job: Job): Promise<number> {
  try {
    return (await remote.collect(job, { erases: false })).freedBytes;
  } catch (error) {
    remote.warn(`the remote has not yet removed what was pruned or replaced: ${messageOf(error)}`);
    return 0;
  }
}

/** Has the remote erase what was purged, and throws unless it says that it has. */
async function eraseAt(remote: Remote, job: Job): Promise<number> {
  let reason = 'something is reading its store';
  try {
    const { freedBytes, erased } = await remote.collect(job, { erases: true });
    if (erased !== false) return freedBytes;
  } catch (error) {
    reason = messageOf(error);
  }
  throw new UnableError(
    `${remote.url} has the purge, but has not erased what was purged (${reason}); push again`,
  );
}

/**
 * Brings a remote up to the volume's head. The remote stays consistent throughout, and an interrupted push
 * resumes where it stopped.
 */
export async function push(
  volume: Volume,
  remote: Remote,
  options: PushOptions,
  attempt = 1,
): Promise<Pushed> {
  const [{ store }, { url }] = [volume, remote];
  const { job, secretKey, repair = false } = options;
  const { head, summary, signed, treeOf } = options.outgoing ?? outgoingOf(volume, secretKey);
  const shared = sharedHead(head, treeOf);
  // Sync first. If a power cut lost a head that had been pushed, it would look like another writer's.
  await store.sync();
  const base = await baseFor(store, head, remote, repair);
  const changed = base?.summary.headHash !== summary.headHash;
  let done = { rows: 0, bytes: 0, healed: 0 };
  try {
    const noted = changed && base ? changeShared(store.path, url, head, { next: shared }) : undefined;
    noted?.catch(() => {});
    if (changed || repair) done = await send(store, remote, { signed, base, noted }, options);
  } catch (error) {
    if (error instanceof CollectedError && attempt < MAX_ATTEMPTS)
      return push(volume, remote, options, attempt + 1);
    if (!(error instanceof ConflictError)) throw error;
    const now = await findHead(remote);
    throw now && !descendsFrom(store, head, url, now.head) ? divergedError(store, url) : error;
  }
  await anchorRemote(url, summary, { secretKey, force: repair });
  // The remote's own count of its collections is not signed, and a bucket's rises before its old objects are deleted.
  // A remote with no head may hold what an interrupted push sent before the purge.
  const erasedUpTo = base ? Math.min(base.head.removals, base.collected) : 0;
  const isUnerased = (settingsOf({ head }).purged ?? 0) > erasedUpTo || isUnerasedAt(store.path, url, head);
  const { isAppendOnly } = remote;
  await noteShared(store.path, url, head, shared, { isAppendOnly, isUnerased });
  if (!base && !repair && secretKey && !isEncrypted(head)) remote.warn(keepKey(url));
  job.setProgress(() => 'Pushing: the remote is collecting its garbage');
  const hasGarbage = base && (head.removals > base.collected || hasDiscardedMuch(head, base.head));
  const freedBytes = isUnerased ? await eraseAt(remote, job) : hasGarbage ? await collectAt(remote, job) : 0;
  if (isUnerased) await noteShared(store.path, url, head, shared, { isAppendOnly, isUnerased: false });
  const versions = Math.max(0, head.nextVersion - (base?.head.nextVersion ?? 0));
  const { rows, bytes, healed } = done;
  return {
    version: summary.version,
    root: summary.root,
    versions,
    changed,
    rows,
    bytes,
    healed: repair ? healed : 0,
    freedBytes,
  };
}
