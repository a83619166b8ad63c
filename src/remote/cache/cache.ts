import { messageOf } from '../../errors.js';
import { IdSet } from '../../id-set.js';
import { Sweeper } from '../../store/garbage/sweeper.js';
import {
  DATA_TABLES,
  bytesIn,
  marksOf,
  putRows,
  type DataTable,
  type Marks,
  type Row,
} from '../../store/rows.js';
import { PAGE_SIZE } from '../../store/sqlite/schema.js';
import { OVERHEAD } from '../../store/sqlite/space.js';
import { Pace } from '../../volume/pace.js';
import type { Volume } from '../../volume/volume.js';
import { isShared, readLinks } from '../link.js';
import type { Fetching, Keeper } from './fetching.js';

/** Shares of the limit: eviction starts at the first and ends at the second, and the WAL gets the third. */
const [HIGH, LOW, WAL] = [0.8, 0.7, 0.1];
const SWEEP_ROWS = 128;

/** The time up to the start of a push. */
interface Epoch {
  readonly end: number;
  readonly marks: Marks;
  readonly pins: IdSet;
}

/**
 * Bounds the part of a store that a remote has too. A row may go once it is known to be on the remote or of no use:
 * it was fetched, or it was written before every write that is still unsaved and a later head has been pushed.
 * A block that deduplication has found again may be neither, so it is pinned for as long as a new one would be.
 */
export class Cache implements Keeper {
  private marks: Marks;
  /** Saves from an earlier mount wait to be pushed, and which blocks they pinned is not known. */
  private isWary: boolean;
  private readonly fetched = { records: new IdSet(), blocks: new IdSet() };
  private readonly used = { records: new IdSet(), blocks: new IdSet() };
  private readonly hands = { records: 0, blocks: 0 };
  private pins = new IdSet();
  private readonly epochs: Epoch[] = [];
  /** The bytes of the rows from `marks` up to these. */
  private own: { to: Marks; bytes: number } | undefined;
  private unchecked = Infinity;
  private evicted = 0;
  private trimming: Promise<void> | undefined;
  private readonly pace: Pace;

  constructor(
    private readonly volume: Volume,
    private readonly url: string,
    fetching: Fetching,
    /** A command that is no mount does not know the limit, and evicts nothing. */
    private readonly limit = Infinity,
  ) {
    const { store, head, files } = volume;
    this.marks = marksOf(readLinks(store.path, head)?.shared[url]);
    this.isWary = !isShared(store.path, url, head);
    this.pace = new Pace(store);
    store.space.limitWal(WAL * limit);
    store.hints.screen = ({ id, offset }) => {
      if (offset !== null || !store.blocks.has(id)) return false;
      this.pins.add(id);
      return true;
    };
    fetching.keepWith(this);
    files.blocks.remembersReads = true;
    files.blocks.fetcher = {
      leastRead: 0,
      longestWindow: Math.min(8 * 2 ** 20, limit / 4),
      request: (blocks) =>
        void fetching
          .fetch(
            'blocks',
            blocks.map(({ id }) => id),
          )
          .catch(() => {}),
      take: () => undefined,
    };
  }

  keep(rows: readonly Row[]): void {
    const { store } = this.volume;
    try {
      store.space.claim(bytesIn(rows), () => store.pendingBytes);
      putRows(store, rows);
    } catch (error) {
      // They are in memory, so the read goes on.
      store.warn(`cannot cache what was fetched: ${messageOf(error)}`);
      return;
    }
    for (const { table, id } of rows) this.fetched[table as DataTable].add(id);
    if ((this.unchecked += bytesIn(rows)) > this.limit / 64) void this.trim();
  }

  noteUse(table: DataTable, id: number): void {
    this.used[table].add(id);
  }

  discard(table: DataTable, id: number): boolean {
    const { store } = this.volume;
    if (!this.mayGo(table, id) || !store[table].has(id)) return false;
    store.transact(PAGE_SIZE, () => store[table].remove(id));
    return true;
  }

  /** Call as a push takes the head, with the time of the oldest write that it lacks. Call the result if it succeeds. */
  beforePush(oldestUnsaved: number): () => void {
    this.epochs.push({ end: performance.now(), marks: marksOf(this.volume.head), pins: this.pins });
    this.pins = new IdSet();
    return () => {
      this.isWary = false;
      while (this.epochs.length > 0 && this.epochs[0].end <= oldestUnsaved)
        this.advance((this.epochs.shift() as Epoch).marks);
    };
  }

  afterPull(): void {
    if (isShared(this.volume.store.path, this.url, this.volume.head)) this.advance(marksOf(this.volume.head));
  }

  /** Never rejects. */
  trim(): Promise<void> {
    this.unchecked = 0;
    return (this.trimming ??= this.evict()
      .catch(
        (error: unknown) =>
          void (this.pace.isStopped || this.volume.store.warn(`cannot trim the cache: ${messageOf(error)}`)),
      )
      .finally(() => (this.trimming = undefined)));
  }

  async stop(): Promise<void> {
    this.pace.stop();
    await this.trimming;
  }

  private advance(marks: Marks): void {
    if (DATA_TABLES.every((table) => marks[table] <= this.marks[table])) return;
    [this.marks, this.own] = [marks, undefined];
    void this.trim();
  }

  private mayGo(table: DataTable, id: number): boolean {
    if (
      table === 'blocks' &&
      [this.pins, ...this.epochs.map(({ pins }) => pins)].some((pins) => pins.has(id))
    )
      return false;
    return this.fetched[table].has(id) || (id < this.marks[table] && !this.isWary);
  }

  /** Unpushed rows do not count, or a long save would drive out what the mount needs while the remote is away. */
  private isAbove(share: number): boolean {
    const { store } = this.volume;
    if (store.space.usedBytes <= share * this.limit) return false;
    const { to: from = this.marks, bytes = 0 } = this.own ?? {};
    const to = { records: store.records.firstPending, blocks: store.blocks.firstPending };
    this.own = {
      to,
      bytes: DATA_TABLES.reduce((sum, table) => sum + store[table].bytesFrom(from[table]), bytes),
    };
    return store.space.usedBytes - OVERHEAD * this.own.bytes > share * this.limit;
  }

  /** A clock: a hand goes round the ids, and spares once a row that has been used since it last passed. Nodes go last. */
  private async evict(): Promise<void> {
    const { store } = this.volume;
    const { pace } = this;
    await pace.rest();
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
        if (pace.due) await pace.rest();
      }
    }
    const sweeper = new Sweeper(store);
    const tidying = [
      ...(this.evicted > 100_000
        ? [sweeper.sweepHints((id, isNode) => !isNode && store.blocks.has(id))]
        : []),
      ...(store.space.storeBytes > this.limit * (1 - WAL) ? [sweeper.shrink()] : []),
    ];
    this.evicted %= 100_000;
    for (const steps of tidying) while (!steps.next().done) if (pace.due) await pace.rest();
  }
}
