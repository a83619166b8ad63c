/**
 * Garbage collection of a bucket. It copies the live rows out of sparse or small packs, publishes a manifest
 * without those packs, and only then deletes them. It needs no key. After a purge, it rewrites every pack that
 * holds any garbage, and removes the dead pieces from records. With `erases`, it rewrites every pack that has a
 * dead block.
 */
import { dataTableOf, type Row, type Table, TABLES } from '../../store/rows.js';
import type { Collected } from '../../upkeep/retention/collect.js';
import { DamageError } from '../../util/errors.js';
import { IdSet } from '../../util/id-set.js';
import { type Job, percent } from '../../util/job.js';
import { batchesOf } from '../../util/tasks.js';
import { checkedHead } from '../../volume/opening/heads.js';
import { settingsOf } from '../../volume/settings.js';
import { ConflictError } from '../remote.js';
import type { Bucket } from './bucket.js';
import type { Catalogue, Located } from './catalogue.js';
import type { Heads } from './heads.js';
import { LiveRows } from './live-rows.js';
import type { Entry, Manifest } from './manifest.js';
import { baseOf, PackWriter } from './pack-writer.js';
import { PACK_BYTES, PACK_ROWS } from './pack.js';

/**
 * A pack is kept if at least the fraction WORTH_KEEPING of it is live. But packs smaller than the fraction SMALL of
 * the full size are merged, if there are several.
 */
const WORTH_KEEPING = 0.9;
const SMALL = 1 / 4;

/** How many times a garbage collection catches up with concurrent pushes before it gives up. */
const MAX_ROUNDS = 100;
const AT_ONCE = 16;
const REVIVED_AT_ONCE = 1024;

interface Site {
  readonly url: string;
  readonly bucket: Bucket;
  readonly heads: Heads;
  readonly catalogue: Catalogue;
  readonly job: Job;
  readonly erases: boolean;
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
  readonly live: LiveRows;
  /** `known` names the packs of every manifest seen so far, and `doomed` those of them that will be deleted. */
  private readonly known = new Set<string>();
  private readonly doomed = new Set<string>();

  constructor(
    private readonly site: Site,
    private readonly manifest: Manifest,
  ) {
    const { purged = 0 } = settingsOf({ head: checkedHead(manifest.signed, site.url) });
    this.live = new LiveRows(site.catalogue, site.url, purged > manifest.collected, site.job);
  }

  /** Writes the new packs, and resolves to the catalogue that replaces the manifest's. */
  async run(): Promise<Entry[]> {
    const { bucket, catalogue } = this.site;
    await this.live.mark(this.manifest);
    const usages = await this.measurePacks(await catalogue.packs(this.manifest.entries));
    const joins =
      usages.filter(({ isLive, isFull, isMostlyLive }) => isLive && !(isFull && isMostlyLive)).length > 1;
    const stays = ({ isFull, isMostlyLive }: PackUsage) => isMostlyLive && (isFull || !joins);
    for (const usage of usages) {
      this.known.add(usage.pack.name);
      if (!stays(usage)) this.doomed.add(usage.pack.name);
    }
    const going = usages.filter((usage) => usage.isLive && !stays(usage));
    const writer = new PackWriter(bucket, this.manifest.number);
    let done = 0;
    this.site.job.setProgress(() => `Repacking: ${percent(done, going.length)}`);
    for (const batch of batchesOf(going, AT_ONCE)) {
      const atOnce = batch.every(({ isFull }) => !isFull) ? AT_ONCE : 2;
      for (const some of batchesOf(batch, atOnce)) {
        for (const rows of await Promise.all(some.map((usage) => this.liveRows(usage))))
          await writer.add(rows);
        done += some.length;
        await this.site.job.yield();
      }
    }
    return writer.finish(usages.filter(stays).map(({ pack }) => pack));
  }

  /**
   * Extends the new catalogue `entries` to a manifest that pushes have published since. It gains their packs, and
   * copies of the rows that were dead but that those pushes use again.
   */
  async catchUp(entries: readonly Entry[], newer: Manifest): Promise<Entry[]> {
    const { bucket, catalogue } = this.site;
    const { live } = this;
    const pushed = (await catalogue.packs(newer.entries)).filter(({ name }) => !this.known.has(name));
    for (const index of await Promise.all(pushed.map((pack) => catalogue.index(pack))))
      for (const id of index?.records.keys() ?? []) live.forgetRecord(id);
    for (const { name } of pushed) this.known.add(name);
    const marked = { records: new Set<number>(), blocks: new Set<number>() };
    await live.mark(newer, (table, id) => marked[table].add(id));
    const writer = new PackWriter(bucket, newer.number);
    for (const table of TABLES) {
      const found = await catalogue.find(newer.entries, table, [...marked[dataTableOf(table)]]);
      const revived = found.filter(({ pack }) => this.doomed.has(pack.name));
      for (const batch of batchesOf(revived, REVIVED_AT_ONCE))
        await writer.add(await this.copies(table, batch));
    }
    if (catalogue.faults.size > 0) throw live.damage();
    return writer.finish([...entries, ...pushed]);
  }

  private async copies(table: Table, located: readonly Located[]): Promise<Row[]> {
    const rows = await this.site.catalogue.read(table, located, PACK_BYTES / 16);
    if (rows.length !== located.length) throw this.live.damage();
    return table === 'records'
      ? rows.map((row) => ({ ...row, data: this.live.thinned(row.id, row.data) ?? row.data }))
      : rows;
  }

  /**
   * Works out how much of each pack is live. An unreadable pack counts as dead, provided that every live row
   * is in a readable one.
   */
  private async measurePacks(packs: readonly Entry[]): Promise<PackUsage[]> {
    const seen = { records: new IdSet(), blocks: new IdSet(), tags: new IdSet() };
    const usages: PackUsage[] = [];
    let found = 0;
    this.site.job.setProgress(() => `Reading the packs' indexes: ${percent(usages.length, packs.length)}`);
    for (const batch of batchesOf(packs.toReversed(), AT_ONCE)) {
      const indexes = await Promise.all(batch.map((pack) => this.site.catalogue.index(pack)));
      for (const [i, index] of indexes.entries()) {
        const [pack, hidden] = [batch[i], new Set<string>()];
        let [bytes, rows, mustGo] = [0, 0, false];
        for (const table of TABLES) {
          for (const [id, { length, isThinned }] of index?.[table] ?? []) {
            if (!this.live.has(table, id)) {
              mustGo ||= this.site.erases && table === 'blocks';
              continue;
            }
            const thinned = table === 'records' && this.live.thinned(id);
            mustGo ||= Boolean(thinned && (thinned.length !== length || (thinned[0] === 0) !== isThinned));
            if (!seen[table].add(id)) {
              hidden.add(`${table} ${id}`);
              continue;
            }
            bytes += length;
            rows++;
            if (this.live.isCounted(table, id)) found++;
          }
        }
        const isFull = bytes >= SMALL * PACK_BYTES || rows >= SMALL * PACK_ROWS;
        usages.push({
          pack,
          hidden,
          isFull,
          isLive: rows > 0,
          isMostlyLive:
            rows > 0 && !mustGo && bytes >= (this.live.thinsRecords ? 1 : WORTH_KEEPING) * pack.indexOffset,
        });
      }
      await this.site.job.yield();
    }
    if (found !== this.live.count) throw this.live.damage();
    return usages.reverse();
  }

  private async liveRows({ pack, hidden }: PackUsage) {
    const index = await this.site.catalogue.index(pack);
    if (!index) throw this.live.damage();
    const tables = TABLES.map((table) => {
      const located = Array.from(index[table], ([id, slot]) => ({ ...slot, id, pack }));
      const wanted = located.filter(({ id }) => this.live.has(table, id) && !hidden.has(`${table} ${id}`));
      return this.copies(table, wanted);
    });
    // Sort by id, so that a block and its block tag go into the same pack.
    const [records, ...others] = await Promise.all(tables);
    return [...records, ...others.flat().sort((a, b) => a.id - b.id)];
  }
}

/** The sizes of all the objects that a catalogue refers to, by name. */
async function objectsOf({ catalogue, url }: Site, entries: readonly Entry[]): Promise<Map<string, number>> {
  catalogue.faults.clear();
  const objects = await catalogue.objects(entries);
  if (catalogue.faults.size > 0) throw new DamageError(`${url} has lost an object that was just written`);
  return new Map(objects.map(({ name, size }) => [name, size]));
}

/** Repacks, and publishes the result on top of whatever has been pushed meanwhile. Resolves to the manifest that it replaced. */
async function publishRepacked(site: Site, manifest: Manifest) {
  const { heads, catalogue, url } = site;
  const repacker = new Repacker(site, manifest);
  const { removals: collected } = checkedHead(manifest.signed, url);
  let [base, entries] = [manifest, await repacker.run()];
  for (let round = 1; ; round++) {
    const used = await objectsOf(site, entries);
    try {
      await heads.publish({ ...base, number: base.number + 1, collected, entries });
      // Only a collection that thins records removes all garbage, including the parts of records that hold purged file names.
      return { base, used, erased: repacker.live.thinsRecords || undefined };
    } catch (error) {
      // Another collection may have deleted the packs that this one has written.
      const newer = error instanceof ConflictError && round < MAX_ROUNDS && (await heads.afterPushes(base));
      if (!newer) throw error;
      catalogue.faults.clear();
      [base, entries] = [newer, await repacker.catchUp(entries, newer)];
    }
  }
}

/**
 * Collects a bucket's garbage. This is safe beside readers: one that finds a pack deleted looks for a newer
 * manifest, and finds the rows through that. A push that was under way fails at the fence, and starts again.
 */
export async function repack(site: Site, manifest: Manifest): Promise<Collected> {
  const { bucket, heads } = site;
  await heads.testFence(manifest);
  const { base, used, erased } = await publishRepacked(site, manifest);
  const before = await objectsOf(site, base.entries).catch(() => undefined);
  site.job.setProgress(() => 'Deleting old packs');
  const unused = await heads.expired();
  let freedBytes = 0;
  for (const folder of ['packs/', 'pages/']) {
    for await (const { name, size } of bucket.list(folder)) {
      if ((baseOf(name) ?? Infinity) > base.number) continue;
      if (!used.has(name)) unused.push(name);
      freedBytes += !used.has(name) ? size : before?.has(name) === false ? -size : 0;
    }
  }
  await bucket.remove(unused);
  return {
    freedBytes: Math.max(0, freedBytes),
    storeBytes: [...used.values()].reduce((sum, size) => sum + size, 0),
    erased,
  };
}
