import type { FieldLoops } from '../audit/field.js';
import type { TagKey } from '../audit/tags.js';
import { BlockSet } from '../blocks/block-set.js';
import { sha256 } from '../encoding/sha256.js';
import type { BlockRef, Link } from '../flexlist/node.js';
import type { Losses } from '../format/losses.js';
import { repairAdvice } from '../store/faults.js';
import { pieceFor } from '../store/nodes/record-reader.js';
import { expand, overlay } from '../store/nodes/spans.js';
import { bytesIn, DATA_TABLES, type DataTable, type IdLimits, type Row, type RowIds } from '../store/rows.js';
import type { Store } from '../store/store.js';
import { fastestLoops } from '../upkeep/checks/tagging.js';
import { DamageError, unlessDamaged } from '../util/errors.js';
import { IdSet } from '../util/id-set.js';
import type { Job } from '../util/job.js';
import { TaskWindow } from '../util/tasks.js';
import { isInParentsPiece, type Need } from './needs.js';
import type { Remote, Upload } from './remote.js';

/** A batch with its block tags makes two requests that nginx accepts. */
const BATCH_BYTES = 1.875 * 2 ** 20;
const BATCH_ROWS = 4096;
const IN_FLIGHT = 6;

export interface SendingPlan {
  readonly store: Store;
  readonly remote: Remote;
  readonly upload: Upload;
  readonly job: Job;
  /** The id limits of the remote's head. The remote may already have the rows below them. */
  readonly limits: IdLimits;
  readonly tagKey: TagKey | undefined;
  /** Read the remote's rows and compare them, instead of trusting its report of which rows it has. */
  readonly repair: boolean;
  readonly losses: Losses;
  /** True to send every row that the walk finds, since the remote may have another under its id and would not notice. */
  readonly sendsAll: boolean;
}

/**
 * Sends the rows that a head needs, in batches. Rows that the walk finds are checked against their hashes
 * before they are sent; those passed to `resend` are left for the remote to check.
 */
export class Sender {
  /** What was sent. `healed` counts the rows that the remote should have had. */
  readonly done = { rows: 0, bytes: 0, blocks: 0, healed: 0 };
  /** The requests in flight. Wait for them to end after a failure too. */
  readonly window = new TaskWindow(IN_FLIGHT);
  private readonly seen = { records: new IdSet(), blocks: new BlockSet() };
  private readonly loops: FieldLoops = fastestLoops();
  /**
   * One link for each record in the batch. With `repair`, every link into a record is kept, since each covers
   * a different piece that may be damaged.
   */
  private links: Link[] = [];
  private blocks: BlockRef[] = [];
  private bytes = 0;

  constructor(private readonly plan: SendingPlan) {}

  /** Adds a node or block to the batch. Returns true if the batch is full, and the caller should `flush`. */
  add({ link, parent, leaf }: Need): boolean {
    if (leaf) {
      if (!this.seen.blocks.add(leaf.block)) return false;
      this.blocks.push(leaf.block);
      this.bytes += leaf.block.size;
    } else if (this.seen.records.add(link.record) || (this.plan.repair && !isInParentsPiece(link, parent))) {
      this.links.push(link);
    }
    return this.bytes >= BATCH_BYTES || this.links.length + this.blocks.length >= BATCH_ROWS;
  }

  async flush(): Promise<void> {
    const { links, blocks, plan } = this;
    [this.links, this.blocks, this.bytes] = [[], [], 0];
    const ids = {
      records: [...new Set(links.map(({ record }) => record))],
      blocks: blocks.map(({ id }) => id),
    };
    const held = await (plan.repair ? this.sound(ids, links, blocks) : this.claimed(ids));
    const rows: Row[] = [];
    for (const id of ids.records) if (!held.records.has(id)) this.take(rows, 'records', id);
    await this.deferToRemote(rows);
    const lacking = blocks.filter(({ id }) => !held.blocks.has(id));
    const fetched = this.readInBulk(lacking);
    for (const block of blocks) {
      if (!held.blocks.has(block.id)) this.take(rows, 'blocks', block.id, block, fetched.get(block));
      else if (plan.repair) this.tag(rows, block.id, this.local('blocks', block.id, block), block);
      if (plan.job.shouldYield) await plan.job.yield();
    }
    this.done.blocks += blocks.length;
    await this.send(rows);
  }

  /** Sends rows that the remote has asked for by id. */
  async resend(ids: RowIds): Promise<void> {
    let rows: Row[] = [];
    for (const table of DATA_TABLES) {
      for (const id of ids[table]) {
        this.take(rows, table, id);
        if (bytesIn(rows) < BATCH_BYTES) continue;
        await this.send(rows);
        rows = [];
      }
    }
    await this.send(rows);
  }

  private async send(rows: Row[]): Promise<void> {
    if (rows.length > 0) await this.window.add(this.plan.upload.write(rows));
  }

  /** A record that is partly lost here may be whole at the remote, so ours only fills the gaps of the remote's. */
  private async deferToRemote(records: Row[]): Promise<void> {
    const { remote, limits, losses } = this.plan;
    const ids = records.map(({ id }) => id).filter((id) => id < limits.records && losses.has('records', id));
    for (const theirs of ids.length > 0 ? await remote.read('records', ids) : []) {
      const index = records.findIndex(({ id }) => id === theirs.id);
      if (index >= 0) records[index] = { ...theirs, data: overlay(theirs.data, records[index].data) };
    }
  }

  /** The rows that the remote says it has. */
  private async claimed(ids: RowIds) {
    const { upload, limits, sendsAll } = this.plan;
    const ask = async (table: DataTable) => {
      const held = new Set(ids[table].filter((id) => !sendsAll && (upload.resumed || id < limits[table])));
      if (held.size > 0) for (const id of await upload.lacking(table, [...held])) held.delete(id);
      return held;
    };
    const [records, blocks] = await Promise.all(DATA_TABLES.map(ask));
    return { records, blocks };
  }

  /** Reads the remote's copies of these rows, and returns those that are intact, by id. */
  private async sound(ids: RowIds, links: Link[], blocks: BlockRef[]) {
    const { remote, limits, store } = this.plan;
    const read = async (table: DataTable) => {
      const old = ids[table].filter((id) => id < limits[table]);
      return new Map((await remote.read(table, old)).map(({ id, data }) => [id, data]));
    };
    const [theirRecords, theirBlocks] = await Promise.all(DATA_TABLES.map(read));
    for (const link of links) {
      const [ours, theirs] = [store.records.getLocal(link.record), theirRecords.get(link.record)];
      // The addresses in a piece are outside its hash, so its bytes are compared.
      const end = pieceFor(link, ours)?.end;
      const part = (stored?: Uint8Array) =>
        stored && unlessDamaged(() => expand(stored).subarray(link.offset, end));
      const [a, b] = [part(ours), part(theirs)];
      if (!a || !b || Buffer.compare(a, b) !== 0) theirRecords.delete(link.record);
    }
    for (const { id, hash } of blocks) {
      const stored = theirBlocks.get(id);
      if (stored && sha256(stored) !== hash) theirBlocks.delete(id);
    }
    return { records: theirRecords, blocks: theirBlocks };
  }

  /** Reads and checks blocks on the addon's thread, into one buffer. A block that it cannot supply is left out. */
  private readInBulk(blocks: readonly BlockRef[]): Map<BlockRef, Uint8Array> {
    const { fetcher, mode } = this.plan.store;
    const fetched = new Map<BlockRef, Uint8Array>();
    if (!fetcher || mode.fetchesOnDemand) return fetched;
    const buffer = Buffer.allocUnsafeSlow(blocks.reduce((sum, { size }) => sum + size, 0));
    let end = 0;
    fetcher.request(blocks);
    for (const block of blocks) {
      const data = fetcher.take(block);
      if (!data) continue;
      buffer.set(data, end);
      fetched.set(block, buffer.subarray(end, (end += data.length)));
    }
    return fetched;
  }

  private take(rows: Row[], table: DataTable, id: number, block?: BlockRef, checked?: Uint8Array): void {
    const data = checked ?? this.local(table, id, block);
    if (!data) return;
    rows.push({ table, id, data });
    if (table === 'blocks') this.tag(rows, id, data, block);
    this.done.rows++;
    this.done.bytes += data.length;
    if (id < this.plan.limits[table]) this.done.healed++;
  }

  private tag(rows: Row[], id: number, stored: Uint8Array | undefined, block?: BlockRef): void {
    const { tagKey, store } = this.plan;
    if (!stored) return;
    const data = tagKey
      ? tagKey.tag(block?.hash ?? sha256(stored), stored, this.loops)
      : unlessDamaged(() => store.blockTags.get(id));
    if (data) rows.push({ table: 'tags', id, data });
  }

  /** Undefined for a row that is lost for good. */
  private local(table: DataTable, id: number, block?: BlockRef): Uint8Array | undefined {
    const { store, losses } = this.plan;
    const data = unlessDamaged(() => store[table].getLocal(id));
    if (data && (!block || sha256(data) === block.hash)) return data;
    const rescued = block && store.rescuer?.block(block);
    if (rescued || losses.has(table, id)) return rescued;
    throw damagedHere(store, `${table.slice(0, -1)} ${id}`);
  }
}

export function damagedHere(store: Store, what: string): DamageError {
  return new DamageError(
    `cannot push, because ${what} of ${store.path} is missing or damaged; ${repairAdvice(store.path)}`,
  );
}
