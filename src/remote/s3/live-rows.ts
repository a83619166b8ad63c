/** The mark phase of a bucket's garbage collection: finds the rows that a head needs. */
import type { Link, RecordId } from '../../flexlist/node.js';
import type { Head } from '../../format/head.js';
import { Losses } from '../../format/losses.js';
import { Piece } from '../../store/nodes/piece.js';
import { RecordReader } from '../../store/nodes/record-reader.js';
import { expand, spansOf, thin } from '../../store/nodes/spans.js';
import { type DataTable, dataTableOf, type Table } from '../../store/rows.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { DamageError } from '../../util/errors.js';
import { IdSet } from '../../util/id-set.js';
import { type Job, percent } from '../../util/job.js';
import { checkedHead } from '../../volume/opening/heads.js';
import { isInParentsPiece, needs } from '../needs.js';
import { Catalogue } from './catalogue.js';
import type { Entry, Manifest } from './manifest.js';

/** Records are fetched in aligned runs of this many, since neighbouring records are usually needed together. */
const RECORD_RUN = 256;

export class LiveRows {
  /** The number of live rows that the bucket must hold. Rows that the head lists as lost are not counted. */
  count = 0;
  private readonly live = { records: new IdSet(), blocks: new IdSet() };
  private readonly records = new BoundedCache<number, Uint8Array>(2 ** 27, (data) => data.length + 200);
  private losses = Losses.NONE;
  /** The start and end offsets of the live pieces of each record. They are tracked only after a purge. */
  private readonly pieces: Map<RecordId, number[]> | undefined;
  private marked: Head | undefined;

  constructor(
    private readonly catalogue: Catalogue,
    private readonly url: string,
    readonly thinsRecords: boolean,
    private readonly job: Job,
  ) {
    this.pieces = thinsRecords ? new Map() : undefined;
  }

  has(table: Table, id: number): boolean {
    return this.live[dataTableOf(table)].has(id);
  }

  isCounted(table: Table, id: number): boolean {
    return table !== 'tags' && !this.losses.has(table, id);
  }

  damage(): DamageError {
    const [name, fault] = [...this.catalogue.faults].at(0) ?? [];
    const what = name ? `the object ${name} is ${fault}` : 'a record or block is lost';
    return new DamageError(`cannot collect ${this.url}, because ${what}; flexfs push --repair mends it`);
  }

  /** Drops a record from the cache. Call this when a push has stored a new copy of it. */
  forgetRecord(id: RecordId): void {
    this.records.delete(id);
  }

  /**
   * Marks what a manifest's head needs. A later call walks only what its head adds. `onMarked` hears of each row that
   * has become live, and of each thinned record that has gained a piece.
   */
  async mark(
    { entries, signed }: Manifest,
    onMarked?: (table: DataTable, id: number) => void,
  ): Promise<void> {
    const { catalogue, records } = this;
    const head = checkedHead(signed, this.url);
    const losses = Losses.of(head);
    const base = losses.hasShrunkSince(this.losses) ? undefined : this.marked;
    [this.losses, this.marked] = [losses, head];
    const reader = new RecordReader(records);
    this.job.setProgress(
      () => `Finding what is in use: ${percent(this.count, head.nextRecord + head.nextBlock)}`,
    );
    for (const { link, parent, leaf } of needs(reader, head, base)) {
      if (!link.node && !records.get(link.record)) await this.fetchAround(link.record, entries);
      const [table, id] = leaf ? (['blocks', leaf.block.id] as const) : (['records', link.record] as const);
      const mayBeLost = losses.has(table, id);
      if (!reader.tryOpen(link) && (!mayBeLost || catalogue.faults.size > 0)) throw this.damage();
      const isNew = this.live[table].add(id);
      if (isNew && !mayBeLost) this.count++;
      const isPiece = this.pieces && !leaf && !isInParentsPiece(link, parent);
      if (isPiece) this.notePiece(link, records.get(link.record));
      if (isNew || isPiece) onMarked?.(table, id);
      if (this.job.shouldYield) await this.job.yield();
    }
  }

  /**
   * Returns a record without its dead pieces, or undefined if records are not being thinned. Without `stored`, the
   * result has the right size but placeholder content.
   */
  thinned(id: RecordId, stored?: Uint8Array): Uint8Array | undefined {
    const edges = this.pieces?.get(id);
    if (!edges) return undefined;
    const live = new Uint8Array(edges.reduce((a, b) => Math.max(a, b)));
    for (let i = 0; i < edges.length; i += 2) live.fill(1, edges[i], edges[i + 1]);
    const record = stored ? expand(stored) : live;
    return live.includes(0) ? thin(record, spansOf(live)) : record.subarray(0, live.length);
  }

  private async fetchAround(record: RecordId, entries: readonly Entry[]): Promise<void> {
    const { catalogue, records } = this;
    const run = Array.from({ length: RECORD_RUN }, (_, i) => record - (record % RECORD_RUN) + i);
    const found = await catalogue.find(
      entries,
      'records',
      run.filter((id) => !records.get(id)),
    );
    for (const { id, data } of await catalogue.read('records', found)) records.set(id, data);
  }

  private notePiece({ record, offset }: Link, stored: Uint8Array | undefined): void {
    // A record that the head lists as lost is not thinned, since its pieces may be unreadable.
    if (this.losses.has('records', record)) return;
    const piece = stored && Piece.at(expand(stored), record, offset);
    if (!piece) throw this.damage();
    this.pieces?.set(record, [...(this.pieces.get(record) ?? []), offset, piece.end]);
  }
}
