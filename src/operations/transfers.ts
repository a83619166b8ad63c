/** The operations that involve a remote: push, pull, repair, and collecting the remote's garbage. */
import { connect } from '../remote/connect.js';
import { pull, type Pulled } from '../remote/pull.js';
import { OtherKeyError, optionFor, push, type Pushed } from '../remote/push.js';
import { fetchHead } from '../remote/remote-head.js';
import { ConflictError, type Access, type Remote, type Traffic } from '../remote/remote.js';
import { mendFromCopies, mendFromReplica, type Mended, type Source } from '../remote/repair.js';
import { repairAdvice } from '../store/faults.js';
import { DamageError, describeError, isExpected, messageOf } from '../util/errors.js';
import { isAligned, realign } from '../volume/ignoring/align.js';
import { keyNamed, ownerKeyOf, signWith } from '../volume/opening/signing.js';
import { eraseRemoved, type Collected } from '../volume/retention/collect.js';
import { indexAll } from '../volume/search/steps.js';
import type { Upstream } from './assemble.js';
import type { Context } from './context.js';

/**
 * Runs `work` with a remote, reusing the upstream's connection if it matches. Adds the network traffic to the
 * result.
 */
async function withRemote<Result>(
  { volume, upstream }: Context,
  access: Access,
  work: (remote: Remote) => Promise<Result>,
): Promise<Result & Traffic> {
  const isOwn = upstream && JSON.stringify(upstream.access) === JSON.stringify(access);
  const remote = isOwn ? upstream.remote : await connect(access, { warn: volume.store.warn });
  const before = { ...remote.traffic };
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
    if (!isOwn) remote.close();
  }
}

export function pushTo(context: Context, access: Access, mend = false): Promise<Pushed & Traffic> {
  const { fs, volume, job, upstream } = context;
  return withRemote(context, access, async (remote) => {
    fs.commitChanges();
    const behind = fs.saver.catchUp();
    if (behind) await behind;

    const cache = access.url === upstream?.access.url ? upstream.cache : undefined;
    const onPushed = cache?.beforePush(volume.head, fs.tree.hasChanges ? -Infinity : fs.saves.firstTime);
    const attempt = () =>
      push(volume, remote, { job, secretKey: ownerKeyOf(volume)?.export(), repair: mend });
    const pushed = await attempt().catch(async (error: unknown) => {
      if (!(error instanceof OtherKeyError)) throw error;
      await fs.saver.exclusively(() => signWith(volume, keyNamed(volume, error.publicKey)));
      return attempt();
    });
    onPushed?.();
    // A cached folder may have an old list of ignored names, which the remote has now collected.
    if (cache && pushed.freedBytes > 0) fs.tree.dropCache();
    return pushed;
  });
}

export function pullFrom(context: Context, access: Access): Promise<Pulled & Traffic> {
  const { fs, volume, job, upstream } = context;
  return withRemote(context, access, async (remote) => {
    fs.commitChanges();
    const pulled = await pull(volume, remote, {
      job,
      isBusy: () => fs.hasUnsaved,
      show: (move) =>
        fs.replaceTree(() => {
          move();
          if (fs.kernel.isAttached && !fs.isReadOnly && !isAligned(volume)) realign(volume);
        }),
    });
    upstream?.cache?.afterPull(volume.head);
    await indexAll(volume, job);
    return pulled;
  });
}

/** Mends the rows of a mounted store, from their second copies and from a replica if one is given. */
export async function repairMounted(
  context: Context,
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
  { access }: Upstream,
  mayPush: boolean,
): Promise<string | undefined> {
  let reason = '';
  try {
    if (mayPush) return void (await pushTo(context, access));
  } catch (error) {
    if (error instanceof ConflictError) return error.message;
    if (!isExpected(error)) context.volume.store.warn(`cannot push: ${describeError(error)}`);
    reason = ` (${messageOf(error)})`;
  }
  const command = `flexfs push ${access.url}${optionFor(context.volume.store)}`;
  return `the latest saves are kept here but not pushed${reason}; ${command} sends them`;
}

/** `gc` for a cache, which has little garbage of its own: pushes, and then collects the remote's garbage. After a prune or purge it also empties and erases the cache. */
export async function collectRemote(
  context: Context,
  { access, remote, cache }: Upstream,
): Promise<Collected> {
  const { volume, job } = context;
  const { removals } = volume.head;
  const { freedBytes } = await pushTo(context, access);
  const collected = await remote.collect(job);
  let erased = volume.store.counters.get('erased') === removals;
  if (!erased) {
    await cache?.empty(job);
    erased = await eraseRemoved(volume, job, removals);
  }
  return { ...collected, freedBytes: freedBytes + collected.freedBytes, erased };
}
