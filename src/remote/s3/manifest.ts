/**
 * A manifest is a numbered object that holds a head, and the top of the catalogue that says where its rows
 * are.
 */
import { HASH_BYTES, type Binary } from '../../encoding/bytes.js';
import { Reader } from '../../encoding/reader.js';
import { sha256 } from '../../encoding/sha256.js';
import { Writer } from '../../encoding/writer.js';
import { readSignedHead, writeSignedHead } from '../../format/head.js';
import { TABLES } from '../../store/rows.js';
import { DamageError, UnableError } from '../../util/errors.js';
import type { RemoteState } from '../remote.js';
import type { Spans } from './pack.js';

const MAGIC = 'flexfs bucket\n';
const FORMAT = 1;
const LAST = 10 ** 15 - 1;
export const CHECK_BYTES = 8;

/** An entry of the catalogue: a pack at level 0, or else a page of entries from the level below. */
export interface Entry {
  readonly name: string;
  readonly level: number;
  readonly size: number;
  /**
   * Where the pack's index starts; 0 for a page. `check` is a prefix of the hash of the bytes from there on.
   */
  readonly indexOffset: number;
  readonly check: Binary;
  readonly spans: Spans;
}

export interface Manifest extends RemoteState {
  readonly number: number;
  /**
   * The catalogue's top entries, oldest first. A row in a newer pack hides one with the same id in an older
   * pack.
   */
  readonly entries: readonly Entry[];
}

/** The numbers in manifest names count down, so that the first key of a listing is the newest manifest. */
export function manifestName(number: number): string {
  return `heads/${String(LAST - number).padStart(15, '0')}`;
}

export function manifestNumber(name: string): number | undefined {
  return /^heads\/\d{15}$/.test(name) ? LAST - Number(name.slice('heads/'.length)) : undefined;
}

export function writeEntries(out: Writer, entries: readonly Entry[]): Writer {
  return out.list(entries, ({ name, level, size, indexOffset, check, spans }) => {
    out.binary(name).uint(level).uint(size).uint(indexOffset).fixed(check);
    for (const span of TABLES.map((table) => spans[table])) {
      out.uint(span?.first ?? 0);
      if (span) out.uint(span.last - span.first).byte(Number(span.whole));
    }
  });
}

export const MAX_OBJECT_BYTES = 2 ** 27;

export function readEntries(input: Reader): Entry[] {
  return input.list(() => {
    const entry = {
      name: input.binary(),
      level: input.uint(),
      size: input.uint(),
      indexOffset: input.uint(),
      check: input.fixed(CHECK_BYTES),
    };
    if (
      !/^(packs|pages)\/\d+-[0-9a-f]+$/.test(entry.name) ||
      entry.size > MAX_OBJECT_BYTES ||
      entry.indexOffset >= entry.size
    ) {
      throw new DamageError('an entry is malformed');
    }
    const spans: Spans = {};
    for (const table of TABLES) {
      const first = input.uint();
      if (first > 0) spans[table] = { first, last: first + input.uint(), whole: input.byte() === 1 };
    }
    return { ...entry, spans };
  });
}

export function encodeManifest({ number, signed, tagKey, collected, entries }: Manifest): Buffer {
  const out = writeSignedHead(new Writer().fixed(MAGIC).byte(FORMAT).uint(number), signed);
  writeEntries(out.uint(tagKey).uint(collected), entries);
  return Buffer.from(out.fixed(sha256(out.view())).view());
}

export function decodeManifest(bytes: Buffer, where: string): Manifest {
  const body = bytes.subarray(0, Math.max(0, bytes.length - HASH_BYTES));
  if (sha256(body) !== bytes.toString('latin1', body.length))
    throw new DamageError(`${where} is truncated or damaged`);
  const input = new Reader(body);
  if (input.fixed(MAGIC.length) !== MAGIC || input.byte() !== FORMAT) {
    throw new UnableError(`${where} has a format that this flexfs does not know; upgrade flexfs`);
  }
  return {
    number: input.uint(),
    signed: readSignedHead(input),
    tagKey: input.uint(),
    collected: input.uint(),
    entries: readEntries(input),
  };
}

/** True if two manifests hold the same head, as they do before and after a garbage collection. */
export function hasSameHead(a: Manifest | undefined, b: Manifest | undefined): boolean {
  return a !== undefined && b !== undefined && Buffer.compare(a.signed.body, b.signed.body) === 0;
}
