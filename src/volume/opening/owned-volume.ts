import { toHex } from '../../encoding/bytes.js';
import { refuseLocked } from '../../format/cipher.js';
import { Store } from '../../store/store.js';
import { readAnchor, writeAnchor, type Anchor } from '../../trust/anchor.js';
import { knownSecret } from '../../trust/judge.js';
import { OwnerKey } from '../../trust/owner-key.js';
import type { Volume } from '../volume.js';
import { anchorsAt, judgeVolume, loadVolume, type OpenOptions } from './open.js';

/** The key behind a volume's head: from its keyring, its own anchor, or that of any other copy. */
export function ownerKeyOf({ keys, head }: Volume, anchor?: Anchor): OwnerKey | undefined {
  const secret =
    keys?.secrets?.ownerKey ??
    (anchor?.secretKey || knownSecret({ volumeId: toHex(head.volumeId), publicKey: toHex(head.publicKey) }));
  return secret ? OwnerKey.import(secret) : undefined;
}

/** An encrypted volume keeps its key for good, in the keyring. */
export function newKeyFor({ isLocked }: Volume): OwnerKey {
  return isLocked ? refuseLocked() : OwnerKey.generate();
}

/** A volume open for writing, whose anchor follows it. */
export class OwnedVolume {
  private anchored = -1;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    readonly volume: Volume,
    readonly notices: readonly string[],
    private readonly isTrusted = true,
  ) {}

  /** Unless `adopt` is false, a store whose key is not known gets a new one: losing the anchor never loses data. */
  static async open(
    path: string,
    { adopt = true, ...options }: OpenOptions & { adopt?: boolean } = {},
  ): Promise<OwnedVolume> {
    const store = Store.openToWrite(path);
    try {
      const volume = await loadVolume(store, options);
      const { anchor, notice } = judgeVolume(volume, anchorsAt(path));
      const notices = notice ? [notice] : [];
      volume.key = ownerKeyOf(volume, anchor);
      if (!volume.key && adopt && !store.isPartial) {
        volume.key = newKeyFor(volume);
        volume.updateHead({});
        notices.push(
          anchor
            ? `the owner's key of ${store.path} is not on this machine; it now has a new key, which its remote will not take`
            : `there was no anchor for ${store.path}; it is trusted as it is now, under a new key`,
        );
      } else if (!anchor && adopt) {
        notices.push(`there was no anchor for ${store.path}; it is trusted as it is now`);
      }
      const owned = new OwnedVolume(volume, notices, adopt || anchor !== undefined);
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
      if (head.sequence === this.anchored || !this.isTrusted) return store.sync();
      const { mark } = this.volume;
      await store.sync();
      await writeAnchor({ ...mark, path: store.path, secretKey: key?.export() ?? '' });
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
