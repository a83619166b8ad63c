import { randomBytes } from 'node:crypto';
import { fromBinary, leadingNumber, toBinary, type Hash } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { IdMap } from '../util/id-set.js';

/**
 * A set of blocks, kept as a four-byte fingerprint of the hash under each id. The id alone is not enough:
 * hashes do not cover ids, so a dishonest store could give a lost block the id of an intact one. The
 * fingerprint mixes in a fresh secret, so that the store cannot choose two blocks whose fingerprints collide.
 */
export class BlockSet {
  private readonly pages = new IdMap(Uint32Array);
  private readonly secret = toBinary(randomBytes(16));

  has({ id, hash }: { id: number; hash: Hash }): boolean {
    const fingerprint = this.pages.get(id);
    return fingerprint !== 0 && fingerprint === this.fingerprintOf(hash);
  }

  /** Returns false if the block was already in the set. */
  add({ id, hash }: { id: number; hash: Hash }): boolean {
    return this.pages.set(id, this.fingerprintOf(hash));
  }

  private fingerprintOf(hash: Hash): number {
    return leadingNumber(sha256(fromBinary(this.secret + hash)), 4) || 1;
  }
}
