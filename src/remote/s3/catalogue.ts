import { Reader } from '../../encoding/reader.js';
import { sha256 } from '../../encoding/sha256.js';
import type { Row, Table } from '../../store/rows.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import type { Bucket } from './bucket.js';
import { type Entry, readEntries } from './manifest.js';
import { decodePackIndex, PACK_ROWS, type PackIndex, type Slot } from './pack.js';

export interface Located extends Slot {
  readonly pack: Entry;
  readonly id: number;
}

/**
 * Rows at most this far apart are read in one request. A second request would cost about as much in headers.
 */
const GAP_BYTES = 1024;
const CACHED_ROWS = 600_000;

function inPackOrder(a: Located, b: Located): number {
  return a.pack.name.localeCompare(b.pack.name) || a.offset - b.offset;
}

/**
 * The index that finds rows among a bucket's packs. Its entries form a tree in the order in which they were
 * written, and each records the range of ids under it. Ids mostly rise with time, so a search reads one page
 * on each level and then one pack's index.
 */
export class Catalogue {
  /** Maps the name of each object that could not be read to the reason: missing, truncated or damaged. */
  readonly faults = new Map<string, string>();
  private readonly loaded = new BoundedCache<string, { rows: number; content: Promise<unknown> }>(
    CACHED_ROWS,
    ({ rows }) => rows,
  );

  constructor(private readonly bucket: Bucket) {}

  /** Resolves to a pack's index, or to undefined if that cannot be read. */
  index(pack: Entry): Promise<PackIndex | undefined> {
    return this.load(pack, decodePackIndex);
  }

  page(page: Entry): Promise<Entry[] | undefined> {
    return this.load(page, (bytes) =>
      readEntries(new Reader(bytes)).filter(({ level }) => level < page.level),
    );
  }

  /**
   * Finds the newest copy of each id; ids with no copy are left out. With `existenceOnly`, an id in a whole
   * span maps to undefined, which saves fetching the pack's index.
   */
  async locate(
    entries: readonly Entry[],
    table: Table,
    ids: readonly number[],
    existenceOnly = false,
  ): Promise<Map<number, Located | undefined>> {
    const left = new Set(ids);
    const searches = entries
      .toReversed()
      .map(async (entry): Promise<Iterable<[number, Located | undefined]>> => {
        const span = entry.spans[table];
        const inside = span ? [...left].filter((id) => span.first <= id && id <= span.last) : [];
        // This entry certainly has these ids, so older entries need not be searched for them.
        if (span?.whole) for (const id of inside) left.delete(id);
        if (inside.length === 0 || (existenceOnly && span?.whole)) return inside.map((id) => [id, undefined]);
        if (entry.level > 0) return this.locate((await this.page(entry)) ?? [], table, inside, existenceOnly);
        const slots = (await this.index(entry))?.[table];
        return inside.flatMap((id): [number, Located][] =>
          slots?.has(id) ? [[id, { ...(slots.get(id) as Slot), pack: entry, id }]] : [],
        );
      });
    return new Map((await Promise.all(searches)).reverse().flatMap((found) => [...found]));
  }

  /** Resolves to the location of the newest copy of each of these rows. */
  async find(entries: readonly Entry[], table: Table, ids: readonly number[]): Promise<Located[]> {
    return [...(await this.locate(entries, table, ids)).values()].flatMap((slot) => slot ?? []);
  }

  /**
   * Adds the rows that lie between the located ones, so that fewer requests read them all. The smallest gaps are
   * filled first, with up to `spareBytes` in all.
   */
  async fillGaps(
    entries: readonly Entry[],
    table: Table,
    located: readonly Located[],
    spareBytes: number,
  ): Promise<Located[]> {
    const sorted = located.toSorted(inPackOrder);
    const gaps = sorted.slice(1).flatMap((after, i) => {
      const { pack, id, offset, length } = sorted[i];
      const bytes = after.offset - offset - length;
      return pack.name === after.pack.name && bytes > 0 ? { pack, first: id + 1, end: after.id, bytes } : [];
    });
    const packs = new Map<number, string>();
    for (const { pack, first, end, bytes } of gaps.sort((a, b) => a.bytes - b.bytes)) {
      if ((spareBytes -= bytes) < 0) break;
      const slots = (await this.index(pack))?.[table];
      for (let id = first; id < Math.min(end, first + PACK_ROWS); id++)
        if (slots?.has(id)) packs.set(id, pack.name);
    }
    // A row is left out if a newer pack has a copy of it, since the old one may be thinned or damaged.
    const between = await this.find(entries, table, [...packs.keys()]);
    return [...located, ...between.filter(({ id, pack }) => packs.get(id) === pack.name)];
  }

  /** Reads the located rows with parallel ranged GETs. */
  async read(table: Table, located: Iterable<Located>, gap = GAP_BYTES): Promise<Row[]> {
    const runs: Located[][] = [];
    const endOf = (run: Located[]) => run[run.length - 1].offset + run[run.length - 1].length;
    for (const row of [...located].sort(inPackOrder)) {
      const run = runs.at(-1);
      if (row.length === 0 || row.offset + row.length > row.pack.indexOffset) continue;
      if (run?.[0].pack.name === row.pack.name && row.offset - endOf(run) <= gap) run.push(row);
      else runs.push([row]);
    }
    const parts = runs.map(async (run) => {
      const [{ pack, offset: start }] = run;
      const bytes = await this.range(pack, start, endOf(run) - start);
      return bytes
        ? run.map(({ id, offset, length }) => ({
            table,
            id,
            data: bytes.subarray(offset - start, offset - start + length),
          }))
        : [];
    });
    // Copy each row, so that one which stays cached does not keep the whole response in memory.
    return (await Promise.all(parts)).flatMap((rows) =>
      rows.length > 1 ? rows.map((row) => ({ ...row, data: Buffer.from(row.data) })) : rows,
    );
  }

  /** Lists every page and pack, oldest first. */
  async objects(entries: readonly Entry[]): Promise<Entry[]> {
    const under = entries.map(async (entry) =>
      entry.level === 0 ? [entry] : [entry, ...(await this.objects((await this.page(entry)) ?? []))],
    );
    return (await Promise.all(under)).flat();
  }

  async packs(entries: readonly Entry[]): Promise<Entry[]> {
    return (await this.objects(entries)).filter(({ level }) => level === 0);
  }

  private async range({ name }: Entry, offset: number, length: number): Promise<Buffer | undefined> {
    const bytes = await this.bucket.get(name, { offset, length });
    if (bytes?.length === length) return bytes;
    this.faults.set(name, bytes ? 'truncated' : 'missing');
    return undefined;
  }

  private load<Content>(entry: Entry, decode: (bytes: Buffer) => Content): Promise<Content | undefined> {
    const { name, indexOffset, size, check } = entry;
    const known = this.loaded.get(name);
    if (known) return known.content as Promise<Content | undefined>;
    const content = this.range(entry, indexOffset, size - indexOffset).then((bytes) => {
      if (bytes && sha256(bytes).startsWith(check)) return decode(bytes);
      if (bytes) this.faults.set(name, 'damaged');
      return undefined;
    });
    this.loaded.set(name, { rows: 100 + size - indexOffset, content });
    // Do not cache a failure: it may be transient, or the object may be repaired.
    content.then(
      (found) => found ?? this.loaded.delete(name),
      () => this.loaded.delete(name),
    );
    return content;
  }
}
