import { type SignedHead, decodeHead } from '../format/head.js';
import { Transaction, type CommitOptions } from './transaction.js';
import type { Volume } from './volume.js';

/**
 * The right to write to a volume's store. Code that writes takes a token in place of the volume, so the types show who may.
 *
 * A mount's two threads take turns: `Saver.exclusively` lends the token for as long as its work runs. A token that is kept
 * beyond that is of no use, since the store refuses this thread's writes while the committer has it.
 */
export class WriterToken {
  constructor(readonly volume: Volume) {}

  /** The same right, for the same store as another branch sees it. */
  on(volume: Volume): WriterToken {
    if (volume.store !== this.volume.store) throw new Error('the token is for another store');
    return new WriterToken(volume);
  }

  /** Runs `work` on a new transaction, and commits that unless `work` throws. */
  change<Result>(work: (transaction: Transaction) => Result, options?: CommitOptions): Result {
    const transaction = new Transaction(this.volume);
    const result = work(transaction);
    transaction.commit(this, options);
    return result;
  }

  /** Makes a new head with the same content, under the volume's present key. */
  signAgain(options?: CommitOptions): void {
    this.change((transaction) => transaction.set({}), options);
  }

  /**
   * Adopts a head from another copy of the volume, which must descend from the present head. Its rows must be
   * in the store, or available from the store's source.
   */
  follow(signed: SignedHead): void {
    const { volume } = this;
    const { store, head: old } = volume;
    const head = decodeHead(signed);
    // A prune changes the parents of versions, and so their changed paths.
    if (head.removals !== old.removals) volume.index.dropFrom(0);
    volume.index.publish();
    volume.endRecord();
    store.transact(0, () => {
      store.lineage.add(old);
      store.head.put(signed);
    });
    volume.renew(head);
  }
}
