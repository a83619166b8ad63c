/** Creates and deletes tags and branches. They share one namespace, and each name can stand for a version. */
import type { Binary } from '../encoding/bytes.js';
import { decodeName, printable } from '../encoding/text.js';
import type { VersionNumber } from '../format/kinds.js';
import { NAME_MAX } from '../format/names.js';
import { UnableError, UsageError } from '../util/errors.js';
import type { Volume } from './volume.js';

/** Branches are limited because the head lists them all, and every commit signs the head. */
const MAX_BRANCHES = 256;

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

function refuseBranchName({ head }: Volume, name: Binary): void {
  if (head.branches.some((branch) => branch.name === name)) {
    throw new UnableError(`there is already a branch ${decodeName(name)}; choose another name`);
  }
}

export function tagsOf({ names, head }: Volume): { name: Binary; version: VersionNumber }[] {
  const tags = [...names.entries(head.tags)].map(({ name, target }) => ({ name, version: target }));
  return tags.sort((a, b) => b.version - a.version || (a.name < b.name ? -1 : 1));
}

export function setTag(volume: Volume, tag: { label: Binary; version: VersionNumber; force: boolean }): void {
  const { label: name, version, force } = tag;
  checkLabel(name);
  refuseBranchName(volume, name);
  const old = volume.names.find(volume.head.tags, name)?.target;
  if (old === version) return;
  if (old !== undefined && !force) {
    throw new UnableError(`the tag ${decodeName(name)} already names version ${old}; --force moves it`);
  }
  const target = volume.versions.get(version).number;
  volume.updateHead({ tags: volume.names.put(volume.head.tags, { name, target, type: 0 }) });
}

/** Deletes a tag, and returns the version that it named. */
export function deleteTag(volume: Volume, name: Binary): VersionNumber {
  const tag = volume.names.find(volume.head.tags, name);
  if (!tag) throw new UnableError(`there is no tag ${decodeName(name)}; flexfs tag lists them`);
  volume.updateHead({ tags: volume.names.remove(volume.head.tags, name) });
  return tag.target;
}

/** Creates a branch in O(1), since a branch is only a name, a line id and a tip. */
export function createBranch(volume: Volume, name: Binary, from: VersionNumber): void {
  const { head } = volume;
  volume.kind.refuseEdits();
  checkLabel(name);
  refuseBranchName(volume, name);
  if (volume.names.find(head.tags, name)) {
    throw new UnableError(`there is already a tag ${decodeName(name)}; choose another name`);
  }
  if (head.branches.length >= MAX_BRANCHES) {
    throw new UnableError(`a volume can have ${MAX_BRANCHES} branches; delete one, or use a tag`);
  }
  const branch = { name, line: head.nextLine, tip: volume.versions.get(from).number };
  volume.updateHead({ branches: [...head.branches, branch], nextLine: head.nextLine + 1 });
}

export function checkDeletable(volume: Volume, name: Binary): void {
  volume.kind.refuseEdits();
  if (volume.branchNamed(name).name === volume.branch) {
    throw new UnableError(`${decodeName(name)} is the branch in use; switch to another first`);
  }
}

/** Deletes a branch but keeps its versions. Returns the branch's tip. */
export function deleteBranch(volume: Volume, name: Binary): VersionNumber {
  checkDeletable(volume, name);
  const { head } = volume;
  const { tip } = volume.branchNamed(name);
  const branches = head.branches.filter((branch) => branch.name !== name);
  volume.updateHead({ branches, branch: head.branch === name ? volume.branch : head.branch });
  return tip;
}

export function switchBranch(volume: Volume, name: Binary): void {
  const branch = volume.branchNamed(name);
  volume.versions.get(branch.tip);
  if (volume.head.branch !== name) volume.updateHead(volume.kind.switchTo(branch));
  volume.useBranch(name);
}

export const LATEST = 'latest';
