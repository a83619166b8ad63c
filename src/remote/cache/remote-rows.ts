import { setImmediate } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { BlockFetcher } from '../../blocks/block-store.js';
import type { RowSource } from '../../store/row-source.js';
import {
  bytesIn,
  DATA_TABLES,
  type DataTable,
  type Row,
  type RowIds,
  type DedupEntry,
} from '../../store/rows.js';
import type { Store } from '../../store/store.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { Unfetched, UnreachableError } from '../../util/errors.js';
import type { Round } from '../../util/on-demand.js';
import { batchesOf } from '../../util/tasks.js';
import type { Remote } from '../remote.js';
import { BlockingReader } from './blocking-reader.js';
import type { Cache } from './cache.js';
import { Neighbours } from './neighbours.js';

/**
 * How many bytes of fetched rows stay in memory. With a cache, the rows go into the store, so a small buffer
 * will do. Without one, all the rows of one round of an audit have to fit.
 */
const BUFFER_BYTES = 48 * 2 ** 20;
const MEMORY_BYTES = 256 * 2 ** 20;
const REQUEST_BYTES = 2 ** 20;
const RECORD_BYTES = 1024;

/** PREFETCH_BYTES is the size of a background request. RECENT_RECORDS is how many records `fetchRecent` gets. */
const PREFETCH_BYTES = 4 * 2 ** 20;
const RECENT_RECORDS = 8192;

/** To save requests, a remote may send unrequested rows: SPARE_BYTES for each requested row beyond FEW_ROWS. */
const SPARE_BYTES = 2 ** 16;
const FEW_ROWS = 2;

/** A mount asks again after this long for a row that was missing or wrong. */
const FAULT_MS = 3000;
const MAX_ROUNDS = 1000;

const idOf = ({ id }: { id: number }) => id;

function keyOf(table: DataTable, id: number): number {
  return table === 'records' ? id : -id;
}

/**
 * Fetches from a remote the rows that a store lacks. The rows are not checked here: whoever reads a row
 * checks it against its hash.
 */
export class RemoteRows implements RowSource {
  readonly fetcher: BlockFetcher | undefined;
  readonly stalls = { records: 0, blocks: 0 };
  private readonly arrived: BoundedCache<number, Uint8Array>;
  /** The rows that the remote lacked or sent damaged, each with the time at which that was found. */
  private readonly faults = new BoundedCache<number, number>(200_000);
  private readonly underWay = new Map<number, Promise<void>>();
  private readonly neighbours: Record<DataTable, Neighbours>;
  private readonly reader: BlockingReader;
  private readonly batches = pLimit(1);
  /** The records that wait for the batch in progress to end. */
  private nextBatch: { readonly ids: Set<number>; readonly done: Promise<void> } | undefined;
  /** The unused part of a prefetch's budget, which the next batch may spend on the rows between the requested ones. */
  private grantedBytes = 0;
  private fetchedBytes = 0;
  /**
   * While this is set, a read of a missing row adds its id here and throws `Unfetched` instead of blocking.
   */
  private misses: RowIds | undefined;
  /** The last failure to reach the remote: when the attempt ended, and how many milliseconds it took. */
  private outage: { error: UnreachableError; end: number; cost: number } | undefined;

  /** Without a `cache`, fetched rows stay in memory only. */
  constructor(
    private readonly store: Store,
    private readonly remote: Remote,
    private readonly blockSize: number,
    private readonly cache?: Cache,
  ) {
    this.arrived = new BoundedCache(cache ? BUFFER_BYTES : MEMORY_BYTES, (data) => data.length + 200);
    this.neighbours = { records: new Neighbours(RECORD_BYTES), blocks: new Neighbours(blockSize) };
    this.reader = new BlockingReader(remote);
    this.fetcher = cache && {
      leastRead: 0,
      longestWindow: cache.readAheadBytes,
      request: (blocks) => void this.fetch('blocks', blocks.map(idOf)).catch(() => {}),
      // Fetched blocks land in the store, where an ordinary read finds them.
      take: () => undefined,
    };
  }

  get keepsRows(): boolean {
    return this.cache !== undefined;
  }

  get readAheadBytes(): number {
    return this.cache?.readAheadBytes ?? 0;
  }

  mayReuse(entry: DedupEntry): boolean {
    return this.cache?.mayReuse(entry) ?? false;
  }

  close(): void {
    this.reader.close();
  }

  get(table: DataTable, id: number, local: Uint8Array | undefined): Uint8Array | undefined {
    this.cache?.noteUse(table, id);
    const key = keyOf(table, id);
    const data = local ?? this.arrived.get(key);
    if (data || !this.isWanted(table, id)) return data;
    if (this.misses) {
      this.misses[table].push(id);
      throw new Unfetched();
    }
    // A blocking read stalls the whole mount, so after a time-out such reads fail at once for a while.
    this.checkOutage(3);
    const ids = this.neighbours[table].around(id).filter((each) => this.isWanted(table, each));
    const start = performance.now();
    try {
      this.accept(table, ids, this.reader.read({ table, ids }));
    } catch (error) {
      throw this.noteFailure(error, start);
    }
    return this.arrived.get(key);
  }

  reject(table: DataTable, id: number): boolean {
    const key = keyOf(table, id);
    const isFresh = this.arrived.get(key) !== undefined;
    this.arrived.delete(key);
    if (isFresh) this.faults.set(key, performance.now());
    return (this.cache?.discard(table, id) ?? false) && !isFresh;
  }

  forget(): void {
    this.arrived.clear();
    this.faults.clear();
  }

  during<Result>(mode: 'wait' | 'throw', work: () => Result): Result {
    return this.recordingMisses(mode === 'wait' ? undefined : { records: [], blocks: [] }, work);
  }

  whenFetched(attempt: () => void, fail: (error: unknown) => void, round = 0): void {
    const misses: RowIds = { records: [], blocks: [] };
    try {
      this.recordingMisses(misses, attempt);
    } catch (error) {
      if (!(error instanceof Unfetched) || round === MAX_ROUNDS) return fail(error);
      for (const table of DATA_TABLES) if (misses[table].length > 0) this.stalls[table]++;
      this.fetchAll(misses, true).then(() => this.whenFetched(attempt, fail, round + 1), fail);
      return;
    }
    if (misses.records.length > 0) this.stalls.records++;
    // The attempt succeeded without these rows, but the next request is likely to want them.
    this.fetchAll(misses, true).catch(() => {});
  }

  prefetch(touch: () => void): void {
    this.gather(touch).catch(() => {});
  }

  async round(touch: (round: Round) => void, budget: number): Promise<number> {
    if (!this.store.isOpen) throw new UnreachableError(`${this.remote.url} is closed`);
    const misses: RowIds = { records: [], blocks: [] };
    const records = new Set<number>();
    let blockBytes = 0;
    const needed = (): number => {
      for (const id of misses.records.splice(0)) records.add(id);
      return records.size * RECORD_BYTES + blockBytes;
    };
    const needBlock: Round['needBlock'] = ({ id, size }) => {
      if (!this.isWanted('blocks', id)) return;
      misses.blocks.push(id);
      blockBytes += size;
    };
    this.recordingMisses(misses, () => touch({ isFull: () => needed() >= budget, needBlock }));
    const [bytes, before] = [needed(), this.fetchedBytes];
    if (records.size > 0) this.grantedBytes = Math.max(0, budget - bytes) / 2;
    await Promise.all([
      this.fetchRecords([...records]),
      this.fetch('blocks', misses.blocks, { ...this.inBulk, rowBytes: blockBytes / misses.blocks.length }),
    ]);
    return Math.max(bytes, this.fetchedBytes - before);
  }

  fetchRecent(): Promise<void> {
    const end = this.store.records.firstPending;
    const ids = Array.from({ length: Math.min(RECENT_RECORDS, end - 1) }, (_, i) => end - 1 - i);
    return this.fetch('records', ids, { mostSpareBytes: REQUEST_BYTES });
  }

  /**
   * Runs `work`, fetches all the rows that it missed, and repeats until it misses none. `work` may catch
   * `Unfetched` and carry on, so that each round fetches a whole level of a tree.
   */
  async gather<Result>(work: () => Result): Promise<Result> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const misses: RowIds = { records: [], blocks: [] };
      try {
        const result = this.recordingMisses(misses, work);
        if (misses.records.length + misses.blocks.length === 0) return result;
      } catch (error) {
        if (misses.records.length + misses.blocks.length === 0) throw error;
      }
      await this.fetchAll(misses, false);
    }
    throw new UnreachableError(`what is needed of ${this.remote.url} does not fit in memory; ask for less`);
  }

  /** Resolves when the rows have arrived, or are known to be missing. */
  async fetch(
    table: DataTable,
    ids: readonly number[],
    {
      requestBytes = REQUEST_BYTES,
      leastSpareBytes = 0,
      mostSpareBytes = 0,
      rowBytes = table === 'records' ? RECORD_BYTES : this.blockSize,
    } = {},
  ): Promise<void> {
    if (ids.length === 0 || !this.store.isOpen) return;
    const isNeeded = (id: number) => !this.underWay.has(keyOf(table, id)) && this.isWanted(table, id);
    const wanted = [...new Set(ids)].filter(isNeeded).sort((a, b) => a - b);
    if (wanted.length > 0) this.checkOutage(0.25);
    const spareBytes = Math.min(
      mostSpareBytes,
      Math.max(leastSpareBytes, SPARE_BYTES * (wanted.length - FEW_ROWS)),
    );
    for (const batch of batchesOf(wanted, Math.ceil(requestBytes / rowBytes))) {
      const request = this.request(table, batch, (spareBytes * batch.length) / wanted.length);
      for (const id of batch) this.underWay.set(keyOf(table, id), request);
    }
    await Promise.all(new Set(ids.flatMap((id) => this.underWay.get(keyOf(table, id)) ?? [])));
  }

  private get inBulk() {
    return { requestBytes: PREFETCH_BYTES, mostSpareBytes: this.readAheadBytes };
  }

  /** Fetches records. A mount has many concurrent readers, so the misses that come during a fetch share the next round trip. */
  private fetchRecords(ids: readonly number[]): Promise<void> {
    const isAsked = ids.every((id) => this.underWay.has(keyOf('records', id)));
    if (!this.cache || isAsked) return this.fetch('records', ids);
    this.nextBatch ??= { ids: new Set(), done: this.batches(() => this.fetchBatch()) };
    for (const id of ids) this.nextBatch.ids.add(id);
    return this.nextBatch.done;
  }

  private async fetchBatch(): Promise<void> {
    // One turn of the event loop lets the readers of the last batch add their next misses.
    await setImmediate();
    const [ids, leastSpareBytes] = [this.nextBatch?.ids ?? [], this.grantedBytes];
    [this.nextBatch, this.grantedBytes] = [undefined, 0];
    await this.fetch('records', [...ids], { ...this.inBulk, leastSpareBytes });
  }

  private async request(table: DataTable, ids: number[], spareBytes: number): Promise<void> {
    const start = performance.now();
    try {
      const rows = await this.remote.read(table, ids, spareBytes);
      if (this.store.isOpen) this.accept(table, ids, rows);
    } catch (error) {
      throw this.noteFailure(error, start);
    } finally {
      for (const id of ids) this.underWay.delete(keyOf(table, id));
    }
  }

  private async fetchAll(misses: RowIds, guess: boolean): Promise<void> {
    await Promise.all(
      DATA_TABLES.map((table) => {
        const ids = [...new Set(misses[table])];
        const isAlone = guess && ids.length === 1 && !this.underWay.has(keyOf(table, ids[0]));
        const wanted = isAlone ? this.neighbours[table].around(ids[0]) : ids;
        return table === 'records' ? this.fetchRecords(wanted) : this.fetch(table, wanted);
      }),
    );
  }

  private recordingMisses<Result>(misses: RowIds | undefined, work: () => Result): Result {
    const outer = this.misses;
    this.misses = misses;
    try {
      return work();
    } finally {
      this.misses = outer;
    }
  }

  /**
   * True if a row should be fetched. Ids that this store has not assigned yet are never fetched, because on
   * the remote they may belong to another writer's rows.
   */
  private isWanted(table: DataTable, id: number): boolean {
    const key = keyOf(table, id);
    return (
      id < this.store[table].firstPending &&
      !this.arrived.get(key) &&
      !this.isFaulty(key) &&
      !this.store[table].has(id)
    );
  }

  private isFaulty(key: number): boolean {
    const time = this.faults.get(key);
    return time !== undefined && (!this.cache || performance.now() < time + FAULT_MS);
  }

  private accept(table: DataTable, ids: readonly number[], rows: readonly Row[]): void {
    this.outage = undefined;
    this.fetchedBytes += bytesIn(rows);
    const missing = new Set(ids);
    const asked = rows.filter(({ id }) => missing.delete(id) || this.isWanted(table, id));
    for (const { id, data } of asked) this.arrived.set(keyOf(table, id), data);
    for (const id of missing) this.faults.set(keyOf(table, id), performance.now());
    this.cache?.keep(asked.filter(({ id }) => !this.store[table].has(id)));
  }

  private noteFailure(error: unknown, start: number): unknown {
    const end = performance.now();
    if (error instanceof UnreachableError) this.outage = { error, end, cost: end - start };
    return error;
  }

  /**
   * Rethrows the last failure to reach the remote, until `factor` times that attempt's duration has passed. So a
   * refused connection is retried almost at once, but the kernel's retries of a read do not each wait for a time-
   * out.
   */
  private checkOutage(factor: number): void {
    const { outage } = this;
    if (outage && performance.now() < outage.end + factor * outage.cost) throw outage.error;
  }
}
