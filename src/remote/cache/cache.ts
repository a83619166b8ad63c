import type { Head } from '../../format/head.js';
import { CACHE_WAL_SHARE } from '../../store/mode.js';
import {
  DATA_TABLES,
  bytesIn,
  idLimitsOf,
  type DataTable,
  type IdLimits,
  type Row,
} from '../../store/rows.js';
import { PAGE_SIZE } from '../../store/sqlite/schema.js';
import { OVERHEAD } from '../../store/sqlite/space.js';
import type { Store } from '../../store/store.js';
import type { DedupEntry } from '../../store/tables/dedup-index.js';
import { describeError } from '../../util/errors.js';
import { IdSet } from '../../util/id-set.js';
import { Job } from '../../util/job.js';
import { isShared, readLinks } from '../link.js';
import type { RowCache } from './remote-rows.js';

/** Eviction starts at the first of these shares of the limit, and ends at the second. */
const [HIGH, LOW] = [0.8, 0.7];
const SWEEP_ROWS = 128;

/** The time up to the start of a push. */
interface Epoch {
  readonly end: number;
  readonly limits: IdLimits;
  readonly pins: IdSet;
}

/**
 * Bounds the part of a store that a remote has too. A row may go once it is known to be on the remote or of no use:
 * it was fetched, or it was written before every write that is still unsaved and a later head has been pushed.
 * A block that deduplication has found again may be neither, so it is pinned for as long as a new one would be.
 */
export class Cache implements RowCache {
  private limits: IdLimits;
  /** Saves from an earlier mount wait to be pushed, and which blocks they pinned is not known. */
  private isWary: boolean;
  private readonly fetched = { records: new IdSet(), blocks: new IdSet() };
  private readonly used = { records: new IdSet(), blocks: new IdSet() };
  private readonly hands = { records: 0, blocks: 0 };
  private pins = new IdSet();
  private readonly epochs: Epoch[] = [];
  /** The bytes of the rows from `marks` up to these. */
  private own: { to: IdLimits; bytes: number } | undefined;
  private unchecked = Infinity;
  private evicted = 0;
  private trimming: Promise<void> | undefined;
  private readonly job: Job;

  constructor(
    private readonly store: Store,
    head: Head,
    private readonly url: string,
    /** A command that is not a mount does not know the limit, and evicts nothing. */
    private readonly limit = Infinity,
  ) {
    this.limits = idLimitsOf(readLinks(store.path, head)?.shared[url]);
    this.isWary = !isShared(store.path, url, head);
    this.job = new Job(store);
  }

  get readAheadBytes(): number {
    return Math.min(8 * 2 ** 20, this.limit / 4);
  }

  /** Only a block that is here may be reused, and it is pinned from then on. A node might lead to rows that have gone. */
  mayReuse({ id, offset }: DedupEntry): boolean {
    if (offset !== null || !this.store.blocks.has(id)) return false;
    this.pins.add(id);
    return true;
  }

  keep(rows: readonly Row[]): void {
    const { store } = this;
    try {
      store.claim(bytesIn(rows));
      store.putRows(rows);
    } catch (error) {
      // They are in memory, so the read goes on.
      store.warn(`cannot cache what was fetched: ${describeError(error)}`);
      return;
    }
    for (const { table, id } of rows) this.fetched[table as DataTable].add(id);
    if ((this.unchecked += bytesIn(rows)) > this.limit / 64) void this.trim();
  }

  noteUse(table: DataTable, id: number): void {
    this.used[table].add(id);
  }

  discard(table: DataTable, id: number): boolean {
    const { store } = this;
    if (!this.mayGo(table, id) || !store[table].has(id)) return false;
    store.transact(PAGE_SIZE, () => store[table].remove(id));
    return true;
  }

  /** Call as a push takes the head, with the time of the oldest write that it lacks. Call the result if it succeeds. */
  beforePush(head: Head, oldestUnsaved: number): () => void {
    this.epochs.push({ end: performance.now(), limits: idLimitsOf(head), pins: this.pins });
    this.pins = new IdSet();
    return () => {
      this.isWary = false;
      while (this.epochs.length > 0 && this.epochs[0].end <= oldestUnsaved)
        this.advance((this.epochs.shift() as Epoch).limits);
    };
  }

  afterPull(head: Head): void {
    if (isShared(this.store.path, this.url, head)) this.advance(idLimitsOf(head));
  }

  /** Never rejects. */
  trim(): Promise<void> {
    this.unchecked = 0;
    return (this.trimming ??= this.evict()
      .catch(
        (error: unknown) =>
          void (this.job.isCancelled || this.store.warn(`cannot trim the cache: ${describeError(error)}`)),
      )
      .finally(() => (this.trimming = undefined)));
  }

  async stop(): Promise<void> {
    this.job.cancel();
    await this.trimming;
  }

  private advance(limits: IdLimits): void {
    if (DATA_TABLES.every((table) => limits[table] <= this.limits[table])) return;
    [this.limits, this.own] = [limits, undefined];
    void this.trim();
  }

  private mayGo(table: DataTable, id: number): boolean {
    if (
      table === 'blocks' &&
      [this.pins, ...this.epochs.map(({ pins }) => pins)].some((pins) => pins.has(id))
    )
      return false;
    return this.fetched[table].has(id) || (id < this.limits[table] && !this.isWary);
  }

  /** Unpushed rows do not count, or a long save would drive out what the mount needs while the remote is away. */
  private isAbove(share: number): boolean {
    const { store } = this;
    if (store.space.usedBytes <= share * this.limit) return false;
    const { to: from = this.limits, bytes = 0 } = this.own ?? {};
    const to = { records: store.records.firstPending, blocks: store.blocks.firstPending };
    this.own = {
      to,
      bytes: DATA_TABLES.reduce((sum, table) => sum + store[table].bytesFrom(from[table]), bytes),
    };
    return store.space.usedBytes - OVERHEAD * this.own.bytes > share * this.limit;
  }

  /** A clock: a hand goes round the ids, and spares once a row that has been used since it last passed. Nodes go last. */
  private async evict(): Promise<void> {
    const { store } = this;
    const { job } = this;
    await job.yield();
    if (!this.isAbove(HIGH)) return;
    for (const table of ['blocks', 'records'] as const) {
      for (let laps = 0; laps < 3 && this.isAbove(LOW);) {
        const ids = store[table].idsAfter(this.hands[table], SWEEP_ROWS);
        const going = ids.filter((id) => !this.used[table].has(id) && this.mayGo(table, id));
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
    const tidying = [
      ...(this.evicted > 100_000
        ? [sweeper.sweepDedupIndex((id, isNode) => !isNode && store.blocks.has(id))]
        : []),
      ...(store.space.storeBytes > this.limit * (1 - CACHE_WAL_SHARE) ? [sweeper.shrink()] : []),
    ];
    this.evicted %= 100_000;
    for (const steps of tidying) while (!steps.next().done) if (job.shouldYield) await job.yield();
  }
}
