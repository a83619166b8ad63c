/** Works out what each path costs, now and in history. */
import type { Binary } from '../../encoding/bytes.js';
import { Link, weightOf } from '../../flexlist/node.js';
import { FileType, ROOT, isFile, typeOf } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import { IdSet } from '../../util/id-set.js';
import { ignoredElsewhere } from '../../volume/all-ignored.js';
import { changedPaths } from '../../volume/changed-inodes.js';
import { baseName, isWithin, parentPath, Tree, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { ownChangesOf, stepsOf, type StepOptions } from '../steps.js';
import { BlockCounter } from './block-counter.js';

/** About what the nodes take that one change of a path leaves behind. */
const CHANGE_BYTES = 700;

const GENERATED = new Set(
  'node_modules target build dist out .next .cache .gradle .tox .venv venv __pycache__'.split(' '),
);

/** True for the usual name of a folder that programs can make again. The advice names such a folder as a whole. */
export function isGenerated(name: Binary): boolean {
  return GENERATED.has(name);
}

/** True for a repository, or a path in one. No advice names it, since once it is ignored an `rm -r` loses it for good. */
export function isInRepository(path: Path): boolean {
  return /(\.git|(^|\/)\.(hg|svn))(\/|$)/.test(path);
}

/** The advice names at most this many paths, each with at least this share of the cost and these bytes. */
const ADVICE = { paths: 5, share: 0.05, bytes: 64 * 1024 };

/** The cost of a path and all that has ever been under it. */
export class PathUsage {
  /** The bytes of data in the present files, holes aside, and how many of those are ignored. */
  liveBytes = 0;
  ignoredBytes = 0;
  /** The stored bytes that no present file needs. A block that several paths had counts for the first. */
  historyBytes = 0;
  /** How many versions changed it. */
  versions = 0;
  isFolder = false;
  readonly children: PathUsage[] = [];
  private lastVersion = -1;

  constructor(
    readonly path: Path,
    private readonly parent?: PathUsage,
  ) {
    parent?.children.push(this);
  }

  addLive(bytes: number, isIgnored: boolean): void {
    for (const usage of this.lineage()) {
      usage.liveBytes += bytes;
      if (isIgnored) usage.ignoredBytes += bytes;
    }
  }

  /** With `version`, this also counts a change. */
  addHistory(bytes: number, version?: VersionNumber): void {
    for (const usage of this.lineage()) {
      usage.historyBytes += bytes;
      if (version === undefined || usage.lastVersion === version) continue;
      usage.lastVersion = version;
      usage.versions++;
    }
  }

  private lineage(): PathUsage[] {
    const all: PathUsage[] = [this];
    for (let above = this.parent; above; above = above.parent) all.push(above);
    return all;
  }
}

function dearestFirst(a: PathUsage, b: PathUsage): number {
  return b.historyBytes - a.historyBytes || b.liveBytes - a.liveBytes || (a.path < b.path ? -1 : 1);
}

/** The usage of a path, with its entries sorted. Undefined if neither the drive nor any version has it. What only `oldIgnored`, the kept states of the ignored tree, need counts as history. */
export function usageOf(
  volume: Volume,
  top: Path,
  options: StepOptions,
  oldIgnored: readonly Link[] = [],
): PathUsage | undefined {
  const { versions, nodes, tip } = volume;
  const all = new Map([[top, new PathUsage(top)]]);
  let isKnown = top === '';
  const usageAt = (path: Path, type?: number): PathUsage => {
    const missing: Path[] = [];
    let usage: PathUsage | undefined;
    for (; !(usage = all.get(path)); path = parentPath(path)) missing.push(path);
    for (const each of missing.reverse()) all.set(each, (usage = new PathUsage(each, usage)));
    if (type) usage.isFolder = type === FileType.directory;
    isKnown = true;
    return usage;
  };

  const blocks = new BlockCounter(nodes);
  const linked = new IdSet();
  for (const [isIgnored, tree] of [
    [false, versions.treeOf(tip)],
    [true, volume.drive.ignored],
  ] as const) {
    for (const { path, inode } of tree?.walk(tree.inode(ROOT), '') ?? []) {
      const list = isFile(inode) ? inode.content : undefined;
      blocks.addList(list);
      if (isWithin(path, top))
        usageAt(path, typeOf(inode)).addLive(linked.add(inode.number) ? weightOf(list) : 0, isIgnored);
    }
  }
  for (const { inode } of ignoredElsewhere(volume)) if (isFile(inode)) blocks.addList(inode.content);
  for (const step of stepsOf(volume, options)) {
    for (const { path, older, type, content } of ownChangesOf(volume, step)) {
      const bytes = blocks.add(content) + (older ? CHANGE_BYTES : 0);
      if (isWithin(path, top)) usageAt(path, type).addHistory(bytes, step.version);
    }
  }
  let older = volume.drive.ignored;
  for (const newer of oldIgnored.map((root) => new Tree(nodes, volume.names, root))) {
    for (const { side, path, inode } of changedPaths({ older, newer })) {
      const bytes = side === 'newer' && isFile(inode) ? blocks.addList(inode.content) : 0;
      if (bytes > 0 && isWithin(path, top)) usageAt(path, typeOf(inode)).addHistory(bytes);
    }
    older = newer;
  }
  for (const usage of all.values()) usage.children.sort(dearestFirst);
  return isKnown ? all.get(top) : undefined;
}

/** The few paths whose history costs most: generated folders, files, and folders in which no single entry stands out. */
export function largestPaths(top: PathUsage): PathUsage[] {
  const least = Math.max(ADVICE.bytes, ADVICE.share * top.historyBytes);
  const isDear = ({ historyBytes }: PathUsage) => historyBytes >= least;
  const chosen: PathUsage[] = [];
  for (const stack = [top]; stack.length > 0;) {
    const usage = stack.pop() as PathUsage;
    const inside = GENERATED.has(baseName(usage.path)) && usage !== top ? [] : usage.children.filter(isDear);
    if (inside.length > 0) stack.push(...inside);
    else if (isDear(usage) && usage.path !== '') chosen.push(usage);
  }
  return chosen.sort(dearestFirst).slice(0, ADVICE.paths);
}
