import { BoundedCache } from '../bounded-cache.js';
import type { Hash } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { DamageError, unlessDamaged } from '../errors.js';
import type { BlockId, BlockRef } from '../flexlist/node.js';
import type { Slice } from '../format/slice.js';
import { Compressor } from './compression.js';

/** What blocks need of a store. */
export interface BlockTables {
  readonly blocks: {
    add(data: Uint8Array): BlockId;
    get(id: BlockId): Uint8Array | undefined;
    /** Returns a test for whether all that has been added so far has left memory. */
    whenWritten(): () => boolean;
  };
  readonly hints: {
    get(hash: Hash): { id: number; offset: number | null } | undefined;
    set(hash: Hash, hint: { id: number; offset: null }): void;
  };
}

/** Reads and checks blocks ahead of need. What `take` returns is valid until the next `request`. */
export interface BlockFetcher {
  request(blocks: readonly BlockRef[]): void;
  take(block: BlockRef): Uint8Array | undefined;
}

/** Below this, a hint would take about as much room as it could save. */
const SMALLEST_SHARED = 64;
const CACHE_BYTES = 16 * 2 ** 20;

/** Stores blocks compressed and deduplicated, and reads them back checked. */
export class BlockStore {
  /** Counts the bytes of new blocks; a commit takes the count and resets it. */
  addedBytes = 0;
  fetcher: BlockFetcher | undefined;
  private readonly compressor = new Compressor();
  /** By hash, not id: ids are outside the hashes, so a store could point a leaf at another cached block. */
  private readonly cache = new BoundedCache<Hash, Uint8Array>(CACHE_BYTES, (plain) => plain.length + 256);

  constructor(readonly tables: BlockTables) {}

  /** `plain` must not change until the store has written it. */
  put(plain: Uint8Array): Slice {
    const plainHash = sha256(plain);
    const shared = plain.length >= SMALLEST_SHARED;
    let { id, stored } = (shared && this.findCopy(plain, plainHash)) || { id: 0, stored: plain };
    if (id === 0) {
      stored = this.compressor.pack(plain);
      id = this.tables.blocks.add(stored);
      this.addedBytes += stored.length;
      if (shared) this.tables.hints.set(plainHash, { id, offset: null });
    }
    const block = {
      hash: stored.length === plain.length ? plainHash : sha256(stored),
      size: stored.length,
      id,
    };
    return { block, plainSize: plain.length, offset: 0, length: plain.length };
  }

  /** The bytes from `from` up to `to` of a slice. Use them before the next read-ahead. */
  read({ block, plainSize, offset }: Slice, from: number, to: number): Uint8Array {
    let plain = this.cache.get(block.hash);
    if (plain?.length !== plainSize) {
      const fetched = this.fetcher?.take(block);
      plain = this.compressor.unpack(fetched ?? this.readStored(block), plainSize);
      // The kernel caches what it was given; only the rest of a block is worth keeping.
      if (to - from < plainSize && plain !== fetched) this.cache.set(block.hash, plain);
    }
    return to - from === plainSize ? plain : plain.subarray(offset + from, offset + to);
  }

  /** A block as stored, from the store and never from the cache. */
  readStored(block: BlockRef): Uint8Array {
    const stored = this.tables.blocks.get(block.id);
    if (!stored) throw new DamageError(`block ${block.id} is missing`);
    if (sha256(stored) !== block.hash) throw new DamageError(`block ${block.id} does not match its hash`);
    return stored;
  }

  /** Compares the bytes, so that new data never comes to rest on a block that has rotted. */
  private findCopy(plain: Uint8Array, plainHash: Hash): { id: BlockId; stored: Uint8Array } | undefined {
    const hint = this.tables.hints.get(plainHash);
    if (!hint || hint.offset !== null) return undefined;
    return unlessDamaged(() => {
      const stored = this.tables.blocks.get(hint.id);
      if (!stored || stored.length > plain.length) return undefined;
      const same = Buffer.compare(this.compressor.unpack(stored, plain.length), plain) === 0;
      return same ? { id: hint.id, stored } : undefined;
    });
  }
}
