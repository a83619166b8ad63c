/** Copies all that the page scanner finds in a damaged store into a new file. The caller verifies the result. */
import { closeSync, fdatasync, openSync } from 'node:fs';
import { decodeHead, type SignedHead } from '../format/head.js';
import { isExpected, unless } from '../util/errors.js';
import { IdSet } from '../util/id-set.js';
import { TABLES, dataTableOf, idLimitsOf, type IdLimits } from './rows.js';
import { dataOf, type Scanner } from './scan/scanner.js';
import { explain, type Database } from './sqlite/connection.js';
import { createEmptyStore } from './sqlite/file.js';
import { openSnapshot } from './sqlite/opening.js';
import { damagedTables } from './sqlite/set-aside.js';
import { decodeBundle } from './tables/bundle.js';
import { countersAfterLoss, type CounterName } from './tables/counters.js';
import { HeadTable } from './tables/head-table.js';
import { Lineage } from './tables/lineage.js';

/** A row whose id is more than this far beyond the head's id limits is taken to be damaged, and not merely uncommitted. */
const UNCOMMITTED_IDS = 2 ** 24;

const SYNC_BYTES = 256 * 2 ** 20;

/** The counters that are copied to the new store. The others are recomputed. */
const KEPT_COUNTERS: readonly CounterName[] = ['batch', 'replayed', 'tagKey', 'tagged', 'collected'];

export interface RebuildPlan {
  readonly from: string;
  readonly to: string;
  readonly scanner: Scanner;
  readonly head: SignedHead;
  readonly isCache: boolean;
  /** True if rows beyond the head's id limits are to be kept, because the head may not be the newest state. */
  readonly keepsLaterRows: boolean;
  readonly onProgress: (bytes: number) => void;
}

/** The rows of the two small tables, which the page scanner does not read. A damaged table has none. */
function readBookkeeping(path: string) {
  return unless(isExpected, () => {
    const { db } = openSnapshot(path);
    try {
      const damaged = damagedTables(db);
      const [counters, lineage] = (['counters', 'lineage'] as const).map((table) =>
        damaged.includes(table)
          ? undefined
          : db.prepare<[], [unknown, unknown]>(`SELECT * FROM ${table}`).raw().all(),
      );
      return { counters, lineage };
    } finally {
      db.close();
    }
  });
}

function copyBookkeeping(db: Database, { from, head, isCache }: RebuildPlan): void {
  const { counters = [], lineage } = readBookkeeping(from) ?? {};
  const setCounter = db.prepare('INSERT OR REPLACE INTO counters VALUES (?, ?)');
  for (const entry of Object.entries(countersAfterLoss(isCache))) setCounter.run(...entry);
  for (const [name, value] of counters)
    if (KEPT_COUNTERS.includes(name as CounterName) && Number.isSafeInteger(value))
      setCounter.run(name, value);
  const addSession = db.prepare('INSERT OR REPLACE INTO lineage VALUES (?, ?)');
  for (const [session, last] of lineage ?? [])
    if (session instanceof Uint8Array && Number.isSafeInteger(last)) addSession.run(session, last);
  if (!lineage) new Lineage(db).noteLoss(decodeHead(head).sequence);
}

function copyDedupIndex(db: Database, scanner: Scanner): void {
  const insert = db.prepare('INSERT OR IGNORE INTO hints VALUES (?, ?, ?)');
  for (const row of scanner.rows('hints')) {
    const [id, offset] = row.values() ?? [];
    if (Number.isSafeInteger(id) && (offset === null || Number.isSafeInteger(offset)))
      insert.run(row.id, id, offset);
  }
}

/** Copies the records, blocks and block tags. Returns the records that had to be taken from their second copies. */
function copyRows(db: Database, scanner: Scanner, limits: IdLimits, onRow: (bytes: number) => void) {
  const mended = { rows: 0, bytes: 0 };
  for (const table of TABLES) {
    const insert = db.prepare(`INSERT OR IGNORE INTO ${table} VALUES (?, ?)`);
    for (const row of scanner.rows(table)) {
      const data = row.id > 0 && row.id < limits[dataTableOf(table)] ? dataOf(row) : undefined;
      if (data) insert.run(row.id, data);
      onRow(data?.length ?? 0);
    }
  }
  const replace = db.prepare(
    'INSERT INTO records VALUES (?, ?) ON CONFLICT DO UPDATE SET data = excluded.data WHERE data != excluded.data',
  );
  const copied = new IdSet();
  for (const row of scanner.rows('copies')) {
    for (const [id, data] of decodeBundle(dataOf(row))?.records ?? []) {
      if (id >= limits.records || !copied.add(id) || replace.run(id, data).changes === 0) continue;
      mended.rows++;
      mended.bytes += data.length;
    }
    onRow(0);
  }
  return mended;
}

/** Builds the new file, and calls `check` while that is still being synced. `check` gets the records that were taken from their second copies. */
export async function rebuild<Result>(
  plan: RebuildPlan,
  check: (copied: { rows: number; bytes: number }) => Promise<Result>,
): Promise<Result> {
  const { to, scanner, head, keepsLaterRows, onProgress } = plan;
  const { records, blocks } = idLimitsOf(decodeHead(head));
  const slack = keepsLaterRows ? UNCOMMITTED_IDS : 0;
  const db = createEmptyStore(to);
  // The file is synced from time to time on another thread, so that the disk works while it is written and verified.
  const fd = openSync(to, 'r');
  const syncs: Promise<Error | null>[] = [];
  const startSync = () => syncs.push(new Promise((resolve) => fdatasync(fd, resolve)));
  let done = 0;
  const onRow = (bytes: number): void => {
    onProgress((done += bytes));
    if (done >= (syncs.length + 1) * SYNC_BYTES) startSync();
  };
  try {
    // An unfinished file is thrown away, so it needs no journal. A small page cache fits in the CPU's cache.
    db.unsafeMode().exec(
      'PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = 128; BEGIN',
    );
    new HeadTable(db, to).put(head);
    copyBookkeeping(db, plan);
    const copied = copyRows(db, scanner, { records: records + slack, blocks: blocks + slack }, onRow);
    copyDedupIndex(db, scanner);
    // On a connection that syncs, changing the journal mode would wait for the whole file.
    db.exec('COMMIT; PRAGMA journal_mode = WAL').close();
    startSync();
    const result = await check(copied);
    const failure = (await Promise.all(syncs)).find(Boolean);
    if (failure) throw failure;
    return result;
  } catch (error) {
    throw explain(error);
  } finally {
    db.close();
    await Promise.all(syncs);
    closeSync(fd);
  }
}
