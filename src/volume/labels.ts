/** Creates and deletes tags and branches. They share one namespace, and each name can stand for a version. */
import type { Binary } from '../encoding/bytes.js';
import { decodeName, printable } from '../encoding/text.js';
import { MAX_BRANCHES } from '../format/head.js';
import { NO_IGNORED } from '../format/ignored.js';
import type { VersionNumber } from '../format/kinds.js';
import { NAME_MAX } from '../format/names.js';
import { UnableError, UsageError } from '../util/errors.js';
import type { ReadableVolume } from './interfaces.js';
import type { Transaction } from './transaction.js';

/** Why a name cannot be used for a tag or branch, or undefined if it can. */
function objection(name: Binary): string | undefined {
  const text = decodeName(name);
  if (name === '' || name.length > NAME_MAX) return `it must have from 1 to ${NAME_MAX} bytes`;
  if (/^\d+$/.test(name) || name === LATEST || name.startsWith('@')) return 'it would be taken for a version';
  if (name.startsWith('-')) return 'it would be taken for an option';
  if (name === '.' || name.includes('/'))
    return 'it must be a valid file name, since it appears in .versions';
  if (name.includes('..')) return 'it would be taken for a range';
  return printable(text) === text && text.trim() === text
    ? undefined
    : 'it has characters that cannot be seen';
}

export function checkLabel(name: Binary): void {
  const reason = objection(name);
  if (reason) throw new UsageError(`'${decodeName(name)}' cannot be a name: ${reason}`);
}

function refuseBranchName({ head }: ReadableVolume, name: Binary): void {
  if (head.branches.some((branch) => branch.name === name)) {
    throw new UnableError(`there is already a branch ${decodeName(name)}; choose another name`);
  }
}

export function tagsOf({ names, head }: ReadableVolume): { name: Binary; version: VersionNumber }[] {
  const tags = [...names.entries(head.tags)].map(({ name, target }) => ({ name, version: target }));
  return tags.sort((a, b) => b.version - a.version || (a.name < b.name ? -1 : 1));
}

export function setTag(
  transaction: Transaction,
  tag: { label: Binary; version: VersionNumber; force: boolean },
): void {
  const { label: name, version, force } = tag;
  checkLabel(name);
  refuseBranchName(transaction, name);
  const old = transaction.names.find(transaction.head.tags, name)?.target;
  if (old === version) return;
  if (old !== undefined && !force) {
    throw new UnableError(`the tag ${decodeName(name)} already names version ${old}; --force moves it`);
  }
  const target = transaction.versions.get(version).number;
  transaction.set({ tags: transaction.names.put(transaction.head.tags, { name, target, type: 0 }) });
}

/** Deletes a tag, and returns the version that it named. */
export function deleteTag(transaction: Transaction, name: Binary): VersionNumber {
  const tag = transaction.names.find(transaction.head.tags, name);
  if (!tag) throw new UnableError(`there is no tag ${decodeName(name)}; flexfs tag lists them`);
  transaction.set({ tags: transaction.names.remove(transaction.head.tags, name) });
  return tag.target;
}

/** Creates a branch in O(1), since a branch is only a name, a line id and a tip. */
export function createBranch(transaction: Transaction, name: Binary, from: VersionNumber): void {
  const { head } = transaction;
  transaction.kind.refuseEdits();
  checkLabel(name);
  refuseBranchName(transaction, name);
  if (transaction.names.find(head.tags, name)) {
    throw new UnableError(`there is already a tag ${decodeName(name)}; choose another name`);
  }
  if (head.branches.length >= MAX_BRANCHES) {
    throw new UnableError(`a volume can have ${MAX_BRANCHES} branches; delete one, or use a tag`);
  }
  const branch = { name, line: head.nextLine, tip: transaction.versions.get(from).number };
  transaction.set({ branches: [...head.branches, branch], nextLine: head.nextLine + 1 });
}

/** Gives a branch an ignored tree of its own, which starts as that of the branch in use. That copies one root. */
export function makeFork(transaction: Transaction, name: Binary): void {
  const { head, ownIgnored, sharedIgnored } = transaction;
  const ignored = { ...(sharedIgnored ?? NO_IGNORED), discarded: 0 };
  const fork = transaction.branchNamed(name).line + 1;
  transaction.set({
    local:
      ownIgnored && ownIgnored !== sharedIgnored
        ? [...(head.local ?? []), { ...ownIgnored, fork, discarded: 0 }]
        : head.local,
    branches: transaction.head.branches.map((each) => (each.name === name ? { ...each, ignored } : each)),
  });
}

export function checkDeletable(volume: ReadableVolume, name: Binary): void {
  volume.kind.refuseEdits();
  if (volume.branchNamed(name).name === volume.branch) {
    throw new UnableError(`${decodeName(name)} is the branch in use; switch to another first`);
  }
}

/** Deletes a branch but keeps its versions. Returns the branch's tip. */
export function deleteBranch(transaction: Transaction, name: Binary): VersionNumber {
  checkDeletable(transaction, name);
  const { head } = transaction;
  const { tip } = transaction.branchNamed(name);
  if (head.branch === name && transaction.branchNamed(transaction.branch).ignored)
    throw new UnableError(`${decodeName(name)} is the drive's own branch, which a fork cannot delete`);
  const branches = head.branches.filter((branch) => branch.name !== name);
  transaction.set({ branches, branch: head.branch === name ? transaction.branch : head.branch });
  return tip;
}

function refuseFork(volume: ReadableVolume, name: Binary): void {
  if (volume.branchNamed(name).ignored)
    throw new UnableError(
      `${decodeName(name)} is a fork, which has a folder of its own; flexfs fork mounts it, and flexfs merge takes its work`,
    );
}

export function switchBranch(transaction: Transaction, name: Binary): void {
  const branch = transaction.branchNamed(name);
  if (name !== transaction.branch)
    for (const each of [name, transaction.branch]) refuseFork(transaction, each);
  transaction.versions.get(branch.tip);
  if (transaction.head.branch !== name) transaction.set(transaction.kind.switchTo(branch));
  transaction.useBranch(name);
}

export const LATEST = 'latest';
