/**
 * Records which remotes a store has been pushed to or pulled from. The record is kept beside the anchor and
 * not in the store, because a tampered store could name a URL that would then be sent the user's token.
 */
import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { fromHex, toHex } from '../encoding/bytes.js';
import { Link, type List } from '../flexlist/node.js';
import type { Head } from '../format/head.js';
import type { Store } from '../store/store.js';
import { readStateFile, stateFile, writeStateFile } from '../util/state-directory.js';
import { settingsOf } from '../volume/settings.js';

type StoredLink = Pick<Link, 'rank' | 'weight' | 'key' | 'record' | 'offset'> & { readonly hash: string };

/** The last head that both the store and a remote had. */
export interface Shared {
  readonly session: string;
  readonly sequence: number;
  readonly nextVersion: number;
  readonly nextRecord: number;
  readonly nextBlock: number;
  /** The ignored tree of that head, with the version that it fits and the head's count of removals. Absent unless it is kept. */
  readonly ignored?: StoredLink & { readonly beside: number; readonly removals: number };
  /** True if the remote said that it is append-only. */
  readonly isAppendOnly?: boolean;
  /** True from the push of a purge until the remote has said that it has erased what was purged. */
  readonly isUnerased?: boolean;
}

export interface Links {
  readonly volumeId: string;
  /** The remote that was used last. */
  readonly url: string;
  readonly shared: Readonly<Record<string, Shared | undefined>>;
}

export function readLinks(storePath: string, head?: Head): Links | undefined {
  const links = readStateFile<Links>(stateFile(storePath, 'remote'));
  return links?.url && links.shared && (!head || links.volumeId === toHex(head.volumeId)) ? links : undefined;
}

/** True if the remote has had exactly this head, so that the store has nothing to push. */
export function isShared(storePath: string, url: string, head: Head): boolean {
  const shared = readLinks(storePath, head)?.shared[url];
  return shared?.sequence === head.sequence && shared.session === toHex(head.session);
}

export function isUnerasedAt(storePath: string, url: string, head: Head): boolean {
  return readLinks(storePath, head)?.shared[url]?.isUnerased ?? false;
}

/** Whether `head`, which is the store's, is the remote's head or descends from it. */
export function descendsFrom(
  { path, lineage }: Pick<Store, 'path' | 'lineage'>,
  head: Head,
  url: string,
  theirs: Head,
): boolean {
  if (lineage.leadsTo(theirs, head)) return true;
  return theirs.sequence <= head.sequence && isShared(path, url, theirs) && lineage.mayHaveLost(theirs);
}

export async function writeLinks(storePath: string, links: Links): Promise<void> {
  await writeStateFile(stateFile(storePath, 'remote'), links, `${randomUUID()}.new`);
}

export async function noteShared(
  storePath: string,
  url: string,
  head: Head,
  facts: Pick<Shared, 'isAppendOnly' | 'isUnerased'>,
): Promise<void> {
  const { isAppendOnly, isUnerased = isUnerasedAt(storePath, url, head) } = facts;
  const links = readLinks(storePath, head);
  if (
    links?.url === url &&
    isShared(storePath, url, head) &&
    links.shared[url]?.isAppendOnly === isAppendOnly &&
    isUnerasedAt(storePath, url, head) === isUnerased
  )
    return;
  const { sequence, nextVersion, nextRecord, nextBlock } = head;
  const shared = {
    ...links?.shared,
    [url]: {
      session: toHex(head.session),
      sequence,
      nextVersion,
      nextRecord,
      nextBlock,
      ignored: ignoredOf(head),
      isAppendOnly,
      isUnerased,
    },
  };
  await writeLinks(storePath, { volumeId: toHex(head.volumeId), url, shared });
}

function ignoredOf({ ignored, removals }: Head): Shared['ignored'] {
  if (!ignored?.tree) return undefined;
  const { hash, rank, weight, key, record, offset } = ignored.tree;
  return { hash: toHex(hash), rank, weight, key, record, offset, beside: ignored.beside, removals };
}

/** The ignored tree that was shared. It counts no longer once `head` has had a purge, since it may hold what was purged. */
export function sharedIgnored({ ignored }: Partial<Shared> = {}, head: Head): List {
  if (!ignored || ignored.removals < (settingsOf({ head }).purged ?? 0)) return undefined;
  const { hash, rank, weight, key, record, offset } = ignored;
  return Object.assign(new Link(fromHex(hash), rank, weight, key), { record, offset });
}

/** The ignored trees that a store has last shared with its remotes. */
export function mergeBasesOf(storePath: string, head: Head): Link[] {
  return Object.values(readLinks(storePath, head)?.shared ?? {}).flatMap(
    (shared) => sharedIgnored(shared, head) ?? [],
  );
}

export async function forgetMergeBases(storePath: string): Promise<void> {
  const links = readLinks(storePath);
  if (!links || !Object.values(links.shared).some((each) => each?.ignored)) return;
  const shared = Object.entries(links.shared).map(
    ([url, each]) => [url, each && { ...each, ignored: undefined }] as const,
  );
  await writeLinks(storePath, { ...links, shared: Object.fromEntries(shared) });
}

export function forgetLinks(storePath: string): void {
  rmSync(stateFile(storePath, 'remote'), { force: true });
}
