import { Store } from '../../store/store.js';
import { readAnchor, setAnchorAside, writeAnchor } from '../../trust/anchor.js';
import { signersOf } from '../../trust/keys.js';
import type { Volume } from '../volume.js';
import { anchorsAt, judgeVolume, loadVolume, type OpenOptions } from './open.js';
import { anchorFor, importedKeyOf, signingKeyOf, wouldChangeKey } from './signing.js';

const OWN_KEY_NOTICE =
  "the owner's key is not on this machine, so the first save here signs the store with a new one. Its other machines then need flexfs trust, and its remotes refuse it; flexfs key import avoids that";

/** A volume open for writing, whose anchor follows it. */
export class OwnedVolume {
  private anchored = -1;
  private queue: Promise<unknown> = Promise.resolve();

  /** The anchor goes on accepting the public keys in `accepted`. Unless `isTrusted`, no anchor is written. */
  constructor(
    readonly volume: Volume,
    readonly notices: readonly string[],
    private accepted: readonly string[],
    private readonly isTrusted = true,
  ) {}

  /**
   * Unless `adopt` is false, a store with no anchor gets one, and a store whose key is not known can be changed under
   * a new key: losing the anchor never loses data.
   */
  static async open(
    path: string,
    { adopt = true, ...options }: OpenOptions & { adopt?: boolean } = {},
  ): Promise<OwnedVolume> {
    const store = Store.openToWrite(path);
    try {
      const volume = await loadVolume(store, options);
      const { anchor, notice } = judgeVolume(volume, anchorsAt(path));
      const notices = notice ? [notice] : [];
      if (!anchor && adopt) notices.push(`there was no anchor for ${store.path}; it is trusted as it is now`);
      if (anchor?.isAwaited) setAnchorAside(store.path);
      volume.key = signingKeyOf(volume, anchor, adopt);
      const isKnown = [anchor?.ownKey, anchor?.secretKey].includes(volume.key?.export());
      const owned = new OwnedVolume(
        volume,
        notices,
        anchor ? signersOf(anchor) : [],
        adopt || anchor !== undefined,
      );
      // The anchor must accept this machine's key before any head is signed with it.
      if (readAnchor(store.path)?.sequence === volume.head.sequence && (isKnown || !volume.key))
        owned.anchored = volume.head.sequence;
      else await owned.secure();
      if (adopt && wouldChangeKey(volume)) {
        if (importedKeyOf(volume)) volume.updateHead({});
        else if (!isKnown) notices.push(OWN_KEY_NOTICE);
        await owned.secure();
      }
      return owned;
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  /** Makes the present head durable, and only then moves the anchor to it. */
  secure(): Promise<void> {
    const done = this.queue.then(async () => {
      const { store, head } = this.volume;
      if (head.sequence === this.anchored || !this.isTrusted) return store.sync();
      const anchor = anchorFor(this.volume, this.accepted);
      await store.sync();
      await writeAnchor(anchor);
      [this.accepted, this.anchored] = [signersOf(anchor), anchor.sequence];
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
