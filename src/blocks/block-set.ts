import { randomBytes } from 'node:crypto';
import { fromBinary, leadingNumber, toBinary, type Hash } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { IdMap } from '../util/id-set.js';

/**
 * A set of blocks, at four bytes for each. Ids are outside the hashes, so a store can give a lost block the id of
 * a sound one. The four bytes come from the hash and a fresh secret, so that it cannot choose a pair that agree.
 */
export class BlockSet {
  private readonly pages = new IdMap(Uint32Array);
  private readonly secret = toBinary(randomBytes(16));

  has({ id, hash }: { id: number; hash: Hash }): boolean {
    const fingerprint = this.pages.get(id);
    return fingerprint !== 0 && fingerprint === this.fingerprintOf(hash);
  }

  /** False if it was there already. */
  add({ id, hash }: { id: number; hash: Hash }): boolean {
    return this.pages.set(id, this.fingerprintOf(hash));
  }

  private fingerprintOf(hash: Hash): number {
    return leadingNumber(sha256(fromBinary(this.secret + hash)), 4) || 1;
  }
}
