/**
 * Writes a pack in the format of gitformat-pack(5). The pack's header holds the number of objects, so the
 * objects are first written to an unlinked temporary file.
 */
import { createHash, randomUUID } from 'node:crypto';
import { closeSync, createReadStream, openSync, unlinkSync, writeFileSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { createDeflate, deflateSync } from 'node:zlib';

const TYPES = { commit: 1, tree: 2, blob: 3, tag: 4, delta: 7 };
const IN_MEMORY_BYTES = 2 ** 20;
const SAMPLE_BYTES = 2 ** 16;
const LEVEL = 1;

export interface PackedObject {
  readonly type: keyof typeof TYPES;
  readonly size: number;
  readonly parts: Iterable<Uint8Array>;
  /** The id of a delta's base. */
  readonly base?: string;
}

function headerOf({ type, size, base = '' }: PackedObject): Buffer {
  const bytes = [(TYPES[type] << 4) | (size % 16)];
  for (let rest = Math.floor(size / 16); rest > 0; rest = Math.floor(rest / 128)) {
    bytes[bytes.length - 1] |= 128;
    bytes.push(rest % 128);
  }
  return Buffer.concat([Buffer.from(bytes), Buffer.from(base, 'hex')]);
}

/** Joins small parts, because each write to a zlib stream costs a round trip to another thread. */
function* joined(parts: Iterable<Uint8Array>): Generator<Buffer, undefined> {
  let [held, bytes] = [[] as Uint8Array[], 0];
  for (const part of parts) {
    held.push(part);
    if ((bytes += part.length) < IN_MEMORY_BYTES) continue;
    yield Buffer.concat(held);
    [held, bytes] = [[], 0];
  }
  if (bytes > 0) yield Buffer.concat(held);
}

/**
 * Chooses level 0 if a sample does not compress, since zlib is slowest on such data. The sample is the end of
 * `start`, to skip any header that the file has.
 */
function levelFor(start: Buffer): number {
  const sample = start.subarray(-SAMPLE_BYTES);
  return deflateSync(sample, { level: LEVEL }).length < sample.length ? LEVEL : 0;
}

export class PackFile {
  count = 0;
  private readonly fd: number;

  constructor(directory: Buffer) {
    const path = Buffer.concat([directory, Buffer.from(`/tmp_flexfs_${randomUUID()}`)]);
    this.fd = openSync(path, 'wx+', 0o600);
    unlinkSync(path);
  }

  async add(object: PackedObject): Promise<void> {
    const { size, parts } = object;
    this.count++;
    if (size <= IN_MEMORY_BYTES) {
      return writeFileSync(
        this.fd,
        Buffer.concat([headerOf(object), deflateSync(Buffer.concat([...parts]), { level: LEVEL })]),
      );
    }
    writeFileSync(this.fd, headerOf(object));
    const rest = joined(parts);
    const start = rest.next().value as Buffer;
    const deflate = createDeflate({ level: levelFor(start), chunkSize: 2 ** 18 });
    deflate.write(start);
    await pipeline(rest, deflate, async (chunks: AsyncIterable<Buffer>) => {
      for await (const chunk of chunks) writeFileSync(this.fd, chunk);
    });
  }

  async *read(algorithm: string): AsyncGenerator<Uint8Array> {
    const header = Buffer.from('PACK\0\0\0\x02\0\0\0\0');
    header.writeUInt32BE(this.count, 8);
    const hash = createHash(algorithm).update(header);
    yield header;
    for await (const chunk of createReadStream('', {
      fd: this.fd,
      start: 0,
      autoClose: false,
      highWaterMark: 2 ** 20,
    })) {
      hash.update(chunk as Buffer);
      yield chunk as Buffer;
    }
    yield hash.digest();
  }

  close(): void {
    closeSync(this.fd);
  }
}
