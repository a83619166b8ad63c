import type { Head } from '../format/head.js';
import { UnableError } from '../util/errors.js';
import { BRANCH_PREFIX, gitVersionNamed, reachedByRefs, reachedFrom, refsOf } from './git-names.js';
import type { VolumeKind } from './interfaces.js';
import { settingsOf } from './settings.js';

const FILES: VolumeKind = {
  isFedByPushes: false,
  hasBursts: true,
  derivesFolderAttributes: false,
  refuseEdits() {},
  branches: ({ head }) => head.branches,
  switchTo: ({ name }) => ({ branch: name }),
  lastListed: ({ tip }) => tip,
  versionsOfBranch: () => undefined,
  versionOfDigits: () => undefined,
  pins: () => [],
};

/** In a Git volume each version is a commit, and the branches are Git's refs. */
const GIT: VolumeKind = {
  isFedByPushes: true,
  hasBursts: false,
  derivesFolderAttributes: true,
  refuseEdits() {
    throw new UnableError('this is a Git volume, whose files and branches only git push changes');
  },
  branches: (volume) =>
    refsOf(volume)
      .filter(({ name }) => name.startsWith(BRANCH_PREFIX))
      .map(({ name, version }) => ({ name: name.slice(BRANCH_PREFIX.length), tip: version })),
  // The head lists only the default branch.
  switchTo: (branch) => ({ branch: branch.name, branches: [branch] }),
  // The log shows the commits of all refs together, in the order in which they were pushed.
  lastListed: ({ versions }) => versions.newest,
  versionsOfBranch: (volume) => reachedFrom(volume, [volume.tip.number]),
  // The start of a commit id may be all digits.
  versionOfDigits: gitVersionNamed,
  pins: (volume) => [...reachedByRefs(volume)].map((number) => [number, 'a Git ref reaches it'] as const),
};

/** The only function that distinguishes a Git volume from a volume of files. */
export function volumeKindOf(head: Head): VolumeKind {
  return settingsOf({ head }).git === undefined ? FILES : GIT;
}
