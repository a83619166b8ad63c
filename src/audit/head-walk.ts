/**
 * The part of the owner's audit that lies outside the root: the branches, tags, commits, refs and ignored trees of the head.
 */
import { rankOf, type Link, type List } from '../flexlist/node.js';
import { Cursor, findKey } from '../flexlist/search.js';
import type { Cipher } from '../format/cipher.js';
import type { Head } from '../format/head.js';
import { ROOT } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { entriesOf } from '../format/names.js';
import { DamageError } from '../util/errors.js';
import { shareOf, type Challenge } from './challenge.js';
import { numberedIgnoredTrees, treeOf, type Sampler } from './sampler.js';

export const NAME_LISTS = ['tags', 'commits', 'refs'] as const;

export type HeadNames = Pick<Head, 'branches' | 'ignored' | (typeof NAME_LISTS)[number]>;
export type HeadCounts = Record<Exclude<keyof HeadNames, 'ignored'>, number>;

/** The ignored trees that an audit samples. A new fork has that of the drive, which counts once. */
export function sampledIgnoredTrees(head: HeadNames | undefined) {
  return (head ? numberedIgnoredTrees(head) : []).filter(
    ({ tree }, index, all) => index === all.findIndex((each) => each.tree.hash === tree.hash),
  );
}

/** The lists of a head whose nodes follow those of layer 2 in a proof. */
export function provenLists(head: HeadNames | undefined): Link[] {
  return [
    ...NAME_LISTS.map((name) => head?.[name]),
    ...sampledIgnoredTrees(head).map(({ tree }) => tree),
  ].filter((list) => list !== undefined);
}

export function countsOf({ branches, tags, commits, refs }: HeadNames): HeadCounts {
  return { branches: branches.length, tags: rankOf(tags), commits: rankOf(commits), refs: rankOf(refs) };
}

/**
 * Opens this audit part's share of each of the head's lists of names, and the root folder of each version
 * that a branch points to. Given the `cipher` of the names, it also opens the root folders of the versions
 * that tags and refs point to. The head may be newer than the audited root, so a version that is absent is
 * not damage.
 */
export function walkHead(
  sampler: Sampler,
  { head, layer2 }: { head: HeadNames; layer2: Link },
  challenge: Challenge,
  cipher: Cipher | undefined,
): void {
  const { source } = sampler;
  const named = new Set<VersionNumber>(challenge.part ? [] : head.branches.map(({ tip }) => tip));
  const readList = (list: List, hasTargets: boolean): true => {
    const { start, end } = shareOf(challenge, rankOf(list));
    const cursor = new Cursor(source, list, 'rank', start);
    for (let rank = start; rank < end; rank++) {
      const leaf = cursor.next();
      if (cipher && hasTargets) for (const { target } of entriesOf(leaf, cipher)) named.add(target);
    }
    return true;
  };
  for (const name of NAME_LISTS) {
    if (!head[name] || sampler.take(() => readList(head[name], name !== 'commits'))) continue;
    sampler.samples[sampler.samples.length - 1].failure = `the list of ${name} is damaged`;
  }
  for (const number of named) {
    sampler.take((sample) => {
      sample.version = number;
      const version = findKey(source, layer2, number);
      if (version && !findKey(source, treeOf(version), ROOT))
        throw new DamageError('the root folder is missing');
    });
  }
}
