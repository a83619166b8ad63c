import type { Head } from '../../format/head.js';
import { CACHE_WAL_SHARE } from '../../store/mode.js';
import { isThinned } from '../../store/nodes/spans.js';
import {
  DATA_TABLES,
  bytesIn,
  idLimitsOf,
  type DataTable,
  type IdLimits,
  type Row,
  type DedupEntry,
} from '../../store/rows.js';
import { PAGE_SIZE } from '../../store/sqlite/schema.js';
import { OVERHEAD } from '../../store/sqlite/space.js';
import type { Store } from '../../store/store.js';
import { describeError, isExpected } from '../../util/errors.js';
import { IdSet } from '../../util/id-set.js';
import { Job } from '../../util/job.js';
import type { Volume } from '../../volume/volume.js';
import { isShared, readLinks, sharedWith } from '../link.js';
import { KeptRows } from './kept-rows.js';

/** Eviction starts when the cache exceeds the share HIGH of its size limit, and stops at the share LOW. */
const [HIGH, LOW] = [0.8, 0.7];
const SWEEP_ROWS = 128;

/** The period between the starts of two pushes. */
interface Epoch {
  /** When the epoch ended, by `performance.now()`. */
  readonly end: number;
  /** The id limits of the head that was being pushed when the epoch ended. */
  readonly limits: IdLimits;
  /** The blocks that deduplication reused during the epoch. */
  readonly pins: IdSet;
}

/**
 * Keeps the store behind a mount of a URL within its size limit, by evicting rows.
 *
 * That store also holds the only copy of unpushed writes. So a row may be evicted only when it is known to be
 * on the remote or to be garbage, which is so in two cases:
 * - The row was fetched from the remote.
 * - The row was written here before the oldest write that is still unsaved, and a later head has been pushed.
 *
 * Deduplication can make a new write refer to an old block that the remote lacks or is about to collect. Such
 * a block is pinned: it cannot be evicted until a block written at the same moment could be.
 */
export class Cache {
  /** Undefined until the volume is open. */
  kept: KeptRows | undefined;
  /** Rows with ids below these limits are on the remote or are garbage. */
  private limits: IdLimits;
  /**
   * True until the first push succeeds, if an earlier mount left unpushed saves. Pins live only in memory, so
   * the blocks that those saves reuse are unknown, and only freshly fetched rows may be evicted.
   */
  private hasEarlierUnpushedSaves: boolean;
  /** The rows that were fetched since the store was opened. */
  private readonly fetched = { records: new IdSet(), blocks: new IdSet() };
  /** The rows that were read since the clock hand last wrapped around. */
  private readonly used = { records: new IdSet(), blocks: new IdSet() };
  /** For each table, the last id that eviction looked at. */
  private readonly hands = { records: 0, blocks: 0 };
  /** The blocks that deduplication has reused in the current epoch. */
  private pins = new IdSet();
  /** Ended epochs that may still hold unpushed writes, oldest first. Their pins remain in force. */
  private readonly epochs: Epoch[] = [];
  /** A running total of the bytes of unpushed rows: those with ids from `limits` up to `to`. */
  private unpushed: { to: IdLimits; bytes: number } | undefined;
  /** The bytes fetched since the last `trim`. Starts at Infinity, so that the first fetch checks the size. */
  private bytesSinceTrim = Infinity;
  /** Counts evicted rows, to tell when to sweep their entries out of the deduplication index. */
  private evicted = 0;
  private trimming: Promise<void> | undefined;
  private readonly job: Job;

  constructor(
    private readonly store: Store,
    head: Head,
    private readonly url: string,
    /** The size limit in bytes. A command other than a mount does not know the limit, and evicts nothing. */
    private readonly limit = Infinity,
  ) {
    this.limits = idLimitsOf(readLinks(store.path, head)?.shared[url]);
    this.hasEarlierUnpushedSaves = !isShared(store.path, url, head) || head.waits !== undefined;
    this.job = new Job(store);
  }

  /** The most bytes that may be fetched ahead of a reader. */
  get readAheadBytes(): number {
    return Math.min(8 * 2 ** 20, this.limit / 4);
  }

  /**
   * Lets deduplication reuse a block only if the block is in the store, and pins it. Nodes are never reused,
   * because a node may point to rows that have been evicted.
   */
  mayReuse({ id, offset }: DedupEntry): boolean {
    if (offset !== null || !this.store.blocks.has(id)) return false;
    this.pins.add(id);
    return true;
  }

  keepFor(volume: Volume): void {
    this.kept = new KeptRows(volume, this.url);
  }

  /** Keeps fetched rows in the store. */
  keep(rows: readonly Row[]): void {
    const { store } = this;
    try {
      store.claim(bytesIn(rows));
      store.putRows(rows);
    } catch (error) {
      // The rows are also in memory, so the read can still succeed.
      store.warn(`cannot cache what was fetched: ${describeError(error)}`);
      return;
    }
    for (const { table, id } of rows) this.fetched[table as DataTable].add(id);
    if ((this.bytesSinceTrim += bytesIn(rows)) > this.limit / 64) void this.trim();
  }

  noteUse(table: DataTable, id: number): void {
    this.used[table].add(id);
  }

  /** Removes a damaged row so that it can be fetched again. False if the row is absent or may be the only copy. */
  discard(table: DataTable, id: number): boolean {
    const { store } = this;
    // Only the remote thins records, and a later push may have made that one whole again.
    const record = table === 'records' ? store.records.getLocal(id) : undefined;
    if (!(this.isElsewhere(table, id) || (record && isThinned(record))) || !store[table].has(id))
      return false;
    store.transact(PAGE_SIZE, () => store[table].remove(id));
    return true;
  }

  /**
   * Ends the current epoch. Call this when a push starts, with the head that it sends and the time of the
   * oldest write that the head lacks. Call the returned function if the push succeeds: it makes the rows of
   * every epoch that ended before that write evictable, and drops its pins.
   */
  beforePush(head: Head, oldestUnsaved: number): () => void {
    this.epochs.push({ end: performance.now(), limits: idLimitsOf(head), pins: this.pins });
    this.pins = new IdSet();
    return () => {
      this.hasEarlierUnpushedSaves = false;
      while (this.epochs.length > 0 && this.epochs[0].end <= oldestUnsaved)
        this.advance((this.epochs.shift() as Epoch).limits);
    };
  }

  /** Call only while no write is unsaved. */
  afterPull(head: Head): void {
    const { path } = this.store;
    if (!head.waits && isShared(path, this.url, head))
      this.advance(idLimitsOf(sharedWith(path, this.url, head)));
  }

  /** Evicts rows if the cache is too large. Never rejects: a failure becomes a warning. */
  trim(): Promise<void> {
    this.bytesSinceTrim = 0;
    return (this.trimming ??= this.evict()
      .catch(
        (error: unknown) =>
          void (this.job.isCancelled || this.store.warn(`cannot trim the cache: ${describeError(error)}`)),
      )
      .finally(() => (this.trimming = undefined)));
  }

  /** Evicts every row that may be evicted. With `evictsPins`, pinned rows go too, and are then fetched again. */
  async empty(job: Job, { evictsPins = false } = {}): Promise<void> {
    const { store } = this;
    await this.trimming;
    await this.refreshKept(!evictsPins);
    const goes = (table: DataTable, id: number) =>
      evictsPins ? this.isElsewhere(table, id) : this.mayEvict(table, id);
    store.flush();
    for (const table of DATA_TABLES) {
      const steps = store.sweeper().sweep(table, store[table].nextId, (id) => !goes(table, id));
      await job.run(steps);
    }
    if (evictsPins) this.kept?.forgetPins();
    await job.run(store.sweeper().shrink());
  }

  async stop(): Promise<void> {
    this.job.cancel();
    await this.kept?.stop();
    await this.trimming;
  }

  /** If that fails, as it may while the remote is down, the old marks stay. They spare every row that is newer than they are. */
  private async refreshKept(withPins: boolean): Promise<void> {
    await this.kept?.refresh({ withPins }).catch((error: unknown) => {
      if (!isExpected(error)) throw error;
    });
  }

  private advance(limits: IdLimits): void {
    if (DATA_TABLES.every((table) => limits[table] <= this.limits[table])) return;
    [this.limits, this.unpushed] = [limits, undefined];
    void this.trim();
  }

  private mayEvict(table: DataTable, id: number): boolean {
    return this.isElsewhere(table, id) && !this.kept?.isPinned(table, id);
  }

  /** True if the row is on the remote, or is garbage. */
  private isElsewhere(table: DataTable, id: number): boolean {
    if (this.kept?.isLocal(table, id)) return false;
    const isPinned = (pins: IdSet) => table === 'blocks' && pins.has(id);
    if (isPinned(this.pins) || this.epochs.some(({ pins }) => isPinned(pins))) return false;
    return this.fetched[table].has(id) || (id < this.limits[table] && !this.hasEarlierUnpushedSaves);
  }

  /**
   * True if the store exceeds this share of the size limit. Unpushed and kept rows do not count: otherwise a large
   * save would evict the rows that the mount needs while the remote is unreachable.
   */
  private isAbove(share: number): boolean {
    const { store } = this;
    if (store.space.usedBytes <= share * this.limit) return false;
    const { to: from = this.limits, bytes = 0 } = this.unpushed ?? {};
    const to = { records: store.records.firstPending, blocks: store.blocks.firstPending };
    this.unpushed = {
      to,
      bytes: DATA_TABLES.reduce((sum, table) => sum + store[table].bytesFrom(from[table]), bytes),
    };
    return (
      store.space.usedBytes - OVERHEAD * (this.unpushed.bytes + (this.kept?.bytes ?? 0)) > share * this.limit
    );
  }

  /**
   * Evicts by the clock algorithm: a hand cycles through the ids, and spares for one lap each row that has
   * been read. Blocks go before records, which hold the nodes. Three laps without an eviction end a table's
   * turn.
   */
  private async evict(): Promise<void> {
    const { store, job } = this;
    await job.yield();
    if (this.isAbove(HIGH)) await this.refreshKept(true);
    if (!this.isAbove(HIGH)) return;
    // A merge compares unpushed saves with the nodes that they have replaced, and by then the remote may have collected those.
    const hasUnpushed = this.kept?.hasUnpushed ?? true;
    for (const table of hasUnpushed ? (['blocks'] as const) : (['blocks', 'records'] as const)) {
      for (let laps = 0; laps < 3 && this.isAbove(LOW);) {
        const ids = store[table].idsAfter(this.hands[table], SWEEP_ROWS);
        const going = ids.filter((id) => !this.used[table].has(id) && this.mayEvict(table, id));
        if (going.length > 0)
          store.transact(going.length * 1024, () => going.forEach((id) => store[table].remove(id)));
        this.evicted += going.length;
        this.hands[table] = ids.at(-1) ?? 0;
        if (ids.length === 0) this.used[table].clear();
        laps = going.length > 0 ? 0 : laps + Number(ids.length === 0);
        if (job.shouldYield) await job.yield();
      }
    }
    const sweeper = store.sweeper();
    if (this.evicted > 100_000)
      await job.run(sweeper.sweepDedupIndex((id, isNode) => !isNode && store.blocks.has(id)));
    this.evicted %= 100_000;
    if (store.space.storeBytes > this.limit * (1 - CACHE_WAL_SHARE)) await job.run(sweeper.shrink());
  }
}
