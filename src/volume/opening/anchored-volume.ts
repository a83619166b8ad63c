import pLimit from 'p-limit';
import { Store } from '../../store/store.js';
import { readAnchor, setAnchorAside, writeAnchor } from '../../trust/anchor.js';
import { signersOf } from '../../trust/keys.js';
import { refuseMovedWithoutLog, replayLog } from '../pipeline/replay.js';
import { anchorFor, importedKeyOf, signingKeyOf, wouldChangeKey } from '../signing.js';
import type { Volume } from '../volume.js';
import { WriterToken } from '../writer-token.js';
import { anchorsAt, judgeVolume, loadVolume, type OpenOptions } from './open.js';
import { newWriterId } from '../inode-numbers.js';

const OWN_KEY_NOTICE =
  "the owner's key is not on this machine, so the first save here signs the store with a new one. Its other machines then need flexfs trust, and its remotes refuse it; flexfs key import avoids that";

/**
 * A volume that is open for writing, and that keeps its anchor (this machine's record of the last head it saw
 * in the store) up to date.
 */
export class AnchoredVolume {
  private anchored = -1;
  private readonly inTurn = pLimit(1);

  /**
   * `accepted` lists the public keys that the anchor keeps accepting. If `isTrusted` is false, no anchor is
   * written.
   */
  constructor(
    readonly volume: Volume,
    readonly notices: readonly string[],
    private accepted: readonly string[],
    private readonly isTrusted = true,
  ) {}

  /**
   * Opens a store for writing, checks it against its anchor, and replays its intent log. Unless `adopt` is false, a store with no
   * anchor gets one, and a store whose key is unknown can be changed under a new key. So losing the anchor
   * never loses data.
   */
  static async open(
    path: string,
    { adopt = true, ...options }: OpenOptions & { adopt?: boolean } = {},
  ): Promise<AnchoredVolume> {
    const store = await Store.openToWrite(path, options.store);
    try {
      const volume = await loadVolume(store, options);
      const { anchor, notice } = judgeVolume(volume, anchorsAt(path));
      const notices = notice ? [notice] : [];
      if (!anchor && adopt) notices.push(`there was no anchor for ${store.path}; it is trusted as it is now`);
      if (anchor?.isAwaited) setAnchorAside(store.path);
      if (anchor) refuseMovedWithoutLog(volume, anchor.path);
      if (anchor?.path === store.path && !anchor.importedAt) volume.inodes.writeAs(anchor.writesAs ?? 0);
      if (volume.inodes.isForgottenBy(volume.head)) volume.inodes.writeAs(newWriterId(volume.head));
      const token = new WriterToken(volume);
      notices.push(...(await replayLog(token)));
      volume.useKey(signingKeyOf(volume, anchor, adopt));
      const isKnown = [anchor?.ownKey, anchor?.secretKey].includes(volume.signingKey?.export());
      const owned = new AnchoredVolume(
        volume,
        notices,
        anchor ? signersOf(anchor) : [],
        adopt || anchor !== undefined,
      );
      // The anchor must accept this machine's key before any head is signed with it.
      if (readAnchor(store.path)?.sequence === volume.head.sequence && (isKnown || !volume.signingKey))
        owned.anchored = volume.head.sequence;
      else await owned.makeDurable();
      if (adopt && wouldChangeKey(volume)) {
        if (importedKeyOf(volume)) token.signAgain();
        else if (!isKnown) notices.push(OWN_KEY_NOTICE);
        await owned.makeDurable();
      }
      return owned;
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  /** Makes the present head durable, and only then moves the anchor to it. */
  makeDurable(): Promise<void> {
    return this.inTurn(async () => {
      const { store, head } = this.volume;
      if (head.sequence === this.anchored || !this.isTrusted) return store.sync();
      const anchor = anchorFor(this.volume, this.accepted);
      await store.sync();
      await writeAnchor(anchor);
      [this.accepted, this.anchored] = [signersOf(anchor), anchor.sequence];
    });
  }

  /**
   * Makes the head durable, and then lets the store write its indexes and checkpoint. Call this when idle.
   */
  async tidy({ volume }: WriterToken): Promise<void> {
    await this.makeDurable();
    await volume.store.tidy();
  }

  /** Throws if the store was deleted while open, since nothing can be made durable then. */
  refuseDeleted(): void {
    this.volume.store.refuseDeleted();
  }

  close(): Promise<void> {
    const { store } = this.volume;
    return store.finish(async () => {
      await this.makeDurable();
      store.space.keepSpare();
    });
  }
}
