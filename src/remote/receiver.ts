import { BlockSet } from '../blocks/block-set.js';
import type { BlockStore } from '../blocks/block-store.js';
import { sha256 } from '../encoding/sha256.js';
import { Leaf, type BlockRef, type Link } from '../flexlist/node.js';
import { decodeHead, type SignedHead } from '../format/head.js';
import { sliceOf, type Slice } from '../format/slice.js';
import type { Piece } from '../store/nodes/piece.js';
import { RecordReader, pieceFor } from '../store/nodes/record-reader.js';
import { expand, overlay, thin } from '../store/nodes/spans.js';
import { bytesIn, idLimitsOf, type DataTable, type IdLimits, type Row } from '../store/rows.js';
import type { Store } from '../store/store.js';
import { unlessDamaged } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { TaskWindow } from '../util/tasks.js';
import { needs, type Need } from './needs.js';
import type { Remote } from './remote.js';

const BATCH_BYTES = 4 * 2 ** 20;
const BATCH_ROWS = 2048;
const IN_FLIGHT = 4;

export interface ReceivingPlan {
  readonly store: Store;
  readonly remote: Remote;
  readonly job: Job;
  /** Rows below these are in use and taken to be sound, so a remote may only fill gaps among them. */
  readonly keep: IdLimits;
  /** Whether the remote's tags are under the key of the store's. */
  readonly tags: boolean;
  /** Told of new blocks, so that deduplication finds them. */
  readonly blocks?: BlockStore;
}

/** Gives a store what it lacks of a head, or has damaged. No row is written unless it matches its hash. */
export class Receiver {
  /** `lost` counts what neither side has. */
  readonly done = { rows: 0, bytes: 0, blocks: 0, lost: 0 };
  private readonly window = new TaskWindow(IN_FLIGHT);
  /** Nodes under which something could not be found. Their own addresses, which no hash covers, may be at fault. */
  private suspects: Link[] = [];

  constructor(private readonly plan: ReceivingPlan) {}

  /** Fetches the records in a range ahead of the walk, which would ask for them one by one. */
  async prefetchRecords(from: number, to: number): Promise<void> {
    const { store, remote, job } = this.plan;
    try {
      for (let start = from; start < to; start += BATCH_ROWS) {
        const ids = Array.from({ length: Math.min(BATCH_ROWS, to - start) }, (_, i) => start + i);
        const wanted = ids.filter((id) => !store.records.has(id));
        await this.window.add(remote.read('records', wanted).then((rows) => this.write(rows)));
        await job.yield();
      }
      await this.window.drain();
    } finally {
      await this.window.waitForAll();
    }
  }

  async fill(signed: SignedHead, base?: SignedHead): Promise<void> {
    try {
      for (let mended = true; mended;) {
        await this.walk(signed, base);
        mended = false;
        for (const link of this.suspects) mended = (await this.mendAddresses(link)) || mended;
      }
    } finally {
      await this.window.waitForAll();
    }
  }

  private async walk(signed: SignedHead, base?: SignedHead): Promise<void> {
    const { store, job } = this.plan;
    const reader = new RecordReader(store.records);
    const seen = new BlockSet();
    let batch: Need[] = [];
    let bytes = 0;
    [this.done.lost, this.done.blocks, this.suspects] = [0, 0, []];
    for (const need of needs(reader, decodeHead(signed), base && decodeHead(base))) {
      const { link, parent, leaf } = need;
      if (job.shouldYield) await job.yield();
      if (!leaf) {
        if (!reader.tryOpen(link) && !(await this.fetchPiece(link, reader))) this.lose(parent);
      } else if (seen.add(leaf.block)) {
        this.done.blocks++;
        if (this.holds(leaf.block)) continue;
        batch.push(need);
        bytes += leaf.block.size;
      }
      if (bytes >= BATCH_BYTES || batch.length >= BATCH_ROWS) {
        await this.window.add(this.fetchBlocks(batch));
        [batch, bytes] = [[], 0];
      }
    }
    await this.window.add(this.fetchBlocks(batch));
    await this.window.drain();
  }

  private lose(suspect: Link | undefined): void {
    this.done.lost++;
    if (suspect && this.suspects.length < BATCH_ROWS) this.suspects.push(suspect);
  }

  private here(table: DataTable, id: number): Uint8Array | undefined {
    return unlessDamaged(() => this.plan.store[table].getLocal(id));
  }

  private async there(table: DataTable, id: number): Promise<Uint8Array | undefined> {
    return (await this.plan.remote.read(table, [id])).at(0)?.data;
  }

  private holds({ id, hash }: BlockRef, stored = this.here('blocks', id)): boolean {
    return stored !== undefined && sha256(stored) === hash;
  }

  private write(rows: Row[]): void {
    this.plan.store.putRows(rows);
    this.done.rows += rows.filter(({ table }) => table !== 'tags').length;
    this.done.bytes += bytesIn(rows);
  }

  private async fetchBlocks(batch: readonly Need[]): Promise<void> {
    const { store, remote, keep, tags, blocks } = this.plan;
    const ids = batch.map(({ leaf }) => leaf?.block.id as number);
    const [fetched, tagRows] = await Promise.all([
      remote.read('blocks', ids),
      tags ? remote.read('tags', ids) : [],
    ]);
    const byId = new Map(fetched.map((row) => [row.id, row]));
    const sound = new Map<number, Row>();
    for (const { link, leaf } of batch) {
      const slice = sliceOf(leaf as Leaf) as Slice;
      const row = byId.get(slice.block.id);
      const isTaken = slice.block.id < keep.blocks && store.blocks.has(slice.block.id);
      if (row && !isTaken && this.holds(slice.block, row.data)) {
        sound.set(row.id, row);
        blocks?.remember(slice, row.data);
      } else {
        this.lose(link);
      }
    }
    this.write([...sound.values(), ...tagRows.filter(({ id }) => sound.has(id))]);
  }

  private async fetchPiece(link: Link, reader: RecordReader): Promise<boolean> {
    const theirs = await this.there('records', link.record);
    const piece = pieceFor(link, theirs);
    if (!theirs || !piece) return false;
    this.layPiece(link, piece, theirs);
    reader.forget();
    return reader.tryOpen(link) !== undefined;
  }

  /** Puts a piece of the remote's record into ours, and fills our gaps from the rest of it. */
  private layPiece({ record: id, offset }: Link, piece: Piece, theirs: Uint8Array): void {
    const ours = this.here('records', id);
    const filled = ours ? overlay(ours, theirs) : theirs;
    const data =
      id < this.plan.keep.records ? filled : overlay(thin(expand(theirs), [offset, piece.end]), filled);
    this.write([{ table: 'records', id, data }]);
  }

  /** Takes the remote's copy of a piece if it differs from ours, and all of its addresses lead to the right things. */
  private async mendAddresses(link: Link): Promise<boolean> {
    const [ours, theirs] = [this.here('records', link.record), await this.there('records', link.record)];
    const piece = pieceFor(link, theirs);
    if (!ours || !theirs || !piece || link.record < this.plan.keep.records) return false;
    const [a, b] = [ours, theirs].map((stored) => expand(stored).subarray(link.offset, piece.end));
    if (Buffer.compare(a, b) === 0) return false;
    for (const stub of piece.stubs) {
      if (
        !pieceFor(stub, this.here('records', stub.record)) &&
        !pieceFor(stub, await this.there('records', stub.record))
      )
        return false;
    }
    for (const { node } of piece.links) {
      const block = node instanceof Leaf ? node.block : undefined;
      if (block && !this.holds(block) && !this.holds(block, await this.there('blocks', block.id)))
        return false;
    }
    this.layPiece(link, piece, theirs);
    return true;
  }
}

export const KEEP_NOTHING = idLimitsOf(undefined);
