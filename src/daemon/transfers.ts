/** Pushes and pulls of a volume that has a filesystem over it. */
import type { FileSystem } from '../fs/filesystem.js';
import type { Cache } from '../remote/cache/cache.js';
import { connect } from '../remote/connect.js';
import { pull, type Pulled } from '../remote/pull.js';
import { OtherKeyError, push, type Pushed } from '../remote/push.js';
import type { Access, Remote, Traffic } from '../remote/remote.js';
import { repair, type Repaired } from '../remote/repair.js';
import { keyNamed, ownerKeyOf, signWith } from '../volume/opening/signing.js';
import type { Pace } from '../volume/pace.js';
import type { Collected } from '../volume/retention/collect.js';

/** The remote that a mount pushes to, or whose cache its store is. */
export interface Tether {
  readonly access: Access;
  readonly remote: Remote;
  readonly cache?: Cache;
}

export interface TransferContext {
  readonly fs: FileSystem;
  readonly pace: Pace;
  readonly tether?: Tether;
}

/** Also says what went over the wire meanwhile. */
async function withRemote<Result>(
  { fs, tether }: TransferContext,
  access: Access,
  work: (remote: Remote) => Promise<Result>,
): Promise<Result & Traffic> {
  const isOwn = tether && JSON.stringify(tether.access) === JSON.stringify(access);
  const remote = isOwn ? tether.remote : await connect(access);
  remote.warn = (message) => fs.volume.store.warn(message);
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

export function pushTo(context: TransferContext, access: Access, mend = false): Promise<Pushed & Traffic> {
  const { fs, pace, tether } = context;
  return withRemote(context, access, async (remote) => {
    fs.settle();

    const cache = access.url === tether?.access.url ? tether.cache : undefined;
    const onPushed = cache?.beforePush(fs.tree.hasChanges ? -Infinity : fs.saves.firstTime);
    const attempt = () =>
      push(fs.volume, remote, { pace, secretKey: ownerKeyOf(fs.volume)?.export(), repair: mend });
    const pushed = await attempt().catch((error: unknown) => {
      if (!(error instanceof OtherKeyError)) throw error;
      signWith(fs.volume, keyNamed(fs.volume, error.publicKey));
      return attempt();
    });
    onPushed?.();
    return pushed;
  });
}

export function pullFrom(context: TransferContext, access: Access): Promise<Pulled & Traffic> {
  const { fs, pace, tether } = context;
  return withRemote(context, access, async (remote) => {
    fs.settle();
    const pulled = await pull(fs.volume, remote, {
      pace,
      isBusy: () => fs.saves.count > 0 || fs.tree.hasChanges,
      show: (move) => fs.replaceTree(move),
    });
    tether?.cache?.afterPull();
    await fs.volume.indexAll(pace);
    return pulled;
  });
}

export function repairFrom(context: TransferContext, access: Access): Promise<Repaired & Traffic> {
  const { store, nodes } = context.fs.volume;
  nodes.endRecord();
  store.flush();
  return withRemote(context, access, (remote) => repair(store, remote, context.pace)).finally(() =>
    nodes.forgetRecords(),
  );
}

/** A cache has no garbage of its own to speak of; its remote has. */
export async function collectRemote(
  context: TransferContext,
  { access, remote }: Tether,
): Promise<Collected> {
  const { freedBytes } = await pushTo(context, access);
  const collected = await remote.collect(context.pace);
  return { ...collected, freedBytes: freedBytes + collected.freedBytes };
}
