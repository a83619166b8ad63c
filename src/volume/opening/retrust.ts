import { UnableError } from '../../errors.js';
import { Store } from '../../store/store.js';
import { setAnchorAside, type Anchor } from '../../trust/anchor.js';
import { UntrustedError, relatives } from '../../trust/judge.js';
import type { Volume } from '../volume.js';
import { anchorsAt, judgeVolume, loadVolume, type Unlock } from './open.js';
import { OwnedVolume, newKeyFor, ownerKeyOf } from './owned-volume.js';
import { canBeOpened, salvage } from './salvage.js';

/** What `trust` would accept. */
export interface Offer {
  readonly volume: Volume;
  /** Why the store is not trusted as it stands; absent if it is. */
  readonly objection?: string;
  /** What was last seen at this location. */
  readonly anchor?: Anchor;
}

export function offerOf(volume: Volume, readAnchors: () => Anchor[]): Offer {
  let anchors: Anchor[];
  try {
    anchors = readAnchors();
  } catch (error) {
    if (!(error instanceof UnableError)) throw error;
    return { volume, objection: 'has an anchor that cannot be read' };
  }
  const anchor = anchors.at(0);
  try {
    return { volume, anchor, objection: judgeVolume(volume, anchors).anchor ? undefined : 'has no anchor' };
  } catch (error) {
    if (!(error instanceof UntrustedError)) throw error;
    return { volume, anchor, objection: error.reason };
  }
}

/** Shows a store to `agree`, and if that says yes, makes it the trusted one at its location. */
export async function retrust(
  givenPath: string,
  agree: (offer: Offer) => Promise<boolean>,
  unlock?: Unlock,
): Promise<void> {
  const store = Store.openToWrite(givenPath);
  try {
    const volume = await loadVolume(store, { unlock });
    const broken = !canBeOpened(volume);
    if (broken) volume.head = { ...volume.head, ...salvage(volume) };
    const objection =
      'has lost its newest version; this earlier state can still be read, though nothing vouches for it';
    const offer = { ...offerOf(volume, () => anchorsAt(givenPath)), ...(broken && { objection }) };
    if (!(await agree(offer)) || !offer.objection) return;

    // The new head passes every one that was seen, so the copy that it replaces is refused from now on, and no
    // version number means two things.
    const known = relatives(volume.mark).map(({ anchor }) => anchor);
    volume.key = ownerKeyOf(volume) ?? newKeyFor(volume);
    if (broken) {
      // A remote may hold the versions that were lost here, so no push may take this head for their successor.
      store.transact(0, () => store.lineage.clear());
      volume.head = { ...volume.head, session: '' };
    }
    volume.updateHead({
      sequence: 1 + Math.max(volume.head.sequence, ...known.map(({ sequence }) => sequence)),
      nextVersion: Math.max(volume.head.nextVersion, ...known.map(({ version }) => version + 1)),
    });
    for (const path of new Set([store.path, offer.anchor?.path ?? store.path, givenPath]))
      setAnchorAside(path);
    await new OwnedVolume(volume, []).secure();
  } finally {
    await store.close();
  }
}
