import type { RecordId } from '../../flexlist/node.js';
import { decodeHead, isSameHead, type SignedHead } from '../../format/head.js';
import { describeError, isExpected } from '../../util/errors.js';
import { ID_LIMIT } from '../rows.js';
import { decodeBundle, encodeBundle, type Bundle } from './bundle.js';
import type { TableOwner } from './table-owner.js';

/** A bundle is full when it reaches either of these limits. */
const FULL = { records: 128, bytes: 2 ** 18 };

const CATCH_UP_BUNDLES = 8;

/** A record's new data. Without any, the record is removed. */
type RecordChange = { readonly id: RecordId; readonly data?: Uint8Array };

type Stored = { last: number; data: unknown };

/**
 * The second copies of the records and the head, in the table `copies`. Each row is a bundle, whose id is at least that of its
 * last record. For example, if the rows have the ids 128 and 256, the second holds exactly the records from 129 to 256.
 *
 * New records are copied only later, so the two copies lie in different parts of the file. Faults are reported, never thrown.
 */
export class Copies {
  /** After damage in this table, nothing more is written to it. */
  private isDamaged = false;

  /** `exists` is false for a cache, and for a reader of a store of format 1. `lastLimit` is the id of the next record. */
  constructor(
    private readonly owner: TableOwner,
    readonly exists: boolean,
    private lastLimit: RecordId,
  ) {}

  /** The bundle that has the record's copy, if there is one and it is intact. */
  bundleOf(id: RecordId): Bundle | undefined {
    return this.decode(this.attempt(() => this.storedFrom(id)));
  }

  /** Yields the intact bundles, newest first. */
  *bundles(): Generator<Bundle> {
    for (let stored = this.attempt(() => this.storedBefore(ID_LIMIT)); stored;) {
      const { last } = stored;
      const bundle = this.decode(stored);
      if (bundle) yield bundle;
      stored = this.attempt(() => this.storedBefore(last));
    }
  }

  /** Writes the full bundles for a new head's records. A migrated store's older records get only a few per call, to keep commits short. */
  keepUp(head: SignedHead): void {
    if (!this.extend(head)) return;
    const { nextRecord } = decodeHead(head);
    const most = CATCH_UP_BUNDLES + (nextRecord - this.lastLimit) / FULL.records;
    this.lastLimit = nextRecord;
    for (let count = 1; count < most && this.extend(head); count++);
  }

  /**
   * Writes one more bundle for the records that `head` covers, and returns true if there may be more to write. Only with
   * `all` does it write one that is not full. Once that has returned false, the head and all its records have copies.
   */
  extend(head: SignedHead, { all = false } = {}): boolean {
    const step = () => {
      const end = this.end();
      const limit = decodeHead(head).nextRecord;
      if (!all && limit - end <= FULL.records) return false;
      const { records, isFull } = this.recordsBetween(end, limit);
      const tail = all && !isFull ? this.decode(this.storedBefore(ID_LIMIT)) : undefined;
      const joins = tail && (records.size === 0 || tail.records.size + records.size <= FULL.records);
      if (this.isDamaged || (records.size === 0 && (!tail || isSameHead(tail.head, head)))) return false;
      const data = encodeBundle({ head, records: joins ? new Map([...tail.records, ...records]) : records });
      this.owner.transact(data.length, () => {
        if (joins) this.put(end, undefined);
        this.put(Math.max(end, ...records.keys()), data);
      });
      return isFull;
    };
    return !this.isDamaged && (this.attempt(step) ?? false);
  }

  /** Prepares the bundles for changes to their records. Call the returned function in the transaction that makes those changes. */
  follow(changes: readonly RecordChange[]): () => void {
    const changed = new Map<number, { head: SignedHead; records: Map<RecordId, Uint8Array> } | undefined>();
    this.attempt(() => {
      const end = changes.length > 0 && !this.isDamaged ? this.end() : 0;
      let last = 0;
      for (const { id, data } of changes.filter(({ id }) => id <= end).sort((a, b) => a.id - b.id)) {
        if (id > last) {
          const stored = this.storedFrom(id);
          const bundle = this.decode(stored);
          last = stored?.last ?? end;
          changed.set(last, bundle && { ...bundle, records: new Map(bundle.records) });
        }
        if (data) changed.get(last)?.records.set(id, data);
        else changed.get(last)?.records.delete(id);
      }
    });
    return () => {
      for (const [last, bundle] of this.isDamaged ? [] : changed)
        this.put(last, bundle?.records.size ? encodeBundle(bundle) : undefined);
    };
  }

  private end(): RecordId {
    return this.stored('SELECT max(last) AS last FROM copies WHERE last < ?', ID_LIMIT)?.last ?? 0;
  }

  private storedFrom(id: RecordId): Stored | undefined {
    return this.stored('SELECT * FROM copies WHERE last >= ? ORDER BY last LIMIT 1', id);
  }

  private storedBefore(id: number): Stored | undefined {
    const stored = this.stored('SELECT * FROM copies WHERE last < ? ORDER BY last DESC LIMIT 1', id);
    // A damaged page can return any id. Refuse one that is out of order, so that the caller's loop ends.
    return stored && stored.last < id ? stored : undefined;
  }

  private recordsBetween(after: RecordId, limit: RecordId) {
    const select = this.owner.statement('SELECT id, data FROM records WHERE id > ? AND id < ? ORDER BY id');
    const records = new Map<RecordId, Uint8Array>();
    let bytes = 0;
    for (const [id, data] of select.raw().iterate(after, limit) as Iterable<[number, unknown]>) {
      if (!(data instanceof Uint8Array) || id <= after) continue;
      records.set(id, data);
      bytes += data.length;
      if (records.size === FULL.records || bytes >= FULL.bytes) return { records, isFull: true };
    }
    return { records, isFull: false };
  }

  private put(last: number, data: Uint8Array | undefined): void {
    if (data) this.owner.statement('INSERT OR REPLACE INTO copies VALUES (?, ?)').run(last, data);
    else this.owner.statement('DELETE FROM copies WHERE last = ?').run(last);
  }

  private decode(stored: Stored | undefined): Bundle | undefined {
    if (!stored) return undefined;
    const bundle = decodeBundle(stored.data);
    if (bundle && [...bundle.records.keys()].every((id) => id <= stored.last)) return bundle;
    this.isDamaged = true;
    this.owner.faults.note('the second copies of some records are damaged');
    return undefined;
  }

  private attempt<Result>(work: () => Result): Result | undefined {
    try {
      return this.exists ? work() : undefined;
    } catch (error) {
      if (!isExpected(error)) throw error;
      if (this.owner.faults.noteError('the table of second copies', error)) this.isDamaged = true;
      else this.owner.warn(`cannot write the second copies of records: ${describeError(error)}`);
      return undefined;
    }
  }

  private stored(sql: string, id: number): Stored | undefined {
    return this.owner.statement(sql).get(id) as Stored | undefined;
  }
}
