/** The names that a Git volume has for its versions: commit ids and refs. */
import type { Binary } from '../encoding/bytes.js';
import { decodeTagObjects, parentsOf, type GitObject } from '../format/git.js';
import type { VersionNumber } from '../format/kinds.js';
import type { Entry } from '../format/names.js';
import type { Version } from '../format/version.js';
import { DamageError, UnableError } from '../util/errors.js';
import type { ReadableVolume } from './interfaces.js';

/**
 * Commits are indexed by this many leading digits of their ids, so that an abbreviated id can be looked up.
 */
export const MIN_ID_DIGITS = 7;
export const BRANCH_PREFIX = 'refs/heads/';

export interface Ref {
  readonly name: Binary;
  readonly version: VersionNumber;
  readonly tags: readonly GitObject[];
}

export type CommitVersion = Version & { readonly commit: GitObject };

function refOf({ name, target, note }: Entry): Ref {
  return { name, version: target, tags: decodeTagObjects(note) };
}

export function refsOf({ names, head }: ReadableVolume): Ref[] {
  return [...names.entries(head.refs)].map(refOf).sort((a, b) => (a.name < b.name ? -1 : 1));
}

function findRef({ names, head }: ReadableVolume, name: Binary): Ref | undefined {
  const entry = names.find(head.refs, name);
  return entry && refOf(entry);
}

export function findCommit(
  { commitIds, head, versions }: ReadableVolume,
  id: string,
): CommitVersion | undefined {
  const entry = commitIds.find(head.commits, id);
  return entry && (versions.find(entry.target) as CommitVersion | undefined);
}

/** The version of a ref, by its full or its short name, or of a commit. */
export function gitVersionNamed(volume: ReadableVolume, name: Binary): VersionNumber | undefined {
  for (const prefix of ['', 'refs/', 'refs/tags/', BRANCH_PREFIX]) {
    const ref = findRef(volume, prefix + name);
    if (ref) return ref.version;
  }
  if (!/^[0-9a-f]+$/.test(name) || name.length < MIN_ID_DIGITS) return undefined;
  const found = volume.commitIds
    .alike(volume.head.commits, name)
    .filter((entry) => entry.name.startsWith(name));
  if (found.length > 1) throw new UnableError(`${found.length} commits start with ${name}; give more digits`);
  return found.at(0)?.target;
}

/** The versions of some commits and of all their ancestors. */
export function reachedFrom(volume: ReadableVolume, tips: readonly VersionNumber[]): Set<VersionNumber> {
  const reached = new Set(tips);
  for (const number of reached) {
    const { commit } = volume.versions.get(number);
    for (const id of commit ? parentsOf(commit) : []) {
      const parent = findCommit(volume, id);
      if (!parent) throw new DamageError(`commit ${id} is missing`);
      reached.add(parent.number);
    }
  }
  return reached;
}

const known = new WeakMap<ReadableVolume, { refs: string | undefined; reached: Set<VersionNumber> }>();

/** The versions that any ref reaches. Version 0 is included, since it is the parent of every root commit. */
export function reachedByRefs(volume: ReadableVolume): ReadonlySet<VersionNumber> {
  const refs = volume.head.refs?.hash;
  let entry = known.get(volume);
  if (!entry || entry.refs !== refs) {
    known.set(
      volume,
      (entry = { refs, reached: reachedFrom(volume, [0, ...refsOf(volume).map(({ version }) => version)]) }),
    );
  }
  return entry.reached;
}
