/**
 * Finds the other paths that held a file, so that a purge removes them too: its names before a rename, and its editors' swap
 * and backup files. It follows a file through every save that replaces its inode. A missed name would leave a secret behind,
 * so it also follows a rename to a backup name after which some other program writes the file again.
 */
import { FileType } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import { overlap, type Ranges, FOREVER } from '../format/losses.js';
import { leadsTo } from '../format/version.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { documentOf } from '../volume/editor-files.js';
import { baseName, joinPath, parentPath, type Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { MAX_SAVE_VERSIONS, replacementAt } from './saves.js';
import { ownChangesOf, stepsOf, type FullStep, type StepOptions } from './steps.js';

/** This many deleted files are remembered, in case a rollback or another branch brings them back. */
const REMEMBERED = 200_000;

/** The versions in which a path existed without a break, through any number of saves. */
interface PathSpan {
  readonly path: Path;
  readonly first: VersionNumber;
  last: VersionNumber;
  readonly isFolder: boolean;
  /** How the previous span of this path ended. If that was half-way through a save, both spans held one file. */
  readonly after?: Ending;
  /** Other spans that held this file: under an earlier name, as an editor's swap or backup file, or at this path before it was deleted and brought back. */
  readonly related: { readonly span: PathSpan; readonly renamedAt?: VersionNumber }[];
}

/** The end of a span: the inode that had its path last, and the version that took the path from that. */
interface Ending {
  readonly span: PathSpan;
  readonly inode: InodeNumber;
  readonly version: VersionNumber;
}

/** True if the save that ended a span has put another inode in the old one's place. */
function isReplaced(volume: Volume, { span, inode, version }: Ending): boolean {
  const { versions, tip } = volume;
  const removal = versions.get(version);
  // If the driver names no programs, what looks like a save may be two programs' unrelated files, and a purge is for good.
  if (removal.program === '') return false;
  const tree = versions.treeOf(versions.parentOf(removal) ?? removal);
  const place = tree.find(inode)?.places.find((each) => tree.pathAt(each) === span.path);
  const tips = [tip, ...volume.head.branches.map((branch) => versions.get(branch.tip))];
  const end = tips.find((each) => leadsTo(removal, each)) ?? removal;
  return place !== undefined && replacementAt(volume, { place, inode }, removal, end) !== undefined;
}

/** The document that a path is the swap or backup file of, by its name. */
export function documentAt(path: Path): Path | undefined {
  const name = documentOf(baseName(path));
  return name && joinPath(parentPath(path), name);
}

class SpanTracker {
  /** The spans of the paths that are to be purged. */
  readonly targets = new Set<PathSpan>();
  private readonly present = new Map<Path, PathSpan>();
  private readonly endings = new BoundedCache<Path, Ending>(REMEMBERED);
  /** By inode number and path. */
  private readonly gone = new BoundedCache<string, PathSpan>(REMEMBERED);
  /** By inode number, for the files that have left the versions. They may have moved to an ignored path. */
  private readonly departed = new BoundedCache<InodeNumber, { span: PathSpan; renamedAt: VersionNumber }>(
    REMEMBERED,
  );
  /** The spans that ended when their files moved to an ignored path that is to be purged. */
  readonly beforeIgnored = new Map<PathSpan, VersionNumber>();
  /** The spans whose files have just been renamed to their backup names. Each goes on if the editor writes the path again. */
  private readonly suspended = new BoundedCache<Path, PathSpan>(1024);

  constructor(
    private readonly volume: Volume,
    private readonly isTarget: (path: Path) => boolean,
    private readonly hasMovedToTarget: MoveTest,
  ) {}

  take(step: FullStep): void {
    const { present, gone } = this;
    const { version, previous = 0, changes } = step;
    const moves = changes.filter(({ older, newer }) => older !== newer);
    const before = new Map(moves.map(({ path }) => [path, present.get(path)]));
    for (const { path, older } of moves) {
      const span = before.get(path);
      if (!span) continue;
      span.last = previous;
      present.delete(path);
      gone.set(`${older} ${path}`, span);
      this.endings.set(path, { span, inode: older, version });
    }
    const renames = this.renamesIn(step);
    const arrived = new Set(moves.map(({ newer }) => newer));
    for (const { path, older } of moves) {
      const span = before.get(path);
      if (!span || arrived.has(older)) continue;
      this.departed.set(older, { span, renamedAt: version });
      if (this.hasMovedToTarget(older, path)) this.beforeIgnored.set(span, version);
    }
    for (const { from, to } of renames) {
      const span = before.get(from);
      if (span && documentAt(to) === from) this.suspended.set(from, span);
    }
    const left = new Set(renames.filter(({ from, to }) => documentAt(to) !== from).map(({ from }) => from));
    for (const { path, newer, type } of moves) {
      if (!newer) continue;
      const span =
        (left.has(path) ? undefined : before.get(path)) ??
        this.resume(path, version) ??
        this.begin(path, version, type);
      const earlier = gone.get(`${newer} ${path}`);
      if (earlier && earlier !== span) span.related.push({ span: earlier });
      const departure = this.departed.get(newer);
      this.departed.delete(newer);
      if (departure && departure.span.path !== path && !this.goesBack(version)) span.related.push(departure);
      span.last = Infinity;
      present.set(path, span);
    }
    for (const { from, to, inode } of renames) {
      const span = gone.get(`${inode} ${from}`);
      if (span && documentAt(to) !== from) present.get(to)?.related.push({ span, renamedAt: version });
    }
  }

  /** The files that a version has renamed. Going back to an older state renames nothing. */
  private renamesIn(step: FullStep): { from: Path; to: Path; inode: InodeNumber }[] {
    const moves = ownChangesOf(this.volume, step).filter(({ older, newer }) => older !== newer);
    const paths = new Map(moves.map(({ path, older }) => [older, path]));
    const renames = moves.flatMap(({ path: to, newer: inode }) => {
      const from = inode ? paths.get(inode) : undefined;
      return from === undefined ? [] : { from, to, inode };
    });
    return renames.length > 0 && this.goesBack(step.version) ? [] : renames;
  }

  private goesBack(version: VersionNumber): boolean {
    return ['rollback', 'restore'].includes(this.volume.versions.get(version).cause);
  }

  private resume(path: Path, version: VersionNumber): PathSpan | undefined {
    const span = this.suspended.get(path);
    this.suspended.delete(path);
    return span && version - span.last <= MAX_SAVE_VERSIONS ? span : undefined;
  }

  private begin(path: Path, first: VersionNumber, type: number): PathSpan {
    const isFolder = type === FileType.directory;
    const after = isFolder ? undefined : this.endings.get(path);
    const span = { path, first, last: Infinity, isFolder, after, related: [] };
    const document = documentAt(path);
    if (this.isTarget(path)) this.targets.add(span);
    else if (document) (this.present.get(document) ?? this.suspended.get(document))?.related.push({ span });
    return span;
  }
}

/** Tells which versions lead to a given one. After a rename on one branch, the others go on using the old name. */
class Ancestry {
  /** The runs of consecutive versions that were made on one line. */
  private runs: { line: number; first: VersionNumber; last: VersionNumber }[] | undefined;

  constructor(private readonly volume: Volume) {}

  /** The parts of a range that hold ancestors of `number`. */
  within(range: Ranges[number], number: VersionNumber): Ranges {
    const { head, versions } = this.volume;
    if (head.nextLine === 1) return overlap([range], [0, number - 1]);
    const { line, forks } = versions.get(number);
    const ends = new Map([...forks, { line, last: number - 1 }].map((fork) => [fork.line, fork.last]));
    const runs = (this.runs ??= this.findRuns()).filter(
      ({ first, last }) => first <= range[1] && last >= range[0],
    );
    return runs.flatMap((run) => overlap([range], [run.first, Math.min(run.last, ends.get(run.line) ?? -1)]));
  }

  private findRuns() {
    const runs: NonNullable<Ancestry['runs']> = [];
    for (const { number, line } of this.volume.versions.from(0)) {
      const last = runs.at(-1);
      if (last?.line === line) last.last = number;
      else runs.push({ line, first: number, last: number });
    }
    return runs;
  }
}

/** The versions in which each earlier name of the targets held them, and whether it was a folder. */
export function earlierNames(
  volume: Volume,
  isTarget: (path: Path) => boolean,
  hasMovedToTarget: MoveTest,
  options: StepOptions,
) {
  const [spans, ancestry] = [new SpanTracker(volume, isTarget, hasMovedToTarget), new Ancestry(volume)];
  for (const step of stepsOf(volume, options)) spans.take(step);
  const names = new Map<Path, { versions: Ranges[number][]; isFolder: boolean }>();
  const all = new Map<PathSpan, VersionNumber | undefined>([
    ...Array.from(spans.targets, (span) => [span, undefined] as const),
    ...spans.beforeIgnored,
  ]);
  for (const [{ path, first, last, isFolder, after, related }, renamedAt] of all) {
    for (const { span, renamedAt: at = renamedAt } of related) if (!all.has(span)) all.set(span, at);
    if (renamedAt === undefined || isTarget(path)) continue;
    if (after && !all.has(after.span) && isReplaced(volume, after)) all.set(after.span, renamedAt);
    const name = names.get(path) ?? { versions: [], isFolder };
    // An editor removes its own files some time after the rename.
    const range = [first, Math.min(last, FOREVER)] as const;
    name.versions.push(...(documentAt(path) === undefined ? ancestry.within(range, renamedAt) : [range]));
    if (name.versions.length > 0) names.set(path, name);
  }
  return names;
}

/** True if an inode has moved from a path to an ignored target, which is in no version under its present path. */
type MoveTest = (inode: InodeNumber, from: Path) => boolean;
