import { BlockSet } from '../blocks/block-set.js';
import type { BlockStore } from '../blocks/block-store.js';
import { sha256 } from '../encoding/sha256.js';
import { Leaf, type BlockRef, type Link } from '../flexlist/node.js';
import { decodeHead, type SignedHead } from '../format/head.js';
import { Losses } from '../format/losses.js';
import { sliceOf, type Slice } from '../format/slice.js';
import type { Piece } from '../store/nodes/piece.js';
import { RecordReader, pieceFor } from '../store/nodes/record-reader.js';
import { expand, overlay, withPiece } from '../store/nodes/spans.js';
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
  /**
   * Rows below these id limits are in use and assumed intact. The remote may fill gaps among them, but never
   * overwrite them.
   */
  readonly keep: IdLimits;
  /** True to fetch block tags too, because the remote's were made with the same key as the store's. */
  readonly tags: boolean;
  /** Is told about each fetched block, so that deduplication can find it. */
  readonly blocks?: BlockStore;
}

/**
 * Fetches the rows of a head that a store lacks or has damaged. Blocks and nodes are checked against their
 * hashes before they are used.
 */
export class Receiver {
  /** What was fetched. `lost` counts the blocks and nodes of which neither side has an intact copy, unless the head lists them as lost. */
  readonly done = { rows: 0, bytes: 0, blocks: 0, lost: 0 };
  private readonly window = new TaskWindow(IN_FLIGHT);
  /**
   * Nodes with a child or block that could not be found. The address in the node, which no hash covers, may
   * be what is damaged.
   */
  private suspects: Link[] = [];
  private losses = Losses.NONE;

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
    const head = decodeHead(signed);
    this.losses = Losses.of(head);
    let batch: Need[] = [];
    let bytes = 0;
    [this.done.lost, this.done.blocks, this.suspects] = [0, 0, []];
    for (const need of needs(reader, head, base && decodeHead(base))) {
      const { link, parent, leaf } = need;
      if (job.shouldYield) await job.yield();
      if (!leaf) {
        if (!reader.tryOpen(link) && !(await this.fetchPiece(link, reader)))
          this.lose('records', link.record, parent);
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

  private lose(table: DataTable, id: number, suspect: Link | undefined): void {
    if (!this.losses.has(table, id)) this.done.lost++;
    if (suspect && this.suspects.length < BATCH_ROWS) this.suspects.push(suspect);
  }

  private readLocal(table: DataTable, id: number): Uint8Array | undefined {
    return unlessDamaged(() => this.plan.store[table].getLocal(id));
  }

  private async readRemote(table: DataTable, id: number): Promise<Uint8Array | undefined> {
    return (await this.plan.remote.read(table, [id])).at(0)?.data;
  }

  private holds({ id, hash }: BlockRef, stored = this.readLocal('blocks', id)): boolean {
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
        this.lose('blocks', slice.block.id, link);
      }
    }
    this.write([...sound.values(), ...tagRows.filter(({ id }) => sound.has(id))]);
  }

  private async fetchPiece(link: Link, reader: RecordReader): Promise<boolean> {
    const theirs = await this.readRemote('records', link.record);
    const piece = pieceFor(link, theirs);
    if (!theirs || !piece) return false;
    this.mergePiece(link, piece, theirs);
    reader.forget();
    return reader.tryOpen(link) !== undefined;
  }

  /**
   * Copies one piece of the remote's record into the local record, and fills the local record's gaps from the
   * rest. A record below `keep` only has its gaps filled.
   */
  private mergePiece({ record: id, offset }: Link, piece: Piece, theirs: Uint8Array): void {
    const ours = this.readLocal('records', id);
    const isKept = id < this.plan.keep.records;
    const data = !ours
      ? theirs
      : isKept
        ? overlay(ours, theirs)
        : withPiece(ours, theirs, [offset, piece.end]);
    this.write([{ table: 'records', id, data }]);
  }

  /**
   * Repairs damaged addresses: takes the remote's copy of a piece if it differs from the local one, and all
   * its addresses lead to rows with the right hashes. Returns true if it did.
   */
  private async mendAddresses(link: Link): Promise<boolean> {
    const ours = this.readLocal('records', link.record);
    const theirs = await this.readRemote('records', link.record);
    const piece = pieceFor(link, theirs);
    if (!ours || !theirs || !piece || link.record < this.plan.keep.records) return false;
    const [a, b] = [ours, theirs].map((stored) => expand(stored).subarray(link.offset, piece.end));
    if (Buffer.compare(a, b) === 0) return false;
    for (const stub of piece.stubs) {
      if (
        !pieceFor(stub, this.readLocal('records', stub.record)) &&
        !pieceFor(stub, await this.readRemote('records', stub.record))
      )
        return false;
    }
    for (const { node } of piece.links) {
      const block = node instanceof Leaf ? node.block : undefined;
      if (block && !this.holds(block) && !this.holds(block, await this.readRemote('blocks', block.id)))
        return false;
    }
    this.mergePiece(link, piece, theirs);
    return true;
  }
}

export const KEEP_NOTHING = idLimitsOf(undefined);
