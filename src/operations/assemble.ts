/**
 * The one place where a store, its remote, its cache, its volume and its filesystem are wired together. Each
 * part gets its collaborators here, when it is constructed. Modules that a short command may not need are
 * imported lazily.
 */
import { EventEmitter } from 'node:events';
import { constants } from 'node:fs';
import { dirname } from 'node:path';
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import type { FileSystem, FileSystemOptions } from '../fs/filesystem.js';
import type { FileSystemEvents } from '../fs/types.js';
import type { Cache } from '../remote/cache/cache.js';
import { isNamed, readLinks, sharedWith } from '../remote/link.js';
import type { Access, Remote } from '../remote/remote.js';
import type { ReplicaRows } from '../remote/replica-rows.js';
import { repairAdvice, withRepairAdvice } from '../store/faults.js';
import { CACHE_WAL_SHARE } from '../store/mode.js';
import type { RowSource } from '../store/row-source.js';
import type { DataRow } from '../store/rows.js';
import { walNotice } from '../store/sqlite/file.js';
import { WriterLock } from '../store/sqlite/lock.js';
import type { Store, StoreOptions } from '../store/store.js';
import { DamageError, describeError, type Warn } from '../util/errors.js';
import { Job } from '../util/job.js';
import { canonicalPath, isAccessible } from '../util/system.js';
import { AnchoredVolume } from '../volume/opening/anchored-volume.js';
import { checkedHead, canBeOpened } from '../volume/opening/heads.js';
import { type OpenOptions, openToRead, type OpenVolume } from '../volume/opening/open.js';
import { BranchSaver } from '../volume/pipeline/branch-saver.js';
import { DirectSaver } from '../volume/pipeline/direct-saver.js';
import type { Saver } from '../volume/pipeline/saver.js';
import type { Volume } from '../volume/volume.js';
import { WriterToken } from '../volume/writer-token.js';
import { readAfterReplay } from './after-crash.js';
import { Drives } from './drives.js';

/** The remote that a mount pushes to. If the store is a cache of that remote, `cache` limits its size. */
export interface Upstream {
  readonly access: Access;
  readonly remote: Remote;
  readonly cache?: Cache;
}

/**
 * - `head`: there is a new head, or a save that the committer will give one.
 * - `rescued`: a damaged row was read from elsewhere.
 * - `damage`: the same, or a request has met damage.
 *
 * The other events are those of `FileSystemEvents`. A listener to `full` or `missing` passes what it has started to `answer`.
 * For `missing`, that resolves to true if the remote had moved on.
 */
export type AssemblyEvents = EventEmitter<
  Record<'head' | 'rescued' | 'changed' | 'unsaved' | 'mappable', []> & {
    damage: [message: string];
    full: [answer: (collection: Promise<void> | undefined) => void];
    missing: [answer: (pull: Promise<boolean>) => void, how: { holdsLocks: boolean }];
  }
>;

/** A volume with a filesystem over it, ready to be mounted or to have operations applied to it. */
export interface Assembly {
  readonly volume: Volume;
  readonly fs: FileSystem;
  /** `fs`, and the filesystems of the branches that are mounted beside it. */
  readonly drives: Drives;
  readonly events: AssemblyEvents;
  /** Messages for the user about what happened while the store was opened. */
  readonly notices: readonly string[];
  /** Absent if the store is open only for reading. */
  readonly anchored?: AnchoredVolume;
  readonly upstream?: Upstream;
  /**
   * Closes every part. Resolves to a notice if some saves remain in the WAL, and so are not in the store
   * file.
   */
  close(): Promise<string | undefined>;
}

/** Heavy work gets a second thread: `writing` for checkpoints, `reading` to fetch and check blocks. `mount` gets both, and a committer. */
export type Workload = 'writing' | 'reading' | 'mount';

export interface AssemblyOptions extends Pick<OpenOptions, 'unlock' | 'judged' | 'beforeJudging'> {
  /** Receives warnings, and the errors that the filesystem reports. */
  readonly warn?: Warn;
  /**
   * The remote to push to. A cache needs a remote, so without this option `accessOfCache` is asked for it.
   */
  readonly access?: Access;
  readonly accessOfCache?: (url: string) => Access | Promise<Access>;
  readonly cacheBytes?: number;
  /** The replica from which damaged rows are read. */
  readonly replica?: Access;
  /** True if the caller reports the damage that the store works around, so that no warning is needed. */
  readonly reportsDamage?: boolean;
  /**
   * Give an anchor to a store that has none, and a new key to one whose key is not known. The default is
   * true.
   */
  readonly adopt?: boolean;
  /** True if a daemon has just caught up with the store's intent log, so that a reader need not look at it. */
  readonly isMounted?: boolean;
  readonly workload?: Workload;
  readonly fs?: FileSystemOptions;
}

/** A mount logs this many of the rows that it rescues. A command mentions only the first. */
const LOGGED_RESCUES = 1000;

/** Connects to a store's remote while the store is being opened, and disconnects when it is closed. */
class Connector {
  upstream: Upstream | undefined;

  private replica: ReplicaRows | undefined;
  private rescues = 0;

  constructor(
    private readonly path: string,
    private readonly options: AssemblyOptions,
    private readonly events?: AssemblyEvents,
  ) {}

  async storeOptions(): Promise<StoreOptions> {
    const { warn = () => {}, workload, replica, reportsDamage } = this.options;
    const onFault = reportsDamage ? () => {} : warn;
    if (replica) this.replica = new (await import('../remote/replica-rows.js')).ReplicaRows(replica, warn);
    const onRescue = ({ table, id }: DataRow, origin: string): void => {
      const what = `${table.slice(0, -1)} ${id} is damaged, and was read from ${origin}`;
      if (this.rescues++ === 0) onFault(`${what}; ${repairAdvice(this.path)}`);
      else if (workload === 'mount' && this.rescues < LOGGED_RESCUES) onFault(what);
      this.events?.emit('rescued');
      this.events?.emit('damage', what);
    };
    return {
      warn,
      onFault,
      rescue: { replica: this.replica, onRescue },
      checkpointsInBackground: workload === 'writing' || workload === 'mount',
      readsAhead: workload === 'reading' || workload === 'mount',
      source: (store) => this.sourceFor(store),
    };
  }

  async connect(access: Access): Promise<Upstream> {
    const { connect } = await import('../remote/connect.js');
    const { warn, workload } = this.options;
    return (this.upstream ??= {
      access,
      remote: await connect(access, { warn, periods: workload === 'mount' ? 1 : undefined }),
    });
  }

  async disconnect(): Promise<void> {
    await this.upstream?.cache?.stop();
    this.upstream?.remote.close();
    this.replica?.close();
  }

  private async sourceFor(store: Store): Promise<RowSource | undefined> {
    const { accessOfCache, cacheBytes } = this.options;
    const head = checkedHead(store.head.read(), store.path);
    const url = readLinks(store.path, head)?.url;
    const access = this.options.access ?? (url ? await accessOfCache?.(url) : undefined);
    if (!access) return undefined;
    const [{ Cache }, { RemoteRows }, { remote }] = await Promise.all([
      import('../remote/cache/cache.js'),
      import('../remote/cache/remote-rows.js'),
      this.connect(access),
    ]);
    const cache = store.isWritable ? new Cache(store, head, access.url, cacheBytes) : undefined;
    this.upstream = { access, remote, cache };
    return new RemoteRows(store, remote, head.blockSize, cache);
  }
}

async function saverFor(
  volume: Volume,
  events: AssemblyEvents,
  { workload }: AssemblyOptions,
): Promise<Saver> {
  if (workload !== 'mount' || !volume.store.mode.commitsLater) return new DirectSaver(volume);
  const { Pipeline } = await import('../volume/pipeline/pipeline.js');
  return Pipeline.start(volume, () => events.emit('head'));
}

async function fileSystemOver(
  volume: Volume,
  saver: Saver,
  events: AssemblyEvents,
  options: AssemblyOptions,
  ownEvents = events,
): Promise<FileSystem> {
  const { FileSystem } = await import('../fs/filesystem.js');
  const missing = (how: { holdsLocks: boolean }) => {
    let pull: Promise<boolean> | undefined;
    events.emit('missing', (started) => (pull = started), how);
    return pull;
  };
  const listener: FileSystemEvents = {
    missing,
    full() {
      let collection: Promise<void> | undefined;
      events.emit('full', (started) => (collection = started));
      return collection;
    },
    changed: () => ownEvents.emit('changed'),
    unsaved: () => ownEvents.emit('unsaved'),
    mappable: () => ownEvents.emit('mappable'),
    fault(context, error) {
      const message = `${decodeName(context)}: ${describeError(withRepairAdvice(error, volume.path))}`;
      options.warn?.(message);
      if (!(error instanceof DamageError)) return;
      // What the remote has collected after a newer head is no damage.
      const pull = volume.onDemand && missing({ holdsLocks: false });
      void Promise.resolve(pull).then((hasMovedOn) => hasMovedOn || events.emit('damage', message));
    },
  };
  return new FileSystem(volume, saver, listener, options.fs);
}

/** A filesystem for another branch of an open store. Its `events` are only those about its own files. */
export async function assembleBranch(
  assembly: Assembly,
  branch: Binary,
  options: Pick<AssemblyOptions, 'fs' | 'warn'>,
): Promise<Pick<Assembly, 'volume' | 'fs' | 'events'>> {
  const [volume, events]: [Volume, AssemblyEvents] = [assembly.volume.on(branch), new EventEmitter()];
  const saver = new BranchSaver(assembly.fs.saver, volume);
  return { volume, events, fs: await fileSystemOver(volume, saver, assembly.events, options, events) };
}

/**
 * Pulls into a cache whose head can no longer be opened, provided that it has nothing to push. That happens
 * when the remote has garbage collected rows that the old head needs.
 */
async function refreshStaleCache(volume: Volume, upstream: Upstream | undefined): Promise<void> {
  if (
    !upstream?.cache ||
    !isNamed(sharedWith(volume.path, upstream.access.url, volume.head), volume.head) ||
    canBeOpened(volume)
  )
    return;
  const { followBlindly } = await import('../remote/pull.js');
  await followBlindly(new WriterToken(volume), upstream.remote, new Job(volume));
  upstream.cache.afterPull(volume.head);
}

/** Opens a store as its only writer. */
export async function assembleWriter(path: string, options: AssemblyOptions = {}): Promise<Assembly> {
  const { unlock, adopt, access, cacheBytes } = options;
  const events: AssemblyEvents = new EventEmitter();
  const connector = new Connector(path, options, events);
  let opened: AnchoredVolume | undefined;
  try {
    const anchored = (opened = await AnchoredVolume.open(path, {
      unlock,
      adopt,
      store: { ...(await connector.storeOptions()), walLimit: cacheBytes && CACHE_WAL_SHARE * cacheBytes },
      onHead: () => events.emit('head'),
      async beforeJudging(volume) {
        await options.beforeJudging?.(volume);
        if (access) await connector.connect(access);
        await refreshStaleCache(volume, connector.upstream);
      },
    }));
    const { volume, notices } = anchored;
    const { upstream } = connector;
    upstream?.cache?.keepFor(volume);
    const kept = options.workload === 'mount' ? upstream?.cache?.kept : undefined;
    events.on('head', () => kept?.schedule());
    kept?.schedule();
    const saver = await saverFor(volume, events, options);
    const close = async () => {
      await upstream?.cache?.trim();
      await connector.disconnect();
      const waiting = await saver.close().finally(() => anchored.close());
      const { hasLeftWal, mode } = volume.store;
      return waiting ?? (hasLeftWal && mode.isNamedByUser ? walNotice(volume.path) : undefined);
    };
    const fs = await fileSystemOver(volume, saver, events, options);
    return {
      volume,
      fs,
      drives: new Drives(fs),
      events,
      notices,
      anchored,
      upstream,
      close,
    };
  } catch (error) {
    await connector.disconnect();
    await opened?.volume.close();
    throw withRepairAdvice(error, path);
  }
}

export interface OpenSnapshot extends Pick<OpenVolume, 'volume' | 'anchor'> {
  readonly notices: readonly string[];
  /** Present if the store is a cache. */
  readonly upstream?: Upstream;
  close(): Promise<void>;
}

async function openSnapshot(
  path: string,
  options: AssemblyOptions,
  events?: AssemblyEvents,
): Promise<OpenSnapshot> {
  const { unlock, judged, beforeJudging } = options;
  const connector = new Connector(path, options, events);
  try {
    const store = await connector.storeOptions();
    const { volume, anchor, notice } = await openToRead(path, { unlock, judged, beforeJudging, store });
    const close = () => connector.disconnect().finally(() => volume.close());
    return { volume, anchor, notices: notice ? [notice] : [], upstream: connector.upstream, close };
  } catch (error) {
    await connector.disconnect();
    throw withRepairAdvice(error, path);
  }
}

/** Calls `open`, after committing what a crashed mount has left in the store's intent log. */
function afterReplay<Reader extends OpenSnapshot | Assembly>(
  open: (path: string, options: AssemblyOptions) => Promise<Reader>,
  path: string,
  options: AssemblyOptions,
): Promise<Reader> {
  const { unlock, warn } = options;
  return readAfterReplay(
    (secrets) => open(path, { ...options, unlock: secrets ? () => secrets : unlock }),
    (secrets) => assembleWriter(path, { unlock: () => secrets, warn, adopt: false }),
  );
}

/** Opens the present state of a store for reading, with no filesystem. A writer may go on meanwhile. */
export function assembleSnapshot(path: string, options: AssemblyOptions = {}): Promise<OpenSnapshot> {
  return options.isMounted ? openSnapshot(path, options) : afterReplay(openSnapshot, path, options);
}

async function openReader(givenPath: string, options: AssemblyOptions): Promise<Assembly> {
  const path = canonicalPath(givenPath);
  let lock = isAccessible(dirname(path), constants.W_OK) ? WriterLock.take(path) : undefined;
  try {
    const events: AssemblyEvents = new EventEmitter();
    const snapshot = await openSnapshot(givenPath, options, events);
    const { volume, anchor, notices } = snapshot;
    if (volume.kind.isFedByPushes) {
      lock?.release();
      lock = undefined;
    }
    const close = async () => void (await snapshot.close().finally(() => lock?.release()));
    const fs = await fileSystemOver(volume, new DirectSaver(volume), events, options);
    return {
      volume,
      fs,
      drives: new Drives(fs),
      events,
      notices: anchor ? notices : [`there is no anchor for ${path}; it is shown as it is`],
      close,
    };
  } catch (error) {
    lock?.release();
    throw error;
  }
}

/**
 * Opens a store for a read-only mount. If the store's directory is writable, this also takes the writer's
 * lock, so that no version is pruned while it is mounted. A Git volume releases the lock again, since it must
 * accept pushes meanwhile.
 */
export function assembleReader(path: string, options: AssemblyOptions = {}): Promise<Assembly> {
  return afterReplay(openReader, path, options);
}
