import type { Hash } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import type { BlockId, BlockRef } from '../flexlist/node.js';
import type { Slice } from '../format/slice.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { DamageError, unlessDamaged } from '../util/errors.js';
import { BufferPool } from './buffer-pool.js';
import { hashChunks } from './chunk-hashes.js';
import { Compressor } from './compression.js';

/** The parts of a store that `BlockStore` uses. */
export interface BlockTables {
  readonly blocks: {
    add(data: Uint8Array): BlockId;
    get(id: BlockId): Uint8Array | undefined;
    /** Reports a block that did not match its hash. True if asking again may bring a better copy. */
    reject?(id: BlockId): boolean;
    /** Returns a function that tells whether the data of every block added before this call may be changed. */
    whenReleased(): () => boolean;
  };
  readonly fetcher?: BlockFetcher;
  /** Finds a good copy of a block that is missing or damaged. */
  readonly rescuer?: { block(block: BlockRef): Uint8Array | undefined };
  /**
   * Present in the cache of a remote. A cache did not write the blocks that it fetches, so if it keeps them,
   * they are added to the deduplication index as they are read.
   */
  readonly source?: { readonly keepsRows: boolean };
  readonly dedup: {
    get(hash: Hash): { id: number; offset: number | null } | undefined;
    set(hash: Hash, entry: { id: number; offset: null }): void;
  };
}

/** Prefetches blocks and checks their hashes. What `take` returns is valid until the next `request`. */
export interface BlockFetcher {
  /** The smallest read, in bytes, for which prefetching is worthwhile. */
  readonly leastRead: number;
  /** The most bytes that may be prefetched ahead of a reader. */
  readonly longestWindow: number;
  request(blocks: readonly BlockRef[]): void;
  take(block: BlockRef): Uint8Array | undefined;
}

/** Encrypts the blocks of an encrypted volume. */
export interface BlockCipher {
  /** How much longer a block becomes. */
  readonly overhead: number;
  /** Fills `stored`, which has exactly the room that is needed. */
  encrypt(packed: Uint8Array, stored: Buffer): void;
  decrypt(stored: Uint8Array): Uint8Array;
  /** A keyed hash, so that the deduplication index does not confirm a guess at the content. */
  fingerprint(plain: Uint8Array): Hash;
  /** The fingerprints of the chunks of `data`, if working them out together is faster. */
  fingerprintAll(data: Uint8Array, ends: readonly number[]): Hash[] | undefined;
}

export class MissingBlockError extends DamageError {}

/**
 * For a smaller block, an entry in the deduplication index would take about as much room as it could save.
 */
const MIN_SHARED_BYTES = 64;
const CACHE_BYTES = 16 * 2 ** 20;

/** Stores blocks compressed and deduplicated, and checks their hashes when it reads them back. */
export class BlockStore {
  private added = 0;
  private readonly compressor = new Compressor();
  private readonly pool = new BufferPool();
  /**
   * Keyed by hash. Hashes do not cover ids, so with ids as keys a dishonest store could point a leaf at
   * another cached block.
   */
  private readonly cache = new BoundedCache<Hash, Uint8Array>(CACHE_BYTES, (plain) => plain.length + 256);

  constructor(
    readonly tables: BlockTables,
    private readonly cipher?: BlockCipher,
  ) {}

  /**
   * The bytes of the blocks that have been stored since `resetAddedBytes`. Each version records its share.
   */
  get addedBytes(): number {
    return this.added;
  }

  resetAddedBytes(): void {
    this.added = 0;
  }

  /** The second argument of `put`, for all the chunks of `data`, if working them out together is faster. */
  fingerprintAll(data: Uint8Array, ends: readonly number[]): Hash[] | undefined {
    return this.cipher ? this.cipher.fingerprintAll(data, ends) : hashChunks(data, ends);
  }

  /** Stores each chunk as a block, or reuses an equal one. The chunks must not change until the store has let go of them. */
  put(
    chunks: readonly Uint8Array[],
    fingerprints = chunks.map((chunk) => this.fingerprint(chunk)),
  ): BlockRef[] {
    // Encryption is randomized, so storing the same bytes again would change the file's hash. An encrypted
    // volume therefore deduplicates even tiny blocks.
    const isShared = (chunk: Uint8Array) => chunk.length >= MIN_SHARED_BYTES || this.cipher !== undefined;
    const blocks = new Map<Hash, BlockRef | undefined>();
    const fresh: number[] = [];
    chunks.forEach((chunk, index) => {
      const fingerprint = fingerprints[index];
      if (blocks.has(fingerprint)) return;
      const copy = isShared(chunk) ? this.findCopy(chunk, fingerprint) : undefined;
      blocks.set(fingerprint, copy);
      if (!copy) fresh.push(index);
    });
    this.addAll(fresh.map((index) => chunks[index])).forEach(({ id, size, hash }, at) => {
      const fingerprint = fingerprints[fresh[at]];
      blocks.set(fingerprint, { hash: hash || fingerprint, size, id });
      if (isShared(chunks[fresh[at]])) this.tables.dedup.set(fingerprint, { id, offset: null });
    });
    return fingerprints.map((fingerprint) => blocks.get(fingerprint) as BlockRef);
  }

  /** Returns the bytes from `from` up to `to` of a slice. They are valid only until the next read-ahead. */
  read({ block, plainSize, offset }: Slice, from: number, to: number): Uint8Array {
    let plain = this.cache.get(block.hash);
    if (plain?.length !== plainSize) {
      const fetched = this.tables.fetcher?.take(block);
      plain = this.unpack(fetched ?? this.readStored(block), plainSize);
      if (this.tables.source?.keepsRows) this.addToIndex(block, plain);
      // The kernel caches the bytes that it is given, so a block is cached here only if it was read in part.
      if (to - from < plainSize && plain !== fetched) this.cache.set(block.hash, plain);
    }
    return to - from === plainSize ? plain : plain.subarray(offset + from, offset + to);
  }

  /** A block that the fetcher has, decrypted and still compressed. */
  prefetched(block: BlockRef): Uint8Array | undefined {
    const stored = this.tables.fetcher?.take(block);
    return stored && this.cipher ? unlessDamaged(() => this.cipher?.decrypt(stored)) : stored;
  }

  /** Reads a block in its stored form and checks its hash. This bypasses the block cache. */
  readStored(block: BlockRef): Uint8Array {
    try {
      return this.readRow(block);
    } catch (error) {
      const rescued = error instanceof DamageError && this.tables.rescuer?.block(block);
      if (rescued) return rescued;
      throw error;
    }
  }

  /** Adds a block that came from another store to the deduplication index. */
  remember({ block, plainSize }: Slice, stored: Uint8Array): void {
    unlessDamaged(() => this.addToIndex(block, this.unpack(stored, plainSize)));
  }

  private readRow(block: BlockRef): Uint8Array {
    const stored = this.tables.blocks.get(block.id);
    if (!stored) throw new MissingBlockError(`block ${block.id} is missing`);
    if (sha256(stored) === block.hash) return stored;
    if (this.tables.blocks.reject?.(block.id)) return this.readRow(block);
    throw new DamageError(`block ${block.id} does not match its hash`);
  }

  private addToIndex({ id, hash, size }: BlockRef, plain: Uint8Array): void {
    this.tables.dedup.set(size === plain.length && !this.cipher ? hash : this.fingerprint(plain), {
      id,
      offset: null,
    });
  }

  private fingerprint(plain: Uint8Array): Hash {
    return this.cipher ? this.cipher.fingerprint(plain) : sha256(plain);
  }

  private unpack(stored: Uint8Array, plainSize: number): Uint8Array {
    return this.compressor.unpack(this.cipher ? this.cipher.decrypt(stored) : stored, plainSize);
  }

  /**
   * Compresses, encrypts and adds chunks. The results lie side by side in one buffer, so that they can be hashed together. A
   * chunk that is stored as it is gets an empty hash, since its fingerprint is its hash.
   */
  private addAll(chunks: readonly Uint8Array[]): BlockRef[] {
    const { cipher, pool, tables } = this;
    const overhead = cipher?.overhead ?? 0;
    const stored = [...chunks];
    const ends: number[] = [];
    let buffer: Buffer | undefined;
    this.compressor.packAll(chunks, (packed, index) => {
      if (packed === chunks[index] && !cipher) return;
      buffer ??= pool.take(
        chunks.length > 1
          ? chunks.reduce((sum, { length }) => sum + length + overhead, 0)
          : packed.length + overhead,
      );
      const start = ends.at(-1) ?? 0;
      const room = (stored[index] = buffer.subarray(start, start + packed.length + overhead));
      if (cipher) cipher.encrypt(packed, room);
      else room.fill(packed);
      ends.push(start + room.length);
    });
    const hashes = buffer && hashChunks(buffer, ends);
    let next = 0;
    const blocks = stored.map((data, index) => {
      this.added += data.length;
      const hash = data === chunks[index] ? '' : (hashes?.[next++] ?? sha256(data));
      return { hash, size: data.length, id: tables.blocks.add(data) };
    });
    if (buffer) pool.retire(buffer, tables.blocks.whenReleased());
    return blocks;
  }

  /**
   * Looks for a stored block with the same content. It compares the bytes, so that new data never refers to a
   * damaged block.
   */
  private findCopy(plain: Uint8Array, fingerprint: Hash): BlockRef | undefined {
    const entry = this.tables.dedup.get(fingerprint);
    if (!entry || entry.offset !== null) return undefined;
    return unlessDamaged(() => {
      const stored = this.tables.blocks.get(entry.id);
      if (!stored || Buffer.compare(this.unpack(stored, plain.length), plain) !== 0) return undefined;
      const isPlain = stored.length === plain.length && !this.cipher;
      return { hash: isPlain ? fingerprint : sha256(stored), size: stored.length, id: entry.id };
    });
  }
}
