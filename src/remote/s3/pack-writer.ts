import { toHex } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { Writer } from '../../encoding/writer.js';
import { TABLES, type Row } from '../../store/rows.js';
import { TaskWindow, batchesOf } from '../../util/tasks.js';
import type { Bucket } from './bucket.js';
import { CHECK_BYTES, writeEntries, type Entry } from './manifest.js';
import { PACK_BYTES, PACK_ROWS, encodePack, type Spans } from './pack.js';

const IN_FLIGHT = 4;

/** This many catalogue entries of one level are grouped into a page. */
const PAGE_ENTRIES = 64;

/**
 * Returns the number of the manifest that was current when a pack or page was written. Only the next manifest
 * can be the first to refer to that object.
 */
export function baseOf(name: string): number | undefined {
  const digits = /^(?:packs|pages)\/(\d+)-[0-9a-f]+$/.exec(name)?.[1];
  return digits === undefined ? undefined : Number(digits);
}

function hullOf(entries: readonly Entry[]): Spans {
  const spans: Spans = {};
  for (const table of TABLES) {
    const own = entries.flatMap((entry) => entry.spans[table] ?? []);
    if (own.length === 0) continue;
    const whole = own.every((span, i) => span.whole && (i === 0 || span.first === own[i - 1].last + 1));
    spans[table] = {
      first: Math.min(...own.map(({ first }) => first)),
      last: Math.max(...own.map(({ last }) => last)),
      whole,
    };
  }
  return spans;
}

/** Packs rows and uploads the packs, several at a time. */
export class PackWriter {
  hasPaged = false;
  private readonly entries: Entry[] = [];
  private readonly window = new TaskWindow(IN_FLIGHT);
  private rows: Row[] = [];
  private bytes = 0;
  private uploaded: Promise<Map<string, number>> | undefined;

  /**
   * `base` is the number of the current manifest. Objects are named by `base` and their hash, so a retried
   * push finds the packs that the first attempt uploaded.
   */
  constructor(
    private readonly bucket: Bucket,
    private readonly base: number,
  ) {}

  /** Accepts the rows immediately, and resolves when there is room for more. */
  async add(rows: readonly Row[]): Promise<void> {
    const sent: Promise<void>[] = [];
    for (const row of rows) {
      const isFull = this.bytes >= PACK_BYTES || this.rows.length >= PACK_ROWS;
      if (isFull && row.table !== 'tags') sent.push(this.send(true));
      this.rows.push(row);
      this.bytes += row.data.length;
    }
    await Promise.all(sent);
  }

  /**
   * Waits for every upload, and resolves to the top entries of a catalogue that lists `older` and then the
   * new packs.
   */
  async finish(older: readonly Entry[]): Promise<Entry[]> {
    if (this.rows.length > 0) await this.send(false);
    let entries = [...older, ...this.entries];
    for (let level = 0; entries.some((entry) => entry.level >= level); level++) {
      const own = entries.filter((entry) => entry.level === level);
      const folded: Entry[] = [];
      for (const batch of batchesOf(own, PAGE_ENTRIES))
        folded.push(...(batch.length < PAGE_ENTRIES ? batch : [await this.page(batch)]));
      entries = [
        ...entries.filter((entry) => entry.level > level),
        ...folded,
        ...entries.filter((entry) => entry.level < level),
      ];
    }
    await this.window.drain();
    return entries;
  }

  /** The entry of a new object. Its check covers the bytes from `indexOffset` on. */
  private entryOf(
    bytes: Buffer,
    { level = 0, indexOffset = 0, spans }: Partial<Entry> & { spans: Spans },
  ): Entry {
    const name = `${level === 0 ? 'packs' : 'pages'}/${this.base}-${toHex(sha256(bytes).slice(0, 16))}`;
    const check = sha256(bytes.subarray(indexOffset)).slice(0, CHECK_BYTES);
    return { name, level, size: bytes.length, indexOffset, check, spans };
  }

  private send(mayBeThere: boolean): Promise<void> {
    const { bytes, ...layout } = encodePack(this.rows);
    [this.rows, this.bytes] = [[], 0];
    const entry = this.entryOf(bytes, layout);
    this.entries.push(entry);
    const upload = async () => {
      if (mayBeThere) this.uploaded ??= this.findUploaded();
      if ((await this.uploaded)?.get(entry.name) !== bytes.length) await this.bucket.put(entry.name, bytes);
    };
    return this.window.add(upload());
  }

  private async findUploaded(): Promise<Map<string, number>> {
    const sizes = new Map<string, number>();
    for await (const { name, size } of this.bucket.list(`packs/${this.base}-`)) sizes.set(name, size);
    return sizes;
  }

  private async page(entries: readonly Entry[]): Promise<Entry> {
    const bytes = Buffer.from(writeEntries(new Writer(), entries).view());
    const entry = this.entryOf(bytes, { level: entries[0].level + 1, spans: hullOf(entries) });
    this.hasPaged = true;
    await this.window.add(this.bucket.put(entry.name, bytes));
    return entry;
  }
}
