/**
 * Records which remotes a store has been pushed to or pulled from. The record is kept beside the anchor and
 * not in the store, because a tampered store could name a URL that would then be sent the user's token.
 */
import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { fromHex, toHex } from '../encoding/bytes.js';
import { Link, type List } from '../flexlist/node.js';
import { decodeHead, encodeHead, type Head, ignoredTreesOf } from '../format/head.js';
import { hasChangesOf } from '../format/writers.js';
import { type IdLimits, idLimitsOf, isAbove, lowerLimits } from '../store/rows.js';
import { StoreBusyError, WriterLock } from '../store/sqlite/lock.js';
import type { Store } from '../store/store.js';
import { unless, unlessFailed } from '../util/errors.js';
import { prepareStateDirectory, readStateFile, stateFile, writeStateFile } from '../util/state-directory.js';
import { settingsOf } from '../volume/settings.js';
import { CLEAR } from '../format/cipher.js';
import type { Access } from './remote.js';

type StoredLink = Pick<Link, 'rank' | 'weight' | 'key' | 'record' | 'offset'> & { readonly hash: string };

interface HeadName {
  readonly session: string;
  readonly sequence: number;
}

/** A head that both the store and a remote have had. The next merge starts from it. */
export interface SharedHead extends HeadName {
  readonly nextVersion: number;
  readonly nextRecord: number;
  readonly nextBlock: number;
  /** Its body and its addresses, in base64. Notes of format 2 have only `ignored` in their place. */
  readonly encoded?: readonly [string, string];
  readonly ignored?: StoredLink & { readonly beside: number; readonly removals: number };
  /** The trees of its branches' tips, by version, since both sides may prune those. Absent while the volume has one writer. */
  readonly trees?: Readonly<Record<number, StoredLink | undefined>>;
  /** Set once its lists are no longer kept from the garbage collector. */
  readonly isCollected?: boolean;
}

export interface Shared extends SharedHead {
  /** A head that was about to be shared. If the attempt was cut short, only the remote's next head tells whether it was. */
  readonly next?: SharedHead;
  /** A later head of the store that has nothing to push either, since it adds only what is private to this machine. */
  readonly settled?: HeadName;
  /** The ids from which the store has since given its rows other ids than the remote has them under. */
  readonly renumberedFrom?: IdLimits;
  /** True if the store has taken heads from the remote. That remote orders the machines, so what it has is never renumbered. */
  readonly isSource?: boolean;
  /** True if the remote said that it is append-only. */
  readonly isAppendOnly?: boolean;
  /** True from the push of a purge until the remote has said that it has erased what was purged. */
  readonly isUnerased?: boolean;
}

export interface Links {
  readonly volumeId: string;
  /** The remote that was used last. */
  readonly url: string;
  /** True if the user has removed that one, and no other is known. */
  readonly isRemoved?: boolean;
  readonly shared: Readonly<Record<string, Shared | undefined>>;
  /** The remotes that every writable mount keeps up to date. */
  readonly kept?: readonly Access[];
  /** The last time that the store made way for a remote's rows: its head's count of renumberings until then, and the lowest ids that it gave up. */
  readonly renumbered?: { readonly count: number; readonly url: string; readonly from: IdLimits };
}

/** What a note says of a remote that has had no head yet. */
const NOTHING: Shared = { session: '', sequence: 0, nextVersion: 0, nextRecord: 1, nextBlock: 1 };
const LOCK_MS = 5;

const inTurn = pLimit(1);

export function readLinks(storePath: string, head?: Head): Links | undefined {
  const links = readStateFile<Links>(stateFile(storePath, 'remote'));
  return links?.url && links.shared && (!head || links.volumeId === toHex(head.volumeId)) ? links : undefined;
}

export function sharedWith(storePath: string, url: string, head: Head): Shared | undefined {
  return readLinks(storePath, head)?.shared[url];
}

export function isNamed(name: HeadName | undefined, head: Head): boolean {
  return name?.sequence === head.sequence && name.session === toHex(head.session);
}

/** True if the store has nothing to push: the remote has had this head, or all of it that is not private. */
export function isShared(storePath: string, url: string, head: Head): boolean {
  const shared = sharedWith(storePath, url, head);
  return isNamed(shared, head) || isNamed(shared?.settled, head);
}

export function isUnerasedAt(storePath: string, url: string, head: Head): boolean {
  return sharedWith(storePath, url, head)?.isUnerased ?? false;
}

/** Whether `head`, which is the store's, is the remote's head or has all its changes. */
export function descendsFrom(
  { path, lineage }: Pick<Store, 'path' | 'lineage'>,
  head: Head,
  url: string,
  theirs: Head,
): boolean {
  if (lineage.leadsTo(theirs, head)) return true;
  // The lineage knows all of this store's own heads. One that it lacks under the same id is of an older copy of the store.
  const isOthers = head.writers && head.writers[0].id !== (theirs.writers?.[0].id ?? 0);
  if (isOthers && head.volumeId === theirs.volumeId && hasChangesOf(head, theirs)) return true;
  return (
    theirs.sequence <= head.sequence &&
    isNamed(sharedWith(path, url, head), theirs) &&
    lineage.mayHaveLost(theirs)
  );
}

export async function writeLinks(storePath: string, links: Links): Promise<void> {
  await writeStateFile(stateFile(storePath, 'remote'), links, `${randomUUID()}.new`);
}

/** A daemon and a command may push to different remotes at once, so each change is made under a lock. */
export function changeLinks(
  storePath: string,
  head: Head,
  url: string,
  change: (links: Links) => Links,
): Promise<void> {
  const tryLock = () =>
    unless(
      (error) => error instanceof StoreBusyError,
      () => WriterLock.take(stateFile(storePath, 'remote')),
    );
  return inTurn(async () => {
    prepareStateDirectory();
    let lock;
    while (!(lock = tryLock())) await sleep(LOCK_MS);
    try {
      const old = readLinks(storePath, head);
      const links = change(old ?? { volumeId: toHex(head.volumeId), url, shared: {} });
      if (JSON.stringify(links) !== JSON.stringify(old)) await writeLinks(storePath, links);
    } finally {
      lock.release();
    }
  });
}

function withEach(links: Links, change: (shared: Shared, url: string) => Shared): Links {
  const shared = Object.entries(links.shared).map(([url, each]) => [url, each && change(each, url)] as const);
  return { ...links, shared: Object.fromEntries(shared) };
}

function storedLink({ hash, rank, weight, key, record, offset }: Link): StoredLink {
  return { hash: toHex(hash), rank, weight, key, record, offset };
}

export function linkFrom({ hash, rank, weight, key, record, offset }: StoredLink): Link {
  return Object.assign(new Link(fromHex(hash), rank, weight, key), { record, offset });
}

/** `head` is as it was decoded, with its branch names still encrypted. `treeOf` finds the inode table of one of its versions. */
export function sharedHead(head: Head, treeOf?: (version: number) => List): SharedHead {
  const { sequence, nextVersion, nextRecord, nextBlock } = head;
  const { body, addresses } = encodeHead(head, CLEAR);
  const encoded = [Buffer.from(body).toString('base64'), Buffer.from(addresses).toString('base64')] as const;
  const trees = head.branches.flatMap(({ tip }) => {
    const tree = treeOf && unlessFailed(() => treeOf(tip));
    return tree ? [[tip, storedLink(tree)] as const] : [];
  });
  return {
    session: toHex(head.session),
    sequence,
    nextVersion,
    nextRecord,
    nextBlock,
    encoded,
    trees: Object.fromEntries(trees),
  };
}

export function headOf({ encoded }: Partial<SharedHead> = {}): Head | undefined {
  const [body, addresses] = encoded?.map((part) => Buffer.from(part, 'base64')) ?? [];
  return encoded && unlessFailed(() => decodeHead({ body, addresses }));
}

type Facts = Pick<Shared, 'isAppendOnly' | 'isUnerased' | 'isSource' | 'settled'>;

export function nameOf({ session, sequence }: Head): HeadName {
  return { session: toHex(session), sequence };
}

/** Notes that the remote and the store have both had a head. */
export function noteShared(
  storePath: string,
  url: string,
  head: Head,
  shared: SharedHead,
  facts: Facts,
): Promise<void> {
  return changeLinks(storePath, head, url, (links) => {
    const { isUnerased = false, isSource, ...old } = links.shared[url] ?? NOTHING;
    const isSame = old.session === shared.session && old.sequence === shared.sequence;
    // A push from a snapshot may end after the store has made way for another remote.
    const { renumbered } = links;
    const isOutdated =
      renumbered && renumbered.url !== url && (head.renumberings ?? 0) <= renumbered.count && !facts.isSource;
    const renumberedFrom = isOutdated ? lowerLimits(renumbered.from, sameBelow(old)) : undefined;
    const kept = { isUnerased, isSource, renumberedFrom, settled: isSame ? old.settled : undefined };
    return {
      ...links,
      url,
      isRemoved: undefined,
      shared: { ...links.shared, [url]: { ...shared, ...kept, ...facts } },
    };
  });
}

export function changeShared(
  storePath: string,
  url: string,
  head: Head,
  change: Pick<Shared, 'next' | 'settled'>,
): Promise<void> {
  return changeLinks(storePath, head, url, (links) => ({
    ...links,
    shared: { ...links.shared, [url]: { ...(links.shared[url] ?? NOTHING), ...change } },
  }));
}

/** Finds out what has become of an attempt that was cut short, now that the remote's head is known. */
export async function settleAttempt(store: Store, url: string, head: Head, theirs: Head): Promise<void> {
  const { next, isAppendOnly } = sharedWith(store.path, url, head) ?? {};
  const tried = headOf(next);
  if (!next || !tried) return;
  if (hasChangesOf(theirs, tried) && descendsFrom(store, head, url, tried))
    return noteShared(store.path, url, tried, next, { isAppendOnly });
  await changeShared(store.path, url, head, { next: undefined });
}

/** Call before the store gives the ids from `from` on to the rows of the remote at `url`. */
export function noteRenumbering(storePath: string, head: Head, url: string, from: IdLimits): Promise<void> {
  return changeLinks(storePath, head, url, (links) => ({
    ...withEach(links, (shared, other) =>
      other === url || !isAbove(sameBelow(shared), from)
        ? shared
        : { ...shared, renumberedFrom: lowerLimits(from, sameBelow(shared)) },
    ),
    renumbered: { count: head.renumberings ?? 0, url, from },
  }));
}

/** The ids below which a row that both have is the same in the store and at the remote. */
export function sameBelow(shared: Shared | undefined): IdLimits {
  return shared?.renumberedFrom ?? idLimitsOf(shared);
}

/** The lists of a shared head that a merge may need. They count no longer once `head` has had a purge, since they may hold that. */
export function listsKeptOf(shared: SharedHead, head: Head) {
  const { ignored, trees = {}, isCollected } = shared;
  const then = headOf(shared);
  const isKept = !isCollected && (then ?? ignored ?? head).removals >= (settingsOf({ head }).purged ?? 0);
  const ignoredTrees = then ? ignoredTreesOf(then).map(({ tree }) => tree) : [ignored && linkFrom(ignored)];
  const present = (lists: List[]) => (isKept ? lists.filter((list) => list !== undefined) : []);
  return {
    isKept,
    ignored: present(ignoredTrees),
    others: present([then?.tags, ...Object.values(trees).map((each) => each && linkFrom(each))]),
  };
}

/** What a store keeps of the heads that it has last shared with its remotes. */
export function mergeBasesOf(storePath: string, head: Head): { ignored: Link[]; others: Link[] } {
  const notes = Object.values(readLinks(storePath, head)?.shared ?? {});
  const heads = notes.flatMap((shared) =>
    shared && !shared.renumberedFrom ? [shared, shared.next ?? []].flat() : [],
  );
  const kept = heads.map((shared) => listsKeptOf(shared, head));
  return { ignored: kept.flatMap(({ ignored }) => ignored), others: kept.flatMap(({ others }) => others) };
}

export async function forgetMergeBases(storePath: string, head: Head): Promise<void> {
  const url = readLinks(storePath, head)?.url;
  const forget = <Each extends SharedHead>(each: Each) => ({ ...each, isCollected: true });
  if (url)
    await changeLinks(storePath, head, url, (links) =>
      withEach(links, (each) => ({ ...forget(each), next: each.next && forget(each.next) })),
    );
}

export function forgetLinks(storePath: string): void {
  rmSync(stateFile(storePath, 'remote'), { force: true });
}
