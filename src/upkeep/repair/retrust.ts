/** Implements `flexfs trust`, by which a user accepts a store that its anchor does not vouch for. */
import { refuseLocked } from '../../format/cipher.js';
import { withRepairAdvice } from '../../store/faults.js';
import { Store } from '../../store/store.js';
import { setAnchorAside, type Anchor } from '../../trust/anchor.js';
import { UntrustedError, nextVersionOf, objectionToHistory, relatives } from '../../trust/judge.js';
import { signersOf } from '../../trust/keys.js';
import { UnableError } from '../../util/errors.js';
import { AnchoredVolume } from '../../volume/opening/anchored-volume.js';
import { canBeOpened } from '../../volume/opening/heads.js';
import { anchorsAt, candidateOf, judgeVolume, loadVolume, type Unlock } from '../../volume/opening/open.js';
import { signingKeyOf } from '../../volume/signing.js';
import type { Volume } from '../../volume/volume.js';
import { WriterToken } from '../../volume/writer-token.js';
import { salvage } from './salvage.js';

/** The state of a store that `flexfs trust` offers to accept. */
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
  const store = await Store.openToWrite(givenPath, { rescue: {} }).catch((error: unknown) => {
    throw withRepairAdvice(error, givenPath);
  });
  try {
    const loaded = await loadVolume(store, { unlock });
    const broken = !canBeOpened(loaded);
    let volume = broken ? loaded.withHead(salvage(loaded)) : loaded;
    const objection =
      'has lost its newest version; this earlier state can still be read, though nothing vouches for it';
    const offer = { ...offerOf(volume, () => anchorsAt(givenPath)), ...(broken && { objection }) };
    if (!(await agree(offer)) || !offer.objection) return;

    const candidate = candidateOf(volume);
    const previous = offer.anchor?.volumeId === candidate.summary.volumeId ? offer.anchor : undefined;
    const known = [
      ...relatives(candidate.summary).map(({ anchor }) => anchor),
      ...(previous ? [previous] : []),
    ];
    if (broken) {
      // A remote may hold the versions that were lost here, so a push must not treat this head as their
      // successor.
      store.transact(0, () => store.lineage.clear());
      volume = volume.withHead({ session: '' });
    }
    volume.useKey(signingKeyOf(volume, previous, true));
    if (broken || known.some((anchor) => objectionToHistory(anchor, candidate))) {
      if (!volume.signingKey) refuseLocked();
      // The new head's sequence and version numbers exceed all that were seen. So the replaced copy is
      // refused afterwards, and no version number is used twice.
      const sequence = 1 + Math.max(volume.head.sequence, ...known.map((anchor) => anchor.sequence));
      const nextVersion = Math.max(volume.head.nextVersion, ...known.map(nextVersionOf));
      new WriterToken(volume).signAgain({ numbers: { sequence, nextVersion } });
    }
    for (const path of new Set([store.path, offer.anchor?.path ?? store.path, givenPath]))
      setAnchorAside(path);
    const accepted = [candidate.summary.publicKey, ...(previous ? signersOf(previous) : [])];
    await new AnchoredVolume(volume, [], accepted).close();
  } catch (error) {
    throw withRepairAdvice(error, givenPath);
  } finally {
    await store.close();
  }
}
