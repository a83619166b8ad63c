/** How front ends make, list, merge and delete forks. */
import { mkdirSync, rmdirSync } from 'node:fs';
import { changesToMerge, mergeBranch, type MergeRequest } from '../../editing/merge-branch.js';
import type { Conflict, Clash, Left } from '../../editing/merge-terms.js';
import type { Undone } from '../../editing/undo.js';
import type { Binary } from '../../encoding/bytes.js';
import { decodeName } from '../../encoding/text.js';
import { isDirectory } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import { sameContent, sameOwnerAndMode } from '../../format/same-inodes.js';
import { type Changes, notable } from '../../history/changes.js';
import { hasHistory } from '../../history/log.js';
import { diffTrees, type DiffOptions, type PathChange } from '../../history/tree-diff.js';
import { checkBeside } from '../../mounts/mount-point.js';
import { mountsOfStore } from '../../mounts/mount-table.js';
import { UnableError, unlessFailed } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { checkLabel } from '../../volume/labels.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { Frontend, VolumeLocation } from '../frontend.js';
import { changeVolume } from './change.js';
import { preview } from './preview.js';
import {
  type BranchMountRequest,
  type DaemonState,
  flushDaemon,
  mountInDaemon,
  unmountInDaemon,
} from './protocol.js';
import { type Reading, readVolume } from './read.js';
import { changesMadeBy, notableChangesOf } from './undo.js';

export interface OpenedFork {
  readonly path: string;
  /** The version that it starts from, or for an existing fork its tip. */
  readonly from: VersionNumber;
  readonly created: boolean;
}

/** The store behind a location. For a URL that is its cache. */
export async function storeOf({ store, url }: VolumeLocation): Promise<string> {
  return url ? (await import('../../remote/cache/cache-file.js')).cachePath(url) : canonicalPath(store);
}

/** The state of the daemon that serves a location. Throws if there is none. */
export async function daemonOf(target: VolumeLocation): Promise<DaemonState> {
  const daemon = await flushDaemon(await storeOf(target), false, { isPassive: true, device: target.device });
  if (!daemon) throw new UnableError(`${target.store} is not mounted; mount it first`);
  return daemon;
}

/** A location that a program keeps. `fork` is set if it names a mount beside the drive. */
export interface LastingLocation extends VolumeLocation {
  readonly fork?: Binary;
}

/** The drive is found by its store alone, and so also after a remount. */
export async function lastingLocation({ store, url, device }: VolumeLocation): Promise<LastingLocation> {
  const daemon = device ? await flushDaemon(canonicalPath(store), false, { isPassive: true }) : undefined;
  const fork = daemon?.mounts.slice(1).find((mount) => mount.device === device)?.branch;
  return fork === undefined ? { store, url } : { store, device, fork };
}

/** Throws if a location's fork has been unmounted, since its device then stands for the drive or for another fork. */
export function checkFork({ fork }: LastingLocation, { volume, daemon }: Reading): void {
  if (fork !== undefined && (!daemon || volume.branch !== fork))
    throw new UnableError(`the fork ${decodeName(fork)} has been unmounted; mount it, and open it again`);
}

function defaultFolder({ mounts: [drive] }: DaemonState, name: Binary): string {
  return `${drive.directory}@${decodeName(name)}`;
}

/** Mounts a branch of a mounted volume beside the drive. With `creates`, one that does not exist is made as a fork. */
export async function mountBranch(
  target: VolumeLocation,
  mount: BranchMountRequest,
  how: { creates?: boolean; from?: VersionNumber } = {},
): Promise<OpenedFork> {
  const [store, { directory }] = [await storeOf(target), mount];
  await checkBeside(store, directory);
  const made = mkdirSync(directory, { recursive: true });
  try {
    const result = await mountInDaemon(store, { mount, ...how, device: target.device });
    if (!result)
      throw new UnableError(`${target.store} was mounted by another user, or with another XDG_STATE_HOME`);
    return { path: directory, ...result };
  } catch (error) {
    if (made) unlessFailed(() => rmdirSync(directory));
    throw error;
  }
}

/** Makes a fork unless it exists, and mounts it unless it is mounted. */
export async function openFork(
  target: VolumeLocation,
  name: Binary,
  { directory, from }: { directory?: string; from?: VersionNumber } = {},
): Promise<OpenedFork | Pick<OpenedFork, 'path' | 'created'>> {
  checkLabel(name);
  const daemon = await daemonOf(target);
  const mounted = daemon.mounts.slice(1).find(({ branch }) => branch === name);
  if (mounted && from === undefined && (directory ?? mounted.directory) === mounted.directory)
    return { path: mounted.directory, created: false };
  return mountBranch(
    target,
    { branch: name, directory: directory ?? defaultFolder(daemon, name) },
    { creates: true, from },
  );
}

/** Unmounts a branch that is beside the drive, and removes its folder if that has the default name. */
export async function unmountBranch(
  target: VolumeLocation,
  daemon: DaemonState,
  name: Binary,
  force: boolean,
): Promise<void> {
  const mounted = daemon.mounts.slice(1).find(({ branch }) => branch === name);
  if (mounted) await unmountInDaemon(await storeOf(target), mounted.device, force);
  const folder = defaultFolder(daemon, name);
  if (!mountsOfStore(await storeOf(target)).some(({ directory }) => directory === folder))
    unlessFailed(() => rmdirSync(folder));
}

/** Unmounts a fork and removes it, with its ignored files. Resolves to its last version, which stays until it is pruned. */
export async function deleteFork(
  frontend: Frontend,
  target: VolumeLocation,
  name: Binary,
  force: boolean,
): Promise<VersionNumber> {
  await readVolume(frontend, target, ({ volume }) => {
    if (!volume.head.branches.some((branch) => branch.name === name && branch.ignored))
      throw new UnableError(`there is no fork ${decodeName(name)}; flexfs fork lists them`);
  });
  const daemon = await flushDaemon(await storeOf(target), false, { isPassive: true });
  if (daemon) await unmountBranch(target, daemon, name, force);
  return changeVolume(frontend, { ...target, device: undefined }, { name: 'deleteBranch', label: name });
}

/** What a branch has changed since it left another, or was last merged with it. Changes of time alone are left out. */
export function changedSince(volume: Volume, name: Binary, into: Binary, options: DiffOptions): Changes {
  return notable(diffTrees(changesToMerge(volume, name, into), options), true);
}

/** Of those changes, the ones that `into` lacks. A merge of chosen files leaves the base where it was, so they can differ. */
export function unmergedOf(volume: Volume, name: Binary, into: Binary, options: DiffOptions): Changes {
  const { drive } = volume.snapshot(into);
  const isTaken = ({ path, from, newer }: PathChange): boolean => {
    const ours = drive.resolve(path);
    if (!ours || !newer) return ours === newer;
    const isSame = sameOwnerAndMode(ours, newer) && (isDirectory(ours) || sameContent(ours, newer));
    return isSame && (from === undefined || !drive.resolve(from));
  };
  const { changes, complete } = changedSince(volume, name, into, options);
  return { changes: changes.filter((change) => !isTaken(change)), complete };
}

export interface ListedFork {
  readonly name: Binary;
  /** Where it is mounted, if it is. */
  readonly path: string | undefined;
  readonly version: VersionNumber;
  readonly time: number;
  readonly unmerged: Changes;
}

/** The forks, each with about `limit` of the changes that the branch `into` lacks. The default is the drive, also in a fork. */
export function forksOf(
  { volume, daemon }: Pick<Reading, 'volume' | 'daemon'>,
  limit: number,
  into?: Binary,
): ListedFork[] {
  const { head, versions } = volume;
  const drive = into ?? (volume.branchNamed(volume.branch).ignored ? head.branch : volume.branch);
  return head.branches
    .filter(({ name, ignored }) => ignored && name !== drive)
    .map(({ name, tip }) => ({
      name,
      path: daemon?.mounts.find(({ branch }) => branch === name)?.directory,
      version: tip,
      time: versions.get(tip).time,
      unmerged: unmergedOf(volume, name, drive, { under: '', limit }),
    }));
}

/** Throws if a merge names a path that neither side has, as after a typing error. */
export function checkMergedPaths(volume: Volume, { label, under }: MergeRequest): void {
  const { older, newer } = changesToMerge(volume, label);
  const isKnown = (path: Path) =>
    [older, newer, volume.drive].some((tree) => tree.resolve(path)) || hasHistory(volume, path);
  const unknown = under.find((path) => !isKnown(path));
  if (unknown !== undefined)
    throw new UnableError(
      `neither side has ${decodeName(unknown)}; flexfs fork lists what there is to merge`,
    );
}

export async function rehearseMerge(frontend: Frontend, volume: Volume, request: MergeRequest) {
  let outcome: Undone = { conflicts: [], left: [] };
  const changes = changesToMerge(volume, request.label);
  const drives = await preview(
    frontend,
    volume,
    async (draft, job) =>
      (outcome = await mergeBranch(draft, job, changes, request)).conflicts.length === 0 ||
      request.onConflict !== undefined,
    { isCareful: request.onConflict !== 'force' },
  );
  return {
    version: volume.tip.number,
    previous: volume.tip.number,
    ...outcome,
    changes: notableChangesOf(drives),
  };
}

export async function performMerge(frontend: Frontend, target: VolumeLocation, request: MergeRequest) {
  const done = await changeVolume(frontend, target, { name: 'merge', ...request, pid: process.pid });
  return { ...done, changes: await changesMadeBy(frontend, target, done) };
}

/** Why a path cannot be merged, and what `markers` has done about it. */
export function describeMergeConflict({ path, clash, unit, keptAs, isMarked }: Conflict) {
  const reasons: Record<Clash, string> = {
    content: 'both sides have changed it',
    attributes: 'both sides have changed its mode, owner or attributes',
    deleted: 'it was deleted here',
    moved: 'it was moved here',
    taken: 'another file has that name here',
    folder: 'its folder was deleted here',
    unignored: 'it is not ignored here, and their content must not enter history',
    unit: `both sides have changed this ${unit}, which can only be taken whole`,
  };
  const outcome = isMarked
    ? '; it now has conflict markers'
    : keptAs
      ? `; theirs is ${decodeName(keptAs)}`
      : '';
  return { path: decodeName(path), reason: reasons[clash] + outcome, keptAs: keptAs && decodeName(keptAs) };
}

export function describeMergeLeft({ path, why, refs }: Left) {
  const reason =
    why !== 'repository'
      ? 'it is ignored here, so it stays as it is'
      : `both sides have used this Git repository, so it stays${refs ? `; their branches are in it under ${refs}` : ''}`;
  return { path: decodeName(path), reason };
}
