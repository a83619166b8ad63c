/** Finds the names that files had before they were renamed to the paths that are to be purged. */
import { FileType } from '../../format/inode.js';
import type { InodeNumber, VersionNumber } from '../../format/kinds.js';
import { overlap, type Ranges } from '../../format/losses.js';
import { ownChangesOf, stepsOf, type FullStep, type StepOptions } from '../../history/steps.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { documentOf } from '../../volume/editor-files.js';
import { baseName, joinPath, parentPath, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { FOREVER } from './doomed.js';

/** An editor that renames a file to its backup name writes the new one within this many versions. */
const SAVE_VERSIONS = 16;

/** The lives of this many files that have gone are remembered, in case a rollback or another branch brings them back. */
const REMEMBERED = 200_000;

/** The time during which a path was there without a break, through any number of saves. */
interface Life {
  readonly path: Path;
  readonly first: VersionNumber;
  last: VersionNumber;
  readonly isFolder: boolean;
  /** Lives that held the same file: under its earlier names, in editors' own files, and before a break. */
  readonly related: { readonly life: Life; readonly renamedAt?: VersionNumber }[];
}

/** The document that a path is the swap or backup file of, by its name. */
export function documentAt(path: Path): Path | undefined {
  const name = documentOf(baseName(path));
  return name && joinPath(parentPath(path), name);
}

class Lives {
  /** The lives of the paths that are to be purged. */
  readonly targets = new Set<Life>();
  private readonly present = new Map<Path, Life>();
  /** By inode number and path. */
  private readonly gone = new BoundedCache<string, Life>(REMEMBERED);
  /** By inode number, for the files that have left the versions. They may have moved to an ignored path. */
  private readonly departed = new BoundedCache<InodeNumber, { life: Life; renamedAt: VersionNumber }>(
    REMEMBERED,
  );
  /** The lives that ended when their files moved to an ignored path that is to be purged. */
  readonly beforeIgnored = new Map<Life, VersionNumber>();
  /** Lives whose files were renamed to their backup names. */
  private readonly suspended = new BoundedCache<Path, Life>(1024);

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
      const life = before.get(path);
      if (!life) continue;
      life.last = previous;
      present.delete(path);
      gone.set(`${older} ${path}`, life);
    }
    const renames = this.renamesIn(step);
    const arrived = new Set(moves.map(({ newer }) => newer));
    for (const { path, older } of moves) {
      const life = before.get(path);
      if (!life || arrived.has(older)) continue;
      this.departed.set(older, { life, renamedAt: version });
      if (this.hasMovedToTarget(older, path)) this.beforeIgnored.set(life, version);
    }
    for (const { from, to } of renames) {
      const life = before.get(from);
      if (life && documentAt(to) === from) this.suspended.set(from, life);
    }
    const left = new Set(renames.filter(({ from, to }) => documentAt(to) !== from).map(({ from }) => from));
    for (const { path, newer, type } of moves) {
      if (!newer) continue;
      const life =
        (left.has(path) ? undefined : before.get(path)) ??
        this.resume(path, version) ??
        this.begin(path, version, type);
      const earlier = gone.get(`${newer} ${path}`);
      if (earlier && earlier !== life) life.related.push({ life: earlier });
      const departure = this.departed.get(newer);
      this.departed.delete(newer);
      if (departure && departure.life.path !== path && !this.goesBack(version)) life.related.push(departure);
      life.last = Infinity;
      present.set(path, life);
    }
    for (const { from, to, inode } of renames) {
      const life = gone.get(`${inode} ${from}`);
      if (life && documentAt(to) !== from) present.get(to)?.related.push({ life, renamedAt: version });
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

  private resume(path: Path, version: VersionNumber): Life | undefined {
    const life = this.suspended.get(path);
    this.suspended.delete(path);
    return life && version - life.last <= SAVE_VERSIONS ? life : undefined;
  }

  private begin(path: Path, first: VersionNumber, type: number): Life {
    const life = { path, first, last: Infinity, isFolder: type === FileType.directory, related: [] };
    const document = documentAt(path);
    if (this.isTarget(path)) this.targets.add(life);
    else if (document) (this.present.get(document) ?? this.suspended.get(document))?.related.push({ life });
    return life;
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
  const [lives, ancestry] = [new Lives(volume, isTarget, hasMovedToTarget), new Ancestry(volume)];
  for (const step of stepsOf(volume, options)) lives.take(step);
  const names = new Map<Path, { versions: Ranges[number][]; isFolder: boolean }>();
  const all = new Map<Life, VersionNumber | undefined>([
    ...Array.from(lives.targets, (life) => [life, undefined] as const),
    ...lives.beforeIgnored,
  ]);
  for (const [{ path, first, last, isFolder, related }, renamedAt] of all) {
    for (const { life, renamedAt: at = renamedAt } of related) if (!all.has(life)) all.set(life, at);
    if (renamedAt === undefined || isTarget(path)) continue;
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
