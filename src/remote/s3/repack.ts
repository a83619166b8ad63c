/**
 * Garbage collection of a bucket. It copies the live rows out of sparse or small packs, publishes a manifest
 * without those packs, and only then deletes them. It needs no key. After a purge it replaces every pack that has a dead
 * byte, and thins the records.
 */
import type { Link, RecordId } from '../../flexlist/node.js';
import { Losses } from '../../format/losses.js';
import { Piece } from '../../store/nodes/piece.js';
import { RecordReader } from '../../store/nodes/record-reader.js';
import { expand, spansOf, thin } from '../../store/nodes/spans.js';
import { TABLES, dataTableOf, type Table } from '../../store/rows.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { DamageError } from '../../util/errors.js';
import { IdSet } from '../../util/id-set.js';
import { percent, type Job } from '../../util/job.js';
import { batchesOf } from '../../util/tasks.js';
import { checkedHead } from '../../volume/opening/heads.js';
import type { Collected } from '../../volume/retention/collect.js';
import { settingsOf } from '../../volume/settings.js';
import { needs } from '../needs.js';
import type { Bucket } from './bucket.js';
import type { Catalogue } from './catalogue.js';
import type { Heads } from './heads.js';
import type { Entry, Manifest } from './manifest.js';
import { PackWriter, baseOf } from './pack-writer.js';
import { PACK_BYTES, PACK_ROWS } from './pack.js';

/**
 * A pack is kept if the share WORTH_KEEPING of it is live. But a pack below the share SMALL of the full size
 * is merged with others, if there are any to merge with.
 */
const WORTH_KEEPING = 0.9;
const SMALL = 1 / 4;

/**
 * Records are fetched in aligned runs of this many, since neighbouring records are usually needed together.
 */
const RECORD_RUN = 256;
const AT_ONCE = 16;

interface Site {
  readonly url: string;
  readonly bucket: Bucket;
  readonly heads: Heads;
  readonly catalogue: Catalogue;
}

interface PackUsage {
  readonly pack: Entry;
  readonly isFull: boolean;
  readonly isLive: boolean;
  readonly isMostlyLive: boolean;
  /** Live rows of which a newer pack has a copy. */
  readonly hidden: Set<string>;
}

class Repacker {
  private readonly live = { records: new IdSet(), blocks: new IdSet() };
  /** The live rows that must be there, which leaves out those that the head lists as lost. */
  private liveCount = 0;
  private losses = Losses.NONE;
  /** After a purge: where the live pieces of each record start and end. */
  private pieces: Map<RecordId, number[]> | undefined;

  constructor(
    private readonly site: Site,
    private readonly manifest: Manifest,
    private readonly job: Job,
  ) {}

  async run(): Promise<Entry[]> {
    const { bucket, catalogue } = this.site;
    await this.mark();
    const usages = await this.measurePacks(await catalogue.packs(this.manifest.entries));
    const joins =
      usages.filter(({ isLive, isFull, isMostlyLive }) => isLive && !(isFull && isMostlyLive)).length > 1;
    const stays = ({ isFull, isMostlyLive }: PackUsage) => isMostlyLive && (isFull || !joins);
    const going = usages.filter((usage) => usage.isLive && !stays(usage));
    const writer = new PackWriter(bucket, this.manifest.number);
    let done = 0;
    this.job.setProgress(() => `Repacking: ${percent(done, going.length)}`);
    for (const batch of batchesOf(going, AT_ONCE)) {
      const atOnce = batch.every(({ isFull }) => !isFull) ? AT_ONCE : 2;
      for (const some of batchesOf(batch, atOnce)) {
        for (const rows of await Promise.all(some.map((usage) => this.liveRows(usage))))
          await writer.add(rows);
        done += some.length;
        await this.job.yield();
      }
    }
    return writer.finish(usages.filter(stays).map(({ pack }) => pack));
  }

  private isCounted(table: Table, id: number): boolean {
    return table !== 'tags' && !this.losses.has(table, id);
  }

  private isLive(table: Table, id: number): boolean {
    return this.live[dataTableOf(table)].has(id);
  }

  private damage(): DamageError {
    const [name, fault] = [...this.site.catalogue.faults].at(0) ?? [];
    const what = name ? `the object ${name} is ${fault}` : 'a record or block is lost';
    return new DamageError(`cannot collect ${this.site.url}, because ${what}; flexfs push --repair mends it`);
  }

  private async mark(): Promise<void> {
    const { catalogue, url } = this.site;
    const { entries, signed } = this.manifest;
    const head = checkedHead(signed, url);
    this.losses = Losses.of(head);
    if ((settingsOf({ head }).purged ?? 0) > this.manifest.collected) this.pieces = new Map();
    const records = new BoundedCache<number, Uint8Array>(2 ** 27, (data) => data.length + 200);
    const reader = new RecordReader(records);
    this.job.setProgress(
      () => `Finding what is in use: ${percent(this.liveCount, head.nextRecord + head.nextBlock)}`,
    );
    for (const { link, parent, leaf } of needs(reader, head)) {
      if (!link.node && !records.get(link.record)) {
        const ids = Array.from(
          { length: RECORD_RUN },
          (_, i) => link.record - (link.record % RECORD_RUN) + i,
        );
        const found = await catalogue.locate(entries, 'records', ids);
        for (const { id, data } of await catalogue.read(
          'records',
          [...found.values()].flatMap((slot) => slot ?? []),
        ))
          records.set(id, data);
      }
      const [table, id] = leaf ? (['blocks', leaf.block.id] as const) : (['records', link.record] as const);
      const mayBeLost = this.losses.has(table, id);
      if (!reader.tryOpen(link) && (!mayBeLost || catalogue.faults.size > 0)) throw this.damage();
      if (this.live[table].add(id) && !mayBeLost) this.liveCount++;
      const isInParent = parent?.record === link.record && parent.offset < link.offset;
      if (this.pieces && !leaf && !isInParent) this.notePiece(link, records.get(link.record));
      if (this.job.shouldYield) await this.job.yield();
    }
  }

  private notePiece({ record, offset }: Link, stored: Uint8Array | undefined): void {
    // A record that may be lost in part is kept as it is.
    if (this.losses.has('records', record)) return;
    const piece = stored && Piece.at(expand(stored), record, offset);
    if (!piece) throw this.damage();
    this.pieces?.set(record, [...(this.pieces.get(record) ?? []), offset, piece.end]);
  }

  /** A record with its live pieces alone, or undefined if records are not being thinned. Without `stored`, it has zeros for content. */
  private thinned(id: RecordId, stored?: Uint8Array): Uint8Array | undefined {
    const edges = this.pieces?.get(id);
    if (!edges) return undefined;
    const live = new Uint8Array(edges.reduce((a, b) => Math.max(a, b)));
    for (let i = 0; i < edges.length; i += 2) live.fill(1, edges[i], edges[i + 1]);
    const record = stored ? expand(stored) : live;
    return live.includes(0) ? thin(record, spansOf(live)) : record.subarray(0, live.length);
  }

  /**
   * Works out how much of each pack is live. An unreadable pack counts as dead, provided that every live row
   * is in a readable one.
   */
  private async measurePacks(packs: readonly Entry[]): Promise<PackUsage[]> {
    const seen = { records: new IdSet(), blocks: new IdSet(), tags: new IdSet() };
    const usages: PackUsage[] = [];
    let found = 0;
    this.job.setProgress(() => `Reading the packs' indexes: ${percent(usages.length, packs.length)}`);
    for (const batch of batchesOf(packs.toReversed(), AT_ONCE)) {
      for (const [i, index] of (
        await Promise.all(batch.map((pack) => this.site.catalogue.index(pack)))
      ).entries()) {
        const [pack, hidden] = [batch[i], new Set<string>()];
        let [bytes, rows, hasDeadNodes] = [0, 0, false];
        for (const table of TABLES) {
          for (const [id, { length, isThinned }] of index?.[table] ?? []) {
            if (!this.isLive(table, id)) continue;
            const thinned = table === 'records' && this.thinned(id);
            hasDeadNodes ||= Boolean(
              thinned && (thinned.length !== length || (thinned[0] === 0) !== isThinned),
            );
            if (!seen[table].add(id)) hidden.add(`${table} ${id}`);
            else [bytes, rows, found] = [bytes + length, rows + 1, found + Number(this.isCounted(table, id))];
          }
        }
        const isFull = bytes >= SMALL * PACK_BYTES || rows >= SMALL * PACK_ROWS;
        usages.push({
          pack,
          hidden,
          isFull,
          isLive: rows > 0,
          isMostlyLive:
            rows > 0 && !hasDeadNodes && bytes >= (this.pieces ? 1 : WORTH_KEEPING) * pack.indexOffset,
        });
      }
      await this.job.yield();
    }
    if (found !== this.liveCount) throw this.damage();
    return usages.reverse();
  }

  private async liveRows({ pack, hidden }: PackUsage) {
    const { catalogue } = this.site;
    const index = await catalogue.index(pack);
    if (!index) throw this.damage();
    const tables = TABLES.map(async (table) => {
      const wanted = [...index[table]].filter(
        ([id]) => this.isLive(table, id) && !hidden.has(`${table} ${id}`),
      );
      const rows = await catalogue.read(
        table,
        wanted.map(([id, slot]) => ({ ...slot, id, pack })),
        PACK_BYTES / 16,
      );
      if (rows.length !== wanted.length) throw this.damage();
      return rows;
    });
    // Sort by id, so that a block and its block tag go into the same pack.
    const [records, ...others] = await Promise.all(tables);
    const thinned = records.map((row) => ({ ...row, data: this.thinned(row.id, row.data) ?? row.data }));
    return [...thinned, ...others.flat().sort((a, b) => a.id - b.id)];
  }
}

/**
 * Collects a bucket's garbage. This is safe beside readers: one that finds a pack deleted looks for a newer
 * manifest, and finds the rows through that.
 */
export async function repack(site: Site, manifest: Manifest, job: Job): Promise<Collected> {
  const { bucket, heads, catalogue, url } = site;
  await heads.testFence(manifest);
  const entries = await new Repacker(site, manifest, job).run();
  const used = new Map<string, number>();
  catalogue.faults.clear();
  for (const { name, size } of await catalogue.packs(entries, ({ name, size }) => used.set(name, size)))
    used.set(name, size);
  if (catalogue.faults.size > 0) throw new DamageError(`${url} has lost an object that was just written`);
  const { removals } = checkedHead(manifest.signed, url);
  await heads.publish({ ...manifest, number: manifest.number + 1, collected: removals, entries });

  job.setProgress(() => 'Deleting old packs');
  const unused = await heads.expired();
  let freedBytes = 0;
  for (const folder of ['packs/', 'pages/']) {
    for await (const { name, size } of bucket.list(folder)) {
      const base = baseOf(name) ?? Infinity;
      if (base > manifest.number) continue;
      if (!used.has(name)) unused.push(name);
      freedBytes += used.has(name) ? (base === manifest.number ? -size : 0) : size;
    }
  }
  await bucket.remove(unused);
  return {
    freedBytes: Math.max(0, freedBytes),
    storeBytes: [...used.values()].reduce((sum, size) => sum + size, 0),
  };
}
