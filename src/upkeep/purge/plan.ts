/** Works out what a purge removes, without changing anything. */
import type { Binary } from '../../encoding/bytes.js';
import { rankOfKey } from '../../flexlist/search.js';
import { FileType, isFile } from '../../format/inode.js';
import type { InodeNumber, VersionNumber } from '../../format/kinds.js';
import { joinRanges, type Ranges, FOREVER } from '../../format/losses.js';
import { documentAt, earlierNames } from '../../history/earlier-names.js';
import { BlockCounter } from '../../history/search/block-counter.js';
import { stepsOf, type StepOptions } from '../../history/steps.js';
import { allIgnored } from '../../volume/all-ignored.js';
import { inodesMovedTo } from '../../volume/departures.js';
import { PathRules } from '../../volume/ignore-rules/rules.js';
import { contentOf, keyOfContent, type Change, type Content } from '../../volume/index/path-changes.js';
import { parentPath, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { DoomedPaths, type PurgeRequest } from './doomed.js';

const MOST_COPIES = 100;

export interface PlannedPath {
  readonly path: Path;
  readonly versions: Ranges;
  readonly reason: 'named' | 'ignored' | 'earlier name' | "editor's file";
  readonly isFolder: boolean;
}

export interface PurgePlan {
  /** `isLive` is true if the tip has the path, so that the purge deletes it from the drive too. */
  readonly paths: readonly (PlannedPath & { readonly isLive: boolean })[];
  readonly request: PurgeRequest;
  /** How many versions hold any of the paths, and the first that does. */
  readonly versions: number;
  readonly first: VersionNumber | undefined;
  /** About how many stored bytes no other path needs. */
  readonly bytes: number;
  /** Some of the paths that stay, and that have had the same content as a file that goes. */
  readonly copies: readonly Path[];
}

type Judge = (change: Change) => PlannedPath['reason'] | undefined;

type Progress = Pick<StepOptions, 'onProgress'>;

function isUnder(tops: { has(path: Path): boolean }, path: Path): boolean {
  for (; path !== ''; path = parentPath(path)) if (tops.has(path)) return true;
  return false;
}

function judgeFor(volume: Volume, named: ReadonlySet<Path>, isOfIgnored: boolean): Judge {
  const rules = new PathRules(volume.rules, volume.versions.treeOf(volume.tip));
  const { drive } = volume;
  const isIgnored = (path: Path, isFolder: boolean) => drive.ignoredAt(path) ?? rules.ignores(path, isFolder);
  return ({ path, type }) => {
    const isFolder = type === FileType.directory;
    if (named.has(path)) return 'named';
    if (!isFolder && named.has(documentAt(path) ?? '')) return "editor's file";
    return isOfIgnored && isIgnored(path, isFolder) ? 'ignored' : undefined;
  };
}

/** The highest paths that `judge` dooms, with the versions that hold them. */
function judgedPaths(volume: Volume, judge: Judge, options: Progress): PlannedPath[] {
  const paths = new Map<Path, PlannedPath & { readonly versions: Ranges[number][] }>();
  const present = new Map<Path, [number, number]>();
  for (const { version, previous = 0, changes } of stepsOf(volume, options)) {
    const moves = changes.filter(({ older, newer }) => older !== newer);
    for (const change of moves.sort((a, b) => a.path.length - b.path.length)) {
      const { path, newer, type } = change;
      const reason = newer > 0 && !isUnder(present, parentPath(path)) ? judge(change) : undefined;
      const range = present.get(path);
      if (range && !reason && present.delete(path)) range[1] = previous;
      if (range || !reason) continue;
      const { versions = [] } = paths.get(path) ?? {};
      const begun: [number, number] = [version, FOREVER];
      versions.push(begun);
      present.set(path, begun);
      paths.set(path, { path, reason, versions, isFolder: type === FileType.directory });
    }
  }
  return [...paths.values()];
}

/** What only the doomed files need, and which other paths have their content. */
function weigh(volume: Volume, doomed: DoomedPaths, isOfIgnored: boolean, options: Progress) {
  const { nodes, versions } = volume;
  const [blocks, contents, copies] = [new BlockCounter(nodes), new Set<Binary>(), new Set<Path>()];
  const noteCopy = (path: Path, content: Content | undefined) =>
    content && copies.size < MOST_COPIES && contents.has(keyOfContent(content)) && copies.add(path);
  // The blocks that stay are counted first, so that those which are left belong to doomed files alone.
  for (const { version, changes } of stepsOf(volume, options)) {
    for (const { path, content } of changes) {
      if (content && doomed.has(path, version)) contents.add(keyOfContent(content));
      else blocks.add(content);
    }
  }
  let bytes = 0;
  if (contents.size === 0) return { bytes, copies: [] };
  for (const { path, inode } of allIgnored(volume)) {
    if (isFile(inode)) blocks.addList(inode.content);
    if (!isOfIgnored) noteCopy(path, contentOf(nodes, inode));
  }
  for (const { version, previous = 0, changes } of stepsOf(volume, options)) {
    for (const { path, content } of changes) {
      if (doomed.has(path, version)) bytes += blocks.add(content);
      else noteCopy(path, content);
    }
    // An earlier name may go on unchanged in another branch.
    for (const path of volume.head.nextLine > 1 ? doomed.turningBetween(previous, version) : [])
      if (!doomed.has(path, version))
        noteCopy(path, contentOf(nodes, versions.treeOf(versions.get(version)).resolve(path)));
  }
  return { bytes, copies: [...copies].sort() };
}

function countIn({ versions: { nodes, root } }: Volume, [first, last]: Ranges[number]): number {
  return rankOfKey(nodes, root, last + 1) - rankOfKey(nodes, root, first);
}

/** Plans to remove `paths` from every version, and with `ignored` also all that the present rules ignore. */
export function planPurge(
  volume: Volume,
  { paths, ignored }: { paths: readonly Path[]; ignored: boolean },
  options: Progress = {},
): PurgePlan {
  const { head, tip, versions, drive } = volume;
  const named = new Set(paths);
  const planned = judgedPaths(volume, judgeFor(volume, named, ignored), options);
  const ignoredTargets = new Set(
    paths.flatMap((path) => Array.from(drive.ignoredUnder(path), ({ inode }) => inode.number)),
  );
  for (const inode of inodesMovedTo(volume, paths)) ignoredTargets.add(inode);
  const hasNamed = ignoredTargets.size > 0 || planned.some(({ reason }) => reason === 'named');
  const isTarget = (path: Path) => isUnder(named, path);
  // An inode that still has the path has not moved: that is another hard link.
  const hasMoved = (inode: InodeNumber, from: Path) =>
    ignoredTargets.has(inode) && drive.ignoredAt(from)?.number !== inode;
  for (const [path, name] of hasNamed ? earlierNames(volume, isTarget, hasMoved, options) : []) {
    const reason = documentAt(path) === undefined ? 'earlier name' : "editor's file";
    planned.push({ path, reason, isFolder: name.isFolder, versions: joinRanges(name.versions) });
  }
  const doomed = new DoomedPaths({ doomed: planned });
  const tops = planned
    .filter(({ path, versions }) => !doomed.isCovered(path, versions))
    .sort((a, b) => (a.path < b.path ? -1 : 1));
  // Programs go on saving, so the named paths are also removed from the versions that are made meanwhile.
  const later = paths.map((path) => ({ path, versions: [[head.nextVersion, FOREVER] as const] }));
  const tree = versions.treeOf(tip);
  return {
    paths: tops.map((top) => ({
      ...top,
      isLive: doomed.has(top.path, tip.number) && Boolean(tree.resolve(top.path)),
    })),
    request: { doomed: [...planned.map(({ path, versions }) => ({ path, versions })), ...later] },
    versions: doomed.versions.reduce((sum, range) => sum + countIn(volume, range), 0),
    first: doomed.versions.at(0)?.[0],
    ...(planned.length > 0 ? weigh(volume, doomed, ignored, options) : { bytes: 0, copies: [] }),
  };
}
