/** Brings a store in step with a remote that another machine has pushed to, while the store's mounts stay in use. */
import type { Conflict } from '../../editing/merge-terms.js';
import { rankOfKey } from '../../flexlist/search.js';
import { hasSameKeyring, type Head } from '../../format/head.js';
import { hasChangesOf } from '../../format/writers.js';
import { lacksKey } from '../../remote/key-advice.js';
import {
  changeShared,
  descendsFrom,
  isNamed,
  nameOf,
  noteShared,
  readLinks,
  sameBelow,
  settleAttempt,
  type Shared,
  sharedHead,
  sharedWith,
} from '../../remote/link.js';
import type { Outgoing } from '../../remote/outgoing.js';
import { fetchBeside } from '../../remote/pull.js';
import { checkSameVolume, divergedError } from '../../remote/push.js';
import { anchorRemote, fetchHead, findHead, judgeHead, type RemoteHead } from '../../remote/remote-head.js';
import type { Remote } from '../../remote/remote.js';
import { idLimitsOf, isAbove, lowerLimits } from '../../store/rows.js';
import { DamageError, UnableError, unlessDamaged } from '../../util/errors.js';
import { newWriterId } from '../../volume/inode-numbers.js';
import { anchorsAt } from '../../volume/opening/open.js';
import { settingsOf } from '../../volume/settings.js';
import { keyNamed, signWith, ownerKeyOf } from '../../volume/signing.js';
import type { Volume } from '../../volume/volume.js';
import type { WriteContext } from '../context.js';
import { baseAt, inferredBase, notedBase } from './base.js';
import { switchTo, type Switched } from './switch.js';

const MAX_ATTEMPTS = 8;

export interface Pulled {
  readonly version: number;
  readonly root: string;
  /** How many versions the other machines have made. */
  readonly versions: number;
  readonly changed: boolean;
  readonly rows: number;
  readonly bytes: number;
  /** Present if changes of this machine were merged. `paths` counts what they changed, or in a Git volume the refs. */
  readonly merged?: {
    readonly paths: number;
    readonly conflicts: readonly Conflict[];
    readonly hasOtherPassphrase: boolean;
  };
  /** What there is to push, if that is not the store's head, because a change waits for an open file. */
  readonly outgoing?: Switched['outgoing'];
}

/** True if `ours`, which descends from `theirs`, has since removed or altered something that an append-only server keeps. */
function hasRemovedFrom(theirs: Head, ours: Volume): boolean {
  const { head, nodes } = ours;
  return (
    !hasSameKeyring(head, theirs) ||
    (settingsOf(ours).purged ?? 0) > theirs.removals ||
    rankOfKey(nodes, head.layer2, theirs.nextVersion) < theirs.layer2.rank
  );
}

/** Throws if a merge with one remote would renumber what another has, which other machines follow. */
function refuseSecondSource({ path, head }: Volume, url: string, shared: Shared | undefined): void {
  for (const [other, each] of Object.entries(readLinks(path, head)?.shared ?? {})) {
    if (other !== url && each?.isSource && isAbove(sameBelow(each), sameBelow(shared)))
      throw new UnableError(
        `${url} has changes that ${other} lacks, and only one remote can order the machines. Push them there from the machine that made them, or if you no longer use it, run flexfs remote remove ${other}`,
      );
  }
}

/** The store's own head counts as shared if the remote's is known to descend from it, with the same ids. */
function isFollowedBy(theirs: Head, { head }: Volume, shared: Shared | undefined): boolean {
  if (isNamed(shared, head)) return !shared?.renumberedFrom;
  return (
    !head.local &&
    !head.waits &&
    hasChangesOf(theirs, head) &&
    (theirs.renumberings ?? 0) === (head.renumberings ?? 0)
  );
}

/** Notes that the store has the remote's head, or has merged it. */
async function noteTaken(
  { volume }: WriteContext,
  remote: Remote,
  theirs: RemoteHead,
  how: { isSource?: true; settled?: Head; treeOf: Outgoing['treeOf'] },
) {
  const { isSource, settled, treeOf } = how;
  const facts = {
    isAppendOnly: remote.isAppendOnly,
    ...(isSource && { isSource }),
    ...(settled && { settled: nameOf(settled) }),
  };
  await noteShared(volume.path, remote.url, theirs.head, sharedHead(theirs.head, treeOf), facts);
}

/**
 * With `merges`, this machine's unpushed changes are joined to the remote's, and are then ready to be pushed. `merges: 'anyway'` also takes back
 * what an append-only server keeps and the store has removed.
 */
export async function pull(
  context: WriteContext,
  remote: Remote,
  merges: boolean | 'anyway',
): Promise<Pulled> {
  for (let attempt = 1; ; attempt++) {
    const theirs = await fetchHead(remote);
    try {
      return await pullHead(context, remote, theirs, merges);
    } catch (error) {
      // If another machine has pushed meanwhile, the remote may have collected rows of the head before.
      const now = error instanceof DamageError && attempt < MAX_ATTEMPTS ? await findHead(remote) : undefined;
      if (!now || now.head.sequence <= theirs.head.sequence) throw error;
    }
  }
}

async function pullHead(
  context: WriteContext,
  remote: Remote,
  theirs: RemoteHead,
  merges: boolean | 'anyway',
): Promise<Pulled> {
  const { volume, token, drives, job } = context;
  const [{ store }, { url }] = [volume, remote];
  judgeHead(url, theirs);
  if (theirs.head.volumeId === volume.head.volumeId && theirs.head.publicKey !== volume.head.publicKey) {
    const key = keyNamed(volume, theirs.summary.publicKey);
    if (merges && !key)
      throw new UnableError(
        `${store.path} is signed by another key than ${url}. Nothing is lost: ${lacksKey(url, store.path)}`,
      );
    if (merges) signWith(token, key);
  }
  checkSameVolume(store, volume.head, url, theirs.head);
  await settleAttempt(store, url, volume.head, theirs.head);
  const [shared, { head }] = [sharedWith(store.path, url, volume.head), volume];
  const isAhead = descendsFrom(store, head, url, theirs.head);
  const takesBack =
    merges === 'anyway' && isAhead && remote.isAppendOnly === true && hasRemovedFrom(theirs.head, volume);
  const report = (rest: Partial<Pulled>): Pulled => {
    const { version, root } = volume.summary;
    return { version, root, versions: 0, changed: false, rows: 0, bytes: 0, ...rest };
  };
  if (isAhead && !takesBack && !(head.waits && shared?.isSource && volume.encryption.isReadable)) {
    if (theirs.head.sequence !== head.sequence) return report({});
    const { summary } = volume;
    await store.sync();
    await anchorRemote(url, { ...summary, headHash: theirs.summary.headHash });
    await noteTaken(context, remote, theirs, {
      treeOf: head.writers && ((version) => volume.versions.rootOf(version)),
    });
    return report({});
  }

  const isFollowed = isFollowedBy(theirs.head, volume, shared);
  const isSettled = isFollowed || isNamed(shared?.settled, head);
  if (!isSettled && !merges) throw divergedError(store, url);
  if (!isSettled) refuseSecondSource(volume, url, shared);
  if (!isFollowed && !volume.encryption.isReadable) throw new LockedError();
  if (!isFollowed && !ownerKeyOf(volume)) throw new UnableError(lacksKey(url, store.path));
  if (!isFollowed) volume.useKey(ownerKeyOf(volume));
  const noted = isFollowed ? baseAt(head) : notedBase(volume, shared);
  const from = lowerLimits(isFollowed ? idLimitsOf(head) : sameBelow(shared), idLimitsOf(theirs.head));
  const own = isFollowed && unlessDamaged(() => volume.summary);
  const anchors = own ? [{ ...own, path: url, secretKey: '' }] : isFollowed ? anchorsAt(volume.path) : [];
  const { draft, summary, rows, bytes } = await fetchBeside(token, remote, theirs, {
    job,
    from,
    anchors,
    held: drives,
  });
  const treeOf = (version: number) => volume.draftAt(theirs.head).versions.rootOf(version);
  await changeShared(store.path, url, head, { next: sharedHead(theirs.head, treeOf) });
  const base = noted ?? inferredBase(volume, draft, shared);
  if (volume.inodes.writer === 0) volume.inodes.writeAs(newWriterId(head, theirs.head));
  const outcome = await switchTo(context, {
    url,
    theirs,
    draft,
    base,
    takesBack,
    merges: merges !== false,
    counts: merges === 'anyway',
    settled: isSettled ? head : undefined,
  });
  await store.sync();
  await anchorRemote(url, summary);
  await noteTaken(context, remote, theirs, { isSource: true, settled: outcome.settled, treeOf });
  await outcome.finish?.();
  const versions = Math.max(0, theirs.head.nextVersion - base.head.nextVersion);
  const merged = outcome.merged && {
    ...outcome.merged,
    hasOtherPassphrase: !hasSameKeyring(head, volume.head),
  };
  return report({
    versions,
    changed: !isAhead || takesBack,
    rows,
    bytes,
    merged,
    outgoing: outcome.outgoing,
  });
}

/** A merge has to read names and contents. */
export class LockedError extends UnableError {
  constructor() {
    super('the volume is encrypted, and merging needs its passphrase');
  }
}
