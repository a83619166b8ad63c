import { randomBytes } from 'node:crypto';
import { fromBinary, leadingNumber, toBinary, type Hash } from './encoding/bytes.js';
import { sha256 } from './encoding/sha256.js';

const PAGE_IDS = 2 ** 12;

/** A number for each of some ids that mostly lie together, and 0 for the others. */
class Pages {
  private readonly pages = new Map<number, Uint8Array | Uint32Array>();

  constructor(private readonly Page: Uint8ArrayConstructor | Uint32ArrayConstructor) {}

  get(id: number): number {
    return this.pages.get(Math.floor(id / PAGE_IDS))?.[id % PAGE_IDS] ?? 0;
  }

  /** False if the id had that number already. */
  set(id: number, value: number): boolean {
    const number = Math.floor(id / PAGE_IDS);
    let page = this.pages.get(number);
    if (!page) this.pages.set(number, (page = new this.Page(PAGE_IDS)));
    const isNew = page[id % PAGE_IDS] !== value;
    page[id % PAGE_IDS] = value;
    return isNew;
  }

  clear(): void {
    this.pages.clear();
  }
}

/** A set of ids, at a byte for each. */
export class IdSet {
  private readonly pages = new Pages(Uint8Array);

  has(id: number): boolean {
    return this.pages.get(id) !== 0;
  }

  /** False if it was there already. */
  add(id: number): boolean {
    return this.pages.set(id, 1);
  }

  clear(): void {
    this.pages.clear();
  }
}

/**
 * A set of blocks, at four bytes for each. Ids are outside the hashes, so a store can give a lost block the id of
 * a sound one. The four bytes come from the hash and a fresh secret, so that it cannot choose a pair that agree.
 */
export class BlockSet {
  private readonly pages = new Pages(Uint32Array);
  private readonly secret = toBinary(randomBytes(16));

  has({ id, hash }: { id: number; hash: Hash }): boolean {
    const mark = this.pages.get(id);
    return mark !== 0 && mark === this.markOf(hash);
  }

  /** False if it was there already. */
  add({ id, hash }: { id: number; hash: Hash }): boolean {
    return this.pages.set(id, this.markOf(hash));
  }

  private markOf(hash: Hash): number {
    return leadingNumber(sha256(fromBinary(this.secret + hash)), 4) || 1;
  }
}
