import { Store } from '../store/store.js';
import { readAnchor, writeAnchor } from '../trust/anchor.js';
import { OwnerKey } from '../trust/owner-key.js';
import { anchorsAt, judgeVolume, loadVolume } from './open.js';
import type { Volume } from './volume.js';

/** A volume open for writing, whose anchor follows it. */
export class OwnedVolume {
  private anchored = -1;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    readonly volume: Volume,
    readonly notices: readonly string[],
  ) {}

  /** A store that no anchor knows is adopted under a new key: losing the anchor never loses data. */
  static async open(path: string): Promise<OwnedVolume> {
    const store = Store.openToWrite(path);
    try {
      const volume = loadVolume(store);
      const { anchor, notice } = judgeVolume(volume, anchorsAt(path));
      volume.key = anchor ? OwnerKey.import(anchor.secretKey) : OwnerKey.generate();
      if (!anchor) volume.updateHead({});
      const adopted = `there was no anchor for ${store.path}; it is trusted as it is now, under a new key`;
      const owned = new OwnedVolume(volume, anchor ? (notice ? [notice] : []) : [adopted]);
      const { sequence } = volume.head;
      if (readAnchor(store.path)?.sequence === sequence) owned.anchored = sequence;
      else await owned.secure();
      return owned;
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  /** Makes the present head durable, and only then moves the anchor to it. */
  secure(): Promise<void> {
    const done = this.queue.then(async () => {
      const { store, key, head } = this.volume;
      if (head.sequence === this.anchored) return store.sync();
      const { mark } = this.volume;
      await store.sync();
      await writeAnchor({ ...mark, path: store.path, secretKey: (key as OwnerKey).export() });
      this.anchored = mark.sequence;
    });
    this.queue = done.catch(() => {});
    return done;
  }

  async close(): Promise<void> {
    const { store } = this.volume;
    try {
      store.flushHints();
      store.flushTouches();
      await this.secure();
      store.space.keepSpare();
    } finally {
      await store.close();
    }
  }
}
