/** A bundle: the second copies of a run of records, and of the head that the store had when they were made. */
import { Zstd } from '../../blocks/zstd.js';
import { HASH_BYTES, toBinary } from '../../encoding/bytes.js';
import { Reader } from '../../encoding/reader.js';
import { sha256 } from '../../encoding/sha256.js';
import { Writer } from '../../encoding/writer.js';
import type { RecordId } from '../../flexlist/node.js';
import { readSignedHead, writeSignedHead, type SignedHead } from '../../format/head.js';
import { unlessDamaged } from '../../util/errors.js';

/** The number in the magic is the store's format. A repair relies on it if the file's header is damaged, so a new format must change it. */
const MAGIC = 'flexfs bundle 2\n';

/** The limit on a bundle's uncompressed size. It is more than the longest record plus the rest of its bundle. */
const MAX_PLAIN_BYTES = 2 ** 26;

export interface Bundle {
  readonly head: SignedHead;
  readonly records: ReadonlyMap<RecordId, Uint8Array>;
}

let zstd: Zstd | undefined;

export function isBundle(stored: Uint8Array): boolean {
  return stored.length > MAGIC.length && toBinary(stored, 0, MAGIC.length) === MAGIC;
}

/** Neighbouring records repeat many hashes, so together they compress to about a third. */
export function encodeBundle({ head, records }: Bundle): Uint8Array {
  const plain = new Writer(2 ** 17);
  let previous = 0;
  plain.list(
    [...records].sort(([a], [b]) => a - b),
    ([id, data]) => {
      plain
        .uint(id - previous)
        .uint(data.length)
        .raw(data);
      previous = id;
    },
  );
  const packed = (zstd ??= new Zstd()).compress(plain.view()) ?? plain.view();
  // The head goes last. SQLite keeps the start of a long row in a shared page that may move, while the end stays with the records.
  const start = new Writer(packed.length + 1024).uint(plain.length).uint(packed.length).raw(packed);
  const rest = writeSignedHead(start, head).view();
  return new Writer(rest.length + 64).fixed(MAGIC).fixed(sha256(rest)).raw(rest).view();
}

/** Undefined if the bundle is damaged. Its checksum covers the addresses in the records and the head, which no other hash does. */
export function decodeBundle(stored: unknown): Bundle | undefined {
  if (!(stored instanceof Uint8Array) || !isBundle(stored)) return undefined;
  return unlessDamaged(() => {
    const input = new Reader(stored, MAGIC.length);
    if (input.fixed(HASH_BYTES) !== sha256(stored.subarray(input.position))) return undefined;
    const [size, packed, head] = [input.uint(), input.raw(input.uint()), readSignedHead(input)];
    if (size > MAX_PLAIN_BYTES) return undefined;
    const plain = new Reader((zstd ??= new Zstd()).unpack(packed, size));
    let id = 0;
    return {
      head,
      records: new Map(plain.list(() => [(id += plain.uint()), plain.raw(plain.uint())] as const)),
    };
  });
}
