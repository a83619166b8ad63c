import { firstFailing } from '../../encoding/bisect.js';
import type { VersionNumber } from '../../format/kinds.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { describeError, DamageError } from '../../util/errors.js';
import { ID_LIMIT } from '../rows.js';
import type { Statement } from '../sqlite/connection.js';
import { PAGE_SIZE } from '../sqlite/schema.js';
import type { Counters } from './counters.js';
import type { TableOwner } from './table-owner.js';

/** The pending rows are written once there are this many. */
const BATCH = 32768;
const SWEPT_ROWS = 1024;
const NAME = 'the path index';

/** A section holds the rows whose keys agree above these bits, and whose versions do. */
const KEY_BITS = 42;
const VERSION_BITS = 16;
const [SECTION_KEYS, SECTION_VERSIONS] = [2 ** KEY_BITS, 2 ** VERSION_BITS];
const CACHED_ROWS = 2 ** 20;

/** The checksum of a section is the sum of its rows' terms, modulo this prime. Any change of one byte changes it. */
const PRIME = 2 ** 31 - 1;
const termOf = (key: number, version: number) => ((key % PRIME) + version * 65599 + 1) % PRIME;
const reduced = (sum: number) => ((sum % PRIME) + PRIME) % PRIME;

/** The name of the counter with the checksum of a row's section. */
function sectionOf(key: number, version: number) {
  return `touches ${Math.floor(key / SECTION_KEYS)} ${Math.floor(version / SECTION_VERSIONS)}` as const;
}

/** The checksum of each section, from the rows of the versions from a parameter on. */
const SUMS = `SELECT 'touches ' || (key >> ${KEY_BITS}) || ' ' || (version >> ${VERSION_BITS}),
  sum((key % ${PRIME} + version * 65599 + 1) % ${PRIME}) % ${PRIME} FROM touches WHERE version >= ? GROUP BY 1`;

/** A section's checksum and its rows, in one statement, so that both are from one state. It steps from key to key, past other versions. */
const SECTION = `WITH RECURSIVE keys(key) AS (
    SELECT min(key) FROM touches WHERE key >= @low
    UNION SELECT (SELECT min(key) FROM touches WHERE key > keys.key) FROM keys WHERE key < @high)
  SELECT (SELECT value FROM counters WHERE name = @name), group_concat((t.key + 0) || ',' || (t.version + 0))
  FROM keys CROSS JOIN touches t ON t.key = keys.key AND t.version >= @first AND t.version < @end WHERE keys.key < @high`;

interface Section {
  readonly sum: number;
  readonly rows: number;
  /** The versions under each key, ascending. */
  readonly versions: ReadonlyMap<number, VersionNumber[]>;
}

/**
 * The rows of the path index, in the table `touches`: which versions are listed under which keys. It only speeds up queries, and
 * can be rebuilt from the versions, so a fault in writing it is never thrown.
 *
 * SQLite does not notice a changed or hidden row. So the rows are read in whole sections, each with a checksum among the counters.
 */
export class PathTable {
  /** After damage in this table, nothing more is written to it, and queries yield every version. */
  isDamaged = false;
  private next: VersionNumber = 0;
  /** What `written` was when the pending rows were begun. */
  private pendingFrom: VersionNumber = 0;
  /** The rows that are not written yet, as [key, version, key, version, ...]. */
  private pending: number[] = [];
  private readonly sections = new BoundedCache<string, Section>(CACHED_ROWS, ({ rows }) =>
    Math.min(CACHED_ROWS / 4, 8 + rows),
  );
  private readonly insert: Statement<[number, number]>;
  private readonly selectSection: Statement<[object], [number | null, string | null]>;

  constructor(
    private readonly owner: TableOwner,
    private readonly counters: Counters,
  ) {
    this.insert = owner.db.prepare('INSERT OR IGNORE INTO touches VALUES (?, ?)');
    this.selectSection = owner.db.prepare<[object], [number | null, string | null]>(SECTION).raw();
    this.reload();
  }

  /** The first version that has not been added. */
  get indexed(): VersionNumber {
    return this.next;
  }

  /** The first version that queries do not see. It is 0 if its own checksum fails, as for the rows of a release that kept none. */
  get written(): VersionNumber {
    // Both counters must be from one state of the store, although another thread may be writing.
    this.owner.beforeRead();
    const indexed = this.counters.get('indexed');
    return termOf(0, indexed) === this.counters.get('indexedSum') ? indexed : 0;
  }

  /** Lists a version under some keys. Each version must come after those before it, and may come again. */
  add(version: VersionNumber, keys: readonly number[]): void {
    for (const key of keys) this.pending.push(key, version);
    this.next = Math.max(this.next, version + 1);
  }

  /** Writes the pending rows if there are many. Like `flush`, call it only when their versions are in the store. */
  flushIfFull(): void {
    if (this.pending.length >= 2 * BATCH) this.flush();
  }

  /** Writes the pending rows. If that fails they are dropped, and their versions count as not added, and the result is false. */
  flush(): boolean {
    const { pending } = this;
    if (pending.length === 0) return true;
    try {
      if (!this.isDamaged) this.owner.transact(32 * pending.length, () => this.write(pending));
      [this.pending, this.pendingFrom] = [[], this.next];
      return !this.isDamaged;
    } catch (error) {
      this.reload();
      this.isDamaged = this.owner.faults.noteError(NAME, error);
      if (!this.isDamaged) this.owner.warn(`cannot write ${NAME}: ${describeError(error)}`);
      return false;
    }
  }

  /** Drops the pending rows, and goes on from what the store holds. If that cannot be read, indexing starts again. */
  reload(): void {
    this.pending = [];
    try {
      this.next = this.pendingFrom = this.written;
    } catch (error) {
      this.next = this.pendingFrom = 0;
      this.owner.warn(`cannot read ${NAME}: ${describeError(error)}`);
    }
  }

  /** Makes the versions from `first` on count as not added. Their rows stay. */
  rewindTo(first: VersionNumber): void {
    this.flush();
    this.owner.transact(0, () => this.setWritten(Math.min(this.written, first)));
    this.reload();
  }

  /** As `rewindTo`, but removes the rows too. */
  dropFrom(first: VersionNumber): void {
    const { owner } = this;
    this.rewindTo(first);
    const remove = () => {
      if (this.next === 0) return this.clear();
      this.addToSums(this.sumsFrom(first), -1);
      owner.db.prepare('DELETE FROM touches WHERE version >= ?').run(first);
    };
    owner.faults.tolerate(NAME, () => owner.transact(0, remove));
  }

  /** Removes some rows of [key, version, ...], which is quicker than `dropFrom`. Their versions must count as not added. */
  remove(rows: readonly number[]): void {
    const { owner } = this;
    const remove = () => runOn(rows, owner.db.prepare('DELETE FROM touches WHERE key = ? AND version = ?'));
    owner.faults.tolerate(NAME, () => owner.transact(32 * rows.length, () => this.addToSums(remove(), -1)));
  }

  /** Removes the rows of the versions that no longer exist. It yields after each few. */
  *sweep(exists: (version: VersionNumber) => boolean): Generator<undefined> {
    const { owner } = this;
    if (this.written === 0) return void owner.transact(0, () => this.clear());
    const page = owner.db
      .prepare<number[], [number, number]>(
        `SELECT * FROM touches WHERE (key, version) > (?, ?) AND key BETWEEN -${ID_LIMIT} AND ${ID_LIMIT}
           AND version BETWEEN 0 AND ${ID_LIMIT} ORDER BY key, version LIMIT ${SWEPT_ROWS}`,
      )
      .raw();
    const remove = owner.db.prepare<[number, number]>('DELETE FROM touches WHERE key = ? AND version = ?');
    for (let rows = page.all(-Infinity, 0); rows.length > 0; rows = page.all(...rows[rows.length - 1])) {
      const dead = rows.filter(([, version]) => !exists(version)).flat();
      if (dead.length > 0) owner.transact(3 * PAGE_SIZE, () => this.addToSums(runOn(dead, remove), -1));
      yield;
    }
  }

  /** Yields the versions under a key that lie below `written`, and after `beyond` or with `backward` before it. The nearest comes first. */
  *versions(
    key: number,
    { beyond, backward, written }: { beyond: number; backward: boolean; written: VersionNumber },
  ): Generator<VersionNumber, undefined> {
    const step = backward ? -1 : 1;
    for (let at = backward ? Math.min(beyond, written) - 1 : beyond + 1; at >= 0 && at < written;) {
      const section = this.sectionAt(key, at);
      const start = at - (at % SECTION_VERSIONS);
      if (section) {
        const listed = section.versions.get(key) ?? [];
        const below = firstFailing(0, listed.length, (index) => listed[index] < (backward ? at + 1 : at));
        for (let i = backward ? below - 1 : below; listed[i] < written; i += step) yield listed[i];
        at = backward ? start - 1 : start + SECTION_VERSIONS;
      } else {
        yield at;
        at += step;
      }
    }
  }

  /** Compares all rows with their checksums, and notes a fault if they differ. */
  check(): void {
    this.tolerating(() => {
      if (this.written === 0) return;
      const stored = this.owner.db
        .prepare<[], [string, number]>("SELECT * FROM counters WHERE name GLOB 'touches *' AND value")
        .raw();
      const asText = (sums: Iterable<[string, number]>) =>
        [...sums]
          .filter(([, sum]) => sum !== 0)
          .sort()
          .join();
      if (asText(stored.all()) !== asText(this.sumsFrom(-Infinity)))
        throw new DamageError('a checksum differs');
    });
  }

  private tolerating<Result>(read: () => Result): Result | undefined {
    const outcome = this.isDamaged
      ? undefined
      : this.owner.faults.tolerate(NAME, () => (this.owner.beforeRead(), [read()]));
    this.isDamaged = !outcome;
    return outcome?.[0];
  }

  /** The section of a row, or undefined if the table is damaged. */
  private sectionAt(key: number, version: VersionNumber): Section | undefined {
    return this.tolerating(() => {
      const name = sectionOf(key, version);
      const known = this.sections.get(name);
      if (known?.sum === this.counters.get(name)) return known;
      const [low, first] = [
        Math.floor(key / SECTION_KEYS) * SECTION_KEYS,
        version - (version % SECTION_VERSIONS),
      ];
      const bounds = { name, low, high: low + SECTION_KEYS, first, end: first + SECTION_VERSIONS };
      const [stored, text] = this.selectSection.get(bounds) ?? [];
      const section = sectionFrom(text?.split(',').map(Number) ?? []);
      if (section.sum !== (stored ?? 0)) throw new DamageError('a checksum differs');
      this.sections.set(name, section);
      return section;
    });
  }

  private write(rows: readonly number[]): void {
    if (this.written !== this.pendingFrom) throw new DamageError('its counter has changed');
    if (this.pendingFrom === 0) this.clear();
    this.addToSums(runOn(rows, this.insert), 1);
    this.setWritten(this.next);
  }

  private setWritten(indexed: VersionNumber): void {
    this.counters.setAll({ indexed, indexedSum: termOf(0, indexed) });
  }

  private clear(): void {
    this.owner.db.exec("DELETE FROM touches; DELETE FROM counters WHERE name GLOB 'touches *'");
  }

  private sumsFrom(first: VersionNumber): Sums {
    const sums = this.owner.db.prepare<[number], [SectionName, number]>(SUMS).raw().all(first);
    return new Map(sums.map(([name, sum]) => [name, reduced(sum)]));
  }

  private addToSums(sums: Sums, sign: 1 | -1): void {
    for (const [name, sum] of sums) this.counters.set(name, reduced(this.counters.get(name) + sign * sum));
  }
}

type SectionName = ReturnType<typeof sectionOf>;
type Sums = Map<SectionName, number>;

/** Runs a statement on each row of [key, version, ...], and sums the terms of those that it has changed. */
function runOn(rows: readonly number[], statement: Statement<[number, number]>): Sums {
  const sums: Sums = new Map();
  for (let i = 0; i < rows.length; i += 2) {
    const [key, version] = [rows[i], rows[i + 1]];
    if (statement.run(key, version).changes === 0) continue;
    const name = sectionOf(key, version);
    sums.set(name, ((sums.get(name) ?? 0) + termOf(key, version)) % PRIME);
  }
  return sums;
}

function sectionFrom(rows: readonly number[]): Section {
  const versions = new Map<number, VersionNumber[]>();
  let sum = 0;
  for (let i = 0; i < rows.length; i += 2) {
    const [key, version] = [rows[i], rows[i + 1]];
    const listed = versions.get(key) ?? versions.set(key, []).get(key);
    listed?.push(version);
    sum = (sum + termOf(key, version)) % PRIME;
  }
  for (const listed of versions.values()) listed.sort((a, b) => a - b);
  return { sum: reduced(sum), rows: rows.length / 2, versions };
}
