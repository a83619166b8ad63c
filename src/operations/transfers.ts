/** The operations that involve a remote: push, pull, repair, and collecting the remote's garbage. */
import { discardedIn, type Head, LEAST_DISCARDED, listsOf } from '../format/head.js';
import { connect } from '../remote/connect.js';
import { makeRoomAt, withAdvice } from '../remote/full.js';
import { isShared, changeShared, nameOf, headOf, sharedWith } from '../remote/link.js';
import type { Outgoing } from '../remote/outgoing.js';
import { OtherKeyError, optionFor, push, type Pushed } from '../remote/push.js';
import { fetchHead } from '../remote/remote-head.js';
import { ConflictError, RemoteFullError, type Access, type Remote, type Traffic } from '../remote/remote.js';
import { mendFromCopies, mendFromReplica, type Mended, type Source } from '../remote/repair.js';
import { repairAdvice } from '../store/faults.js';
import { eraseRemoved, hasUnerasedPurge, type Collected } from '../upkeep/retention/collect.js';
import { DamageError, describeError, isExpected, messageOf } from '../util/errors.js';
import { settingsOf } from '../volume/settings.js';
import { keyNamed, ownerKeyOf, signWith } from '../volume/signing.js';
import type { Upstream } from './assemble.js';
import type { Context, WriteContext } from './context.js';
import { collectKeepingBases } from './merge-bases.js';
import { type Pulled, pull } from './sync/pull.js';

/**
 * Runs `work` with a remote, reusing the upstream's connection if it matches. Adds the network traffic to the
 * result.
 */
async function withRemote<Result>(
  { volume, upstream, remotes }: Context,
  access: Access,
  work: (remote: Remote) => Promise<Result>,
): Promise<Result & Traffic> {
  const isOwn = upstream && JSON.stringify(upstream.access) === JSON.stringify(access);
  const remote = isOwn ? upstream.remote : await connect(access, { warn: volume.store.warn });
  const before = { ...remote.traffic };
  remotes.add(remote);
  try {
    const result = await work(remote);
    const since = (name: keyof Traffic) => remote.traffic[name] - before[name];
    return {
      ...result,
      requests: since('requests'),
      sentBytes: since('sentBytes'),
      receivedBytes: since('receivedBytes'),
    };
  } finally {
    remotes.delete(remote);
    if (!isOwn) remote.close();
  }
}

/** For each connection, what had been removed here when room was last made there. Doing that again would only resend data. */
const madeRoom = new WeakMap<Remote, string>();

export const NO_REMOVALS = '0 0';

/** Changes whenever so much has been removed that a remote could free some room. */
export function removalsOf(head: Head): string {
  return `${head.removals} ${Math.ceil(discardedIn(head) / LEAST_DISCARDED)}`;
}

export function pushTo(context: Context, access: Access, mend = false): Promise<Pushed & Traffic> {
  return withRemote(context, access, (remote) => pushOver(context, remote, { mend }));
}

async function pushOver(
  context: Context,
  remote: Remote,
  { mend = false, outgoing }: { mend?: boolean; outgoing?: Outgoing },
): Promise<Pushed> {
  const { fs, drives, volume, job, upstream } = context;
  drives.commitChanges();
  const behind = fs.saver.catchUp();
  if (behind) await behind;

  const cache = remote.url === upstream?.access.url ? upstream.cache : undefined;
  if (
    volume.head.local &&
    removalsOf(volume.head) !==
      removalsOf(headOf(sharedWith(volume.path, remote.url, volume.head)) ?? volume.head)
  )
    await cache?.kept?.refresh({ withPins: false });
  const unsavedSince = drives.all.map(({ tree, saves }) => (tree.hasChanges ? -Infinity : saves.firstTime));
  const onPushed = outgoing ? undefined : cache?.beforePush(volume.head, Math.min(...unsavedSince));
  const attempt = (afresh = false) =>
    push(volume, remote, { job, secretKey: ownerKeyOf(volume)?.export(), repair: mend, afresh, outgoing });
  const pushed = await attempt()
    .catch(async (error: unknown) => {
      if (!(error instanceof OtherKeyError)) throw error;
      await fs.saver.exclusively((token) => signWith(token, keyNamed(volume, error.publicKey)));
      return attempt();
    })
    .catch(async (error: unknown) => {
      if (
        !(error instanceof RemoteFullError) ||
        removalsOf(volume.head) === (madeRoom.get(remote) ?? NO_REMOVALS)
      )
        throw error;
      await makeRoomAt(remote, volume, { job, saver: fs.saver });
      madeRoom.set(remote, removalsOf(volume.head));
      return attempt(true);
    })
    .catch(async (error: unknown) => {
      throw error instanceof RemoteFullError ? await withAdvice(error, remote, volume) : error;
    });
  onPushed?.();
  // A cached folder may have an old list of ignored names, which the remote has now collected.
  if (cache && pushed.freedBytes > 0) drives.dropCaches();
  return pushed;
}

export interface PullRequest {
  readonly access: Access;
  /** Merge what is not pushed yet. `anyway` is for a command: it also takes back what an append-only server keeps. */
  readonly merges?: boolean | 'anyway';
  /** Then push, if there is anything to push. */
  readonly pushes?: boolean;
}

async function take(context: WriteContext, remote: Remote, merges: boolean | 'anyway'): Promise<Pulled> {
  const { drives, volume, job, upstream } = context;
  drives.commitChanges();
  const { purged } = settingsOf(volume);
  const pulled = await pull(context, remote, merges);
  if (!drives.hasUnsaved) upstream?.cache?.afterPull(volume.head);
  if (settingsOf(volume).purged !== purged) await drives.forgetVersions();
  await volume.index.catchUp(job);
  // A cache erases by letting go of all its rows, and a merge that has to be made again would need some of those.
  const mustWait = upstream?.cache && (volume.head.waits ?? !isShared(volume.path, remote.url, volume.head));
  if (hasUnerasedPurge(volume) && !mustWait) {
    drives.dropUnlinked();
    if (upstream?.cache) await eraseCache(context, upstream);
    else
      await collectKeepingBases(context, () => [
        ...drives.heldLists(),
        ...(pulled.outgoing ? listsOf(pulled.outgoing.head) : []),
      ]);
  }
  return pulled;
}

export function pullFrom(
  context: Omit<WriteContext, 'token'>,
  { access, merges = false, pushes }: PullRequest,
): Promise<Omit<Pulled, 'outgoing'> & { pushed?: Pushed } & Traffic> {
  const { fs, volume } = context;
  return withRemote(context, access, async (remote) => {
    const { outgoing, ...pulled } = await fs.saver.exclusively((token) =>
      take({ ...context, token }, remote, merges),
    );
    context.releaseEdits?.();
    // A head that waits for an open file is private. What is saved on top of it goes with the next merge.
    if (!pushes || (!outgoing && (volume.head.waits || isShared(volume.path, remote.url, volume.head))))
      return pulled;
    const pushed = await pushOver(context, remote, { outgoing });
    if (outgoing)
      await changeShared(volume.path, remote.url, volume.head, { settled: nameOf(outgoing.settles) });
    return { ...pulled, pushed };
  });
}

/** Mends the rows of a mounted store, from their second copies and from a replica if one is given. */
export async function repairMounted(
  context: WriteContext,
  access: Access | undefined,
): Promise<Mended & Partial<Traffic>> {
  const { volume, job } = context;
  const { store } = volume;
  job.setProgress(() => "Checking the database's structure");
  const fault = (await store.structuralFault()) ?? store.faults.all.at(0);
  if (fault) {
    throw new DamageError(
      `${store.path} has to be rebuilt, which cannot be done while it is mounted (${fault}); unmount it, and ${repairAdvice(store.path)}`,
    );
  }
  const mend = async (source?: Source): Promise<Mended> => {
    volume.endRecord();
    store.flush();
    store.writeRescued();
    const ours = await mendFromCopies(store, source, job);
    const theirs = source ? await mendFromReplica(store, source, job) : { healed: 0, bytes: 0 };
    await store.sync();
    return { healed: ours.healed + theirs.healed, bytes: ours.bytes + theirs.bytes };
  };
  const fromRemote = async (remote: Remote) => mend({ remote, theirs: await fetchHead(remote) });
  return (access ? withRemote(context, access, fromRemote) : mend()).finally(() => volume.forgetRecords());
}

/** The final push when a mount ends. Returns a notice if some saves remain unpushed. */
export async function lastPush(
  context: Context,
  access: Access,
  how: { mayPush: boolean; push: () => Promise<unknown> },
): Promise<string | undefined> {
  let reason = '';
  try {
    if (how.mayPush) return void (await how.push());
  } catch (error) {
    if (error instanceof ConflictError) return error.message;
    if (!isExpected(error)) context.volume.store.warn(`cannot push: ${describeError(error)}`);
    reason = ` (${messageOf(error)})`;
  }
  const command = `flexfs push ${access.url}${optionFor(context.volume.store)}`;
  return `the latest saves are kept here but not pushed${reason}; ${command} sends them`;
}

/** Empties a cache of all that its remote has, and erases its files. False if a reader was in the way. */
async function eraseCache(
  { volume, drives, token, job }: WriteContext,
  { remote, cache }: Upstream,
): Promise<boolean> {
  // Until the remote has collected its garbage, what was purged can come back with the rows that are fetched beside others.
  const collected = (await remote.state())?.collected ?? 0;
  await cache?.empty(job, { evictsPins: true });
  drives.dropCaches();
  return eraseRemoved(token, job, Math.min(collected, volume.head.removals));
}

/**
 * `gc` for a cache: pushes, has the remote collect its garbage, and empties and erases the cache. A `quick` one only empties
 * the cache, unless there has been a purge.
 */
export async function collectCached(
  context: WriteContext,
  upstream: Upstream,
  quick: boolean,
): Promise<Collected> {
  const { volume, job } = context;
  const { access, remote, cache } = upstream;
  if (quick && !hasUnerasedPurge(volume)) {
    const before = volume.store.space.storeBytes;
    await volume.whileDeleting(() => cache?.empty(job));
    const { storeBytes } = volume.store.space;
    return { freedBytes: Math.max(0, before - storeBytes), storeBytes };
  }
  const { freedBytes } = await pushTo(context, access);
  const collected = await remote.collect(job, { erases: true });
  const erased = (await eraseCache(context, upstream)) && collected.erased;
  return { ...collected, freedBytes: freedBytes + collected.freedBytes, erased };
}
