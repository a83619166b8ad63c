/** Receives a Git push. Commits become versions one by one, and then all refs move together in one head. */
import type { Binary } from '../encoding/bytes.js';
import { showName } from '../encoding/text.js';
import { encodeTagObjects, type GitObject, headerOf } from '../format/git.js';
import { NOTED } from '../format/names.js';
import { DamageError } from '../util/errors.js';
import {
  BRANCH_PREFIX,
  type CommitVersion,
  findCommit,
  reachedFrom,
  type Ref,
  refsOf,
} from '../volume/git-names.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import type { Transaction } from '../volume/transaction.js';
import type { Volume } from '../volume/volume.js';
import type { WriterToken } from '../volume/writer-token.js';
import { Importer } from './importer.js';
import { checkKind, objectFormatFor, objectFormatOf } from './kind.js';
import { askGit, commitsBetween, ObjectReader } from './repository.js';
import { Unkeepable } from './trees.js';

const MAX_NESTED_TAGS = 16;

export interface Update {
  /** What to push: a ref or an object id in the repository. The empty string deletes the ref `name`. */
  readonly source: Binary;
  readonly name: Binary;
  readonly isForced: boolean;
  /** The id that the pusher believes the ref has, or the empty string if it expects no such ref. */
  readonly expected: string;
}

export interface PushOptions {
  readonly isAtomic?: boolean;
  readonly isDryRun?: boolean;
  readonly onCommit?: (count: number) => void;
}

/** The id that a ref has in Git. */
export function idOf({ versions }: Volume, { tags, version }: Ref): string {
  return (tags.at(0) ?? (versions.get(version) as CommitVersion).commit).id;
}

class Receiver {
  readonly refs: Map<Binary, Ref>;
  private readonly facts = new ObjectReader(false);
  private readonly objects = new ObjectReader(true);
  private readonly importer: Importer;
  private readonly volume: Volume;
  /** Commits that the volume and the repository both have, with all their ancestors. */
  private readonly common = new Set<string>();
  private count = 0;

  constructor(
    token: WriterToken,
    private readonly options: PushOptions,
  ) {
    this.volume = token.volume;
    this.refs = new Map(refsOf(this.volume).map((ref) => [ref.name, ref]));
    this.importer = new Importer(token, this.objects);
  }

  async findCommon(): Promise<void> {
    for (const { version } of this.refs.values()) {
      const { id } = (this.volume.versions.get(version) as CommitVersion).commit;
      if (await this.facts.read(id)) this.common.add(id);
    }
  }

  /**
   * Applies one update to `refs`. Returns the reason if it is refused, in Git's own wording where Git has
   * one, and undefined otherwise.
   */
  async update(update: Update): Promise<string | undefined> {
    const { volume, refs } = this;
    const { source, name } = update;
    const old = refs.get(name);
    const present = old ? idOf(volume, old) : '';
    if (present !== update.expected) {
      // Another push may just have made the same change.
      if (source !== '' && (await this.facts.read(source))?.id === present) return undefined;
      return update.isForced ? 'stale info' : 'fetch first';
    }
    if (source === '') {
      if (old && name === BRANCH_PREFIX + volume.head.branch)
        return 'deletion of the current branch prohibited; see flexfs switch';
      return void refs.delete(name);
    }
    if (!/^refs\/[^/]+\/./.test(name) && name !== 'refs/stash') return 'funny refname';
    const clash = old
      ? undefined
      : [...refs.keys()].find((other) => other.startsWith(`${name}/`) || name.startsWith(`${other}/`));
    if (clash) return `${showName(clash)} exists, so ${showName(name)} cannot`;
    const { tags, id } = await this.peel(source);
    if (tags.length > 0 && name.startsWith(BRANCH_PREFIX)) return 'a branch must point to a commit';
    if (old && !update.isForced && (tags.at(0)?.id ?? id) !== update.expected) {
      if (name.startsWith('refs/tags/')) return 'already exists';
      if (!(await this.facts.read(update.expected))) return 'fetch first';
      if (askGit(['merge-base', '--is-ancestor', update.expected, id]) === undefined)
        return 'non-fast forward';
    }
    if (this.options.isDryRun) return undefined;
    return void refs.set(name, { name, tags, version: await this.receive(id) });
  }

  close(): void {
    this.facts.close();
    this.objects.close();
  }

  private async peel(source: Binary): Promise<{ tags: GitObject[]; id: string }> {
    const tags: GitObject[] = [];
    let info = await this.facts.read(source);
    while (info?.type === 'tag' && tags.length < MAX_NESTED_TAGS) {
      tags.push(await this.importer.readWhole(info.id, 'tag'));
      info = await this.facts.read(headerOf(tags[tags.length - 1], 'object') ?? '');
    }
    if (info?.type === 'commit') return { tags, id: info.id };
    throw new Unkeepable(
      `it leads to ${info ? `a ${info.type}` : 'nothing'}, and a version can only be a commit`,
    );
  }

  private async receive(tip: string): Promise<number> {
    const { volume } = this;
    // Only a prune can leave a commit without its ancestors.
    if (!this.common.has(tip) && (volume.head.removals > 0 || !findCommit(volume, tip))) {
      for await (const id of commitsBetween([...this.common], tip)) {
        if (findCommit(volume, id)) continue;
        await this.importer.add(id);
        await volume.pressure();
        this.options.onCommit?.(++this.count);
      }
    }
    const { number } = findCommit(volume, tip) as CommitVersion;
    try {
      // A shallow clone may end at a commit that the volume holds, but whose parents were pruned because no
      // ref reached them. `reachedFrom` throws in that case.
      if (volume.head.removals > 0 && askGit(['rev-parse', '--is-shallow-repository']) === 'true')
        reachedFrom(volume, [number]);
    } catch (error) {
      throw error instanceof DamageError
        ? new Unkeepable(`${error.message}; run git fetch --unshallow`)
        : error;
    }
    this.common.add(tip);
    return number;
  }
}

/**
 * The ref of the default branch. The first push chooses it: the pusher's current branch if that was pushed,
 * else main, master or any other branch.
 */
function defaultBranch({ head }: ReadableVolume, refs: Map<Binary, Ref>, isFirst: boolean): Ref | undefined {
  const usual = ['main', 'master'].map((name) => BRANCH_PREFIX + name);
  const names = isFirst
    ? [askGit(['symbolic-ref', '--quiet', 'HEAD']) ?? '', ...usual, ...refs.keys()]
    : [BRANCH_PREFIX + head.branch];
  return refs.get(names.find((name) => name.startsWith(BRANCH_PREFIX) && refs.has(name)) ?? '');
}

function moveRefs(transaction: Transaction, refs: Map<Binary, Ref>, moved: readonly Binary[]): void {
  const { head, names } = transaction;
  let list = head.refs;
  for (const name of moved) {
    const ref = refs.get(name);
    list = ref
      ? names.put(list, { name, target: ref.version, type: NOTED, note: encodeTagObjects(ref.tags) })
      : names.remove(list, name);
  }
  const chosen = defaultBranch(transaction, refs, head.branches[0].tip === 0);
  const branch = chosen?.name.slice(BRANCH_PREFIX.length) ?? head.branch;
  transaction.set({ refs: list, branch, branches: [{ name: branch, line: 0, tip: chosen?.version ?? 0 }] });
  transaction.useBranch(branch);
}

/** Resolves to the reason for each update that was refused. */
export async function receive(
  token: WriterToken,
  updates: readonly Update[],
  options: PushOptions = {},
): Promise<Map<Binary, string>> {
  const { volume } = token;
  checkKind(volume);
  const format = objectFormatFor(volume);
  if (!objectFormatOf(volume) && !options.isDryRun)
    token.change((transaction) => transaction.changeSettings({ git: format }));
  const receiver = new Receiver(token, options);
  const refusals = new Map<Binary, string>();
  try {
    await receiver.findCommon();
    // Deletions go first, since they free names. Branches go before tags, so that their commits get the lower
    // version numbers.
    const rank = ({ source, name }: Update) => (source === '' ? 0 : name.startsWith(BRANCH_PREFIX) ? 1 : 2);
    for (const update of updates.toSorted((a, b) => rank(a) - rank(b))) {
      const reason = await receiver.update(update).catch((error: unknown) => {
        if (error instanceof Unkeepable) return `cannot be kept exactly: ${error.message}`;
        throw error;
      });
      if (reason) refusals.set(update.name, reason);
    }
  } finally {
    receiver.close();
  }
  const accepted = updates.map(({ name }) => name).filter((name) => !refusals.has(name));
  if (options.isAtomic && refusals.size > 0)
    for (const name of accepted) refusals.set(name, 'atomic push failed');
  else if (accepted.length > 0 && !options.isDryRun)
    token.change((transaction) => moveRefs(transaction, receiver.refs, accepted));
  return refusals;
}
