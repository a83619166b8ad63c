import { sha256 } from '../encoding/sha256.js';
import type { BlockRef, Link, RecordId } from '../flexlist/node.js';
import type { SignedHead } from '../format/head.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { unlessDamaged } from '../util/errors.js';
import type { StoreMode } from './mode.js';
import { pieceFor } from './nodes/record-reader.js';
import { withPiece } from './nodes/spans.js';
import type { DataRow, DataTable } from './rows.js';
import { Scanner } from './scan/scanner.js';
import type { BlobTable } from './tables/blob-table.js';
import { decodeBundle, type Bundle } from './tables/bundle.js';
import type { Copies } from './tables/copies.js';

/** Rescued rows wait in memory, up to this many bytes, until they are written. A dropped row is rescued again when needed. */
const HELD_BYTES = 32 * 2 ** 20;

/** Another copy of the volume, as synchronous code reads it. */
export interface Replica {
  readonly url: string;
  /** Undefined if the replica lacks the row, or does not answer. */
  get(table: DataTable, id: number): Uint8Array | undefined;
}

export interface RescueOptions {
  /** The file whose pages are scanned, if that is not the store's own. */
  readonly file?: string;
  readonly replica?: Replica;
  /** Called with each rescued row, and a phrase for the user that says where it was found. */
  readonly onRescue?: (row: DataRow, origin: string) => void;
}

/** The damaged store. If it has no file, SQLite cannot open it, and its tables are empty. */
type Rescued = Record<DataTable, BlobTable> & { path: string; copies: Copies; mode: StoreMode };

const SECOND_COPY = 'its second copy';
const PAGES = "the store's pages";

/**
 * Looks elsewhere for a row that is missing or damaged: among the second copies, in the pages that SQLite cannot reach, and
 * in a replica. It takes a row only if that has the hash by which it was asked for.
 */
export class Rescuer {
  /** Totals of what was rescued: rows, the records among them, their bytes, and the rows not yet written to the store. */
  readonly counts = { rows: 0, records: 0, bytes: 0, unwritten: 0 };
  private readonly held = new Map<string, DataRow>();
  private heldBytes = 0;
  private openScanner: Scanner | undefined;
  private bundleIds: number[] | undefined;
  private readonly scannedBundles = new BoundedCache<number, Bundle | null>(16);

  constructor(
    private readonly store: Rescued,
    private readonly options: RescueOptions,
  ) {}

  /** The rescued copy of a row, if there is one. Readers use it in place of the table's row. */
  standIn(table: DataTable, id: number): Uint8Array | undefined {
    const row = this.held.size > 0 ? this.held.get(table + id) : undefined;
    if (row || this.store.mode.hasFile) return row?.data;
    const [data] = this.scanner.find(table, id);
    return data;
  }

  block({ id, hash }: BlockRef): Uint8Array | undefined {
    for (const [data, origin] of this.candidates('blocks', id))
      if (data && sha256(data) === hash) return this.hold({ table: 'blocks', id, data }, origin);
    return undefined;
  }

  /**
   * Rescues the record of a link, and returns true on success. A second copy has a checksum, so it is taken whole. From any other
   * source only the link's piece is trusted, because the link's hash verifies nothing else.
   */
  record(link: Link): boolean {
    const { record: id } = link;
    for (const [theirs, origin] of this.candidates('records', id)) {
      const piece = pieceFor(link, theirs);
      if (!theirs || !piece) continue;
      const ours = origin === SECOND_COPY ? undefined : unlessDamaged(() => this.store.records.getLocal(id));
      const data = ours ? withPiece(ours, theirs, [link.offset, piece.end]) : theirs;
      return this.hold({ table: 'records', id, data }, origin) !== undefined;
    }
    return false;
  }

  /** Yields the head as the page scanner reads it, then the heads of the bundles from the last to the first, and then any others. */
  *heads(): Generator<SignedHead> {
    const { head } = this.scanner;
    if (head) yield head;
    for (const bundle of this.store.copies.bundles()) yield bundle.head;
    for (const id of this.scannedBundleIds.toReversed()) {
      const bundle = this.scannedBundle(id);
      if (bundle) yield bundle.head;
    }
    yield* this.scanner.strayHeads();
  }

  /** Passes the rescued rows to `write`, and forgets them unless that throws. */
  writeWith(write: (rows: DataRow[]) => void): number {
    const { size } = this.held;
    if (size === 0) return 0;
    write([...this.held.values()]);
    this.counts.unwritten -= size;
    this.held.clear();
    this.heldBytes = 0;
    return size;
  }

  close(): void {
    this.openScanner?.close();
    this.openScanner = undefined;
  }

  private get scanner(): Scanner {
    return (this.openScanner ??= new Scanner(this.options.file ?? this.store.path));
  }

  private get scannedBundleIds(): number[] {
    return (this.bundleIds ??= Array.from(this.scanner.rows('copies'), ({ id }) => id).sort((a, b) => a - b));
  }

  private scannedBundle(id: number): Bundle | null {
    let bundle = this.scannedBundles.get(id);
    if (bundle === undefined) {
      for (const data of this.scanner.find('copies', id)) if ((bundle = decodeBundle(data))) break;
      this.scannedBundles.set(id, (bundle ??= null));
    }
    return bundle;
  }

  private copyOf(id: RecordId): Uint8Array | undefined {
    const copy = this.store.copies.bundleOf(id)?.records.get(id);
    const last = copy ? undefined : this.scannedBundleIds.find((each) => each >= id);
    return last === undefined ? copy : this.scannedBundle(last)?.records.get(id);
  }

  private *candidates(table: DataTable, id: number): Generator<[Uint8Array | undefined, string]> {
    const { replica } = this.options;
    if (table === 'records') yield [this.copyOf(id), SECOND_COPY];
    for (const data of this.scanner.find(table, id)) yield [data, PAGES];
    if (replica) yield [replica.get(table, id), replica.url];
  }

  private hold(found: DataRow, origin: string): Uint8Array {
    const { held, counts } = this;
    // Copy the data, because it may be a view that would keep a much larger buffer in memory.
    const row = { ...found, data: Buffer.from(found.data) };
    const key = row.table + row.id;
    const earlier = held.get(key);
    held.set(key, row);
    this.heldBytes += row.data.length - (earlier?.data.length ?? 0);
    if (!earlier) {
      counts.rows++;
      if (row.table === 'records') counts.records++;
      counts.unwritten++;
      counts.bytes += row.data.length;
    }
    this.options.onRescue?.(row, origin);
    for (const [oldest, { data }] of held) {
      if (this.heldBytes <= HELD_BYTES || oldest === key) break;
      held.delete(oldest);
      this.heldBytes -= data.length;
    }
    return row.data;
  }
}
