/** Decides, for each unit that their side has changed, whether a merge takes it, or must leave it to be settled as a whole. */
import { type Inode, isDirectory, isFile, type Place, ROOT } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameOwnerAndMode } from '../format/same-inodes.js';
import { sameBytes } from '../history/byte-ranges.js';
import type { Job } from '../util/job.js';
import { changesBetween } from '../volume/changed-inodes.js';
import {
  baseName,
  type InodeReader,
  joinPath,
  parentPath,
  type Path,
  splitPath,
  type Tree,
} from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { type Change, type Edit, type Edits, type Entry, entryAt } from './edits.js';
import { listsSameFiles } from './git-files.js';
import type { Locator } from './locator.js';
import type { TreeDraft } from './tree-draft.js';
import {
  isRepository,
  type Role,
  roleIn,
  SQLITE,
  takesWhole,
  type Unit,
  type UnitKind,
  Units,
} from './units.js';

export interface UnitOptions {
  /** The volume that holds base and theirs. */
  readonly source: Volume;
  /** True if base and theirs have the ignored files too. Otherwise the merge leaves every ignored file alone. */
  readonly coversIgnored?: boolean;
  /** A filter. An edit is made only if this accepts its path in base, in theirs or in the draft. */
  readonly includes?: (path: Path) => boolean;
  /** For a caller that knows it cheaply: false if the draft has not changed anything under this folder of base. */
  readonly mayHaveChanged?: (folder: InodeNumber) => boolean;
  /** The repositories that must stay as they are, by the numbers of their folders. The merge adds those that it leaves. */
  readonly staying?: Set<InodeNumber>;
  /**
   * Set if theirs is a drive whose programs go on running, and get the result. Their files then keep their inode numbers wherever they
   * can, and their locks and scratch files are kept too.
   */
  readonly isLive?: boolean;
}

/** A unit that their side has changed, with its path in each of the three trees. A tree need not have anything there. */
export interface ChangedUnit {
  readonly kind: UnitKind;
  readonly paths: { readonly base: Path; theirs: Path; ours: Path };
  readonly entries: Entry[];
  /** Its top in the draft, and where that is or would be. */
  ours?: Inode;
  place?: Place;
  /**
   * `take` makes their edits one by one, and `skip` only brings back objects. `idle` is for a unit that they have only read, so
   * what its program rewrites even then, such as an index, is left out.
   */
  verdict?: 'take' | 'idle' | 'skip';
  /** True if its edits are made even where the filter does not accept them. */
  isWhole?: boolean;
}

/** The path that a path of `from` has in another tree. `pathOf` gives the path there of a folder that both have. */
function carried(path: Path, from: Tree, pathOf: (folder: Inode) => Path | undefined): Path {
  let [result, inode] = ['', from.inode(ROOT) as Inode | undefined];
  for (const name of splitPath(path)) {
    inode = from.child(inode, name);
    result = (inode && isDirectory(inode) ? pathOf(inode) : undefined) ?? joinPath(result, name);
  }
  return result;
}

function pathIn(tree: Tree | TreeDraft, number: InodeNumber | undefined): Path | undefined {
  const place = tree.find(number ?? 0)?.places.at(0);
  return place && tree.pathAt(place);
}

/** Adds to a set the inodes that differ between two trees, and the folders above them. False if it gave up after `most`. */
export async function noteChanges(
  changed: Set<InodeNumber>,
  older: Tree,
  newer: Tree,
  job: Job,
  most = Infinity,
): Promise<boolean> {
  for (const change of changesBetween(older, newer)) {
    for (const [tree, inode] of [
      [older, change.older],
      [newer, change.newer],
    ] as const) {
      for (const place of inode?.places ?? [])
        for (let { parent } = place; parent !== ROOT; parent = tree.inode(parent).places[0].parent)
          changed.add(parent);
      if (inode) changed.add(inode.number);
    }
    if (changed.size > most) return false;
    if (job.shouldYield) await job.yield();
  }
  return true;
}

/** If our side has changed more inodes than this, it is quicker to compare each unit than to list them. */
const MOST_NOTED = 2000;

/** The roles of the files that a program rewrites even when it only reads. */
const REWRITTEN: readonly (Role | undefined)[] = ['index', 'journal', 'scratch'];

type SideName = keyof ChangedUnit['paths'];

export class UnitEdits {
  /** The units that both sides have changed, each in its own way. None of their edits is made. */
  readonly contested: ChangedUnit[] = [];
  private readonly changed = new Map<Path, ChangedUnit>();
  private readonly unitOf = new Map<Entry, { unit: Unit; changed: ChangedUnit }>();
  private readonly sides: Record<SideName, { volume: Volume; tree: InodeReader }>;

  constructor(
    private readonly draft: TreeDraft,
    private readonly trees: { readonly base: Tree; readonly theirs: Tree },
    private readonly locator: Locator,
    private readonly options: UnitOptions,
    private readonly job: Job,
  ) {
    const { source: volume } = options;
    this.sides = {
      base: { volume, tree: trees.base },
      theirs: { volume, tree: trees.theirs },
      ours: { volume: draft.volume, tree: draft },
    };
  }

  /** Returns the edits that are to be made one by one. Call it before the draft changes. */
  async sort(edits: Edits): Promise<Edits> {
    await this.collect(edits);
    const mayHaveChanged = this.options.mayHaveChanged ?? (await this.ourChanges());
    for (const changed of this.changed.values()) await this.judge(changed, mayHaveChanged);
    const additions = edits.additions.filter(({ to }) => this.mayAdd(to));
    const removals = edits.removals.filter(({ from }) => this.mayRemove(from));
    const isInOneUnit = ({ from, to }: Change) =>
      this.unitOf.get(from)?.changed === this.unitOf.get(to)?.changed;
    const updates = edits.updates.filter(
      (update) => this.mayChange(update.from) && (this.mayAdd(update.to) || !isInOneUnit(update)),
    );
    // A file that cannot move into a unit stays where it is.
    const moves = edits.moves.filter((move) => {
      const [leaves, arrives] = [this.mayRemove(move.from), this.mayAdd(move.to)];
      if (leaves && !arrives && isInOneUnit(move)) removals.push({ from: move.from });
      if (arrives && !leaves) additions.push({ to: move.to });
      return leaves && arrives;
    });
    return { ...edits, additions, removals, updates, moves };
  }

  /** True if an edit is a part of a unit that is taken whole. */
  isWhole(edit: Edit): boolean {
    return this.unitsOf(edit).some(({ changed }) => changed.isWhole);
  }

  /** True for an edit that wins without a conflict, since what the draft has changed there does not count. */
  overrides(edit: Edit): boolean {
    return this.unitsOf(edit).some(
      ({ unit, changed, path }) => changed.verdict && [...REWRITTEN, 'object'].includes(roleIn(unit, path)),
    );
  }

  private unitsOf(edit: Edit) {
    return ['from' in edit && edit.from, 'to' in edit && edit.to].flatMap((entry) => {
      const found = entry && this.unitOf.get(entry);
      return found ? { ...found, path: entry.path } : [];
    });
  }

  private roleOf(entry: Entry): Role | undefined {
    const { unit } = this.unitOf.get(entry) ?? {};
    return unit && roleIn(unit, entry.path);
  }

  private mayChange(entry: Entry): boolean {
    const [{ verdict = 'take', ours }, role] = [
      this.unitOf.get(entry)?.changed ?? ({} as ChangedUnit),
      this.roleOf(entry),
    ];
    if (verdict === 'skip') return role === 'object' && ours !== undefined;
    return verdict === 'take' || !REWRITTEN.includes(role);
  }

  private mayAdd(entry: Entry): boolean {
    const isStaleLock =
      this.roleOf(entry) === 'lock' && this.unitOf.get(entry)?.changed.verdict && !this.options.isLive;
    return this.mayChange(entry) && !isStaleLock;
  }

  /** An object goes only together with its whole repository. */
  private mayRemove(entry: Entry): boolean {
    const { changed } = this.unitOf.get(entry) ?? {};
    if (this.options.isLive && this.roleOf(entry) === 'lock') return true;
    if (!changed || this.roleOf(entry) !== 'object') return this.mayChange(entry);
    return changed.verdict !== 'skip' && !this.trees.theirs.resolve(changed.paths.theirs);
  }

  /** Tells whether the draft's base differs from the merge's under a folder, if that is quick to find out. */
  private async ourChanges(): Promise<UnitOptions['mayHaveChanged']> {
    const { draft, trees, job } = this;
    const changed = new Set<InodeNumber>();
    const isKnown =
      this.changed.size > 0 &&
      this.options.source === draft.volume &&
      (await noteChanges(changed, trees.base, draft.base.drive, job, MOST_NOTED));
    return isKnown ? (folder) => changed.has(folder) : undefined;
  }

  private async collect({ removals, additions, moves, updates }: Edits): Promise<void> {
    const { base, theirs } = this.trees;
    const units = [base, theirs].map((tree) => new Units(this.options.source, tree));
    const keys = new Map<Unit, Path>();
    const note = (entry: Entry, isTheirs: boolean, isMove: boolean): void => {
      const unit = units[Number(isTheirs)].of(entry);
      // A folder that is moved stays whole, whatever has happened inside it.
      if (!unit || (isMove && unit.path === entry.path && isDirectory(entry.inode))) return;
      // A `.git` file belongs to its repository only if what it leads to comes or goes with it.
      if (
        roleIn(unit, entry.path) === 'own' ||
        (unit.linksTo !== undefined && (isTheirs ? base : theirs).resolve(unit.linksTo))
      )
        return;
      const key =
        keys.get(unit) ??
        (isTheirs ? carried(unit.path, theirs, ({ number }) => pathIn(base, number)) : unit.path);
      keys.set(unit, key);
      const changed = this.changed.get(key) ?? {
        kind: unit.kind,
        paths: { base: key, theirs: carried(key, base, ({ number }) => pathIn(theirs, number)), ours: key },
        entries: [],
      };
      if (isTheirs) changed.paths.theirs = unit.path;
      changed.entries.push(entry);
      this.changed.set(key, changed);
      this.unitOf.set(entry, { unit, changed });
    };
    for (const list of [removals, additions, moves, updates] as Edit[][]) {
      for (const edit of list) {
        if ('from' in edit) note(edit.from, false, list === moves);
        if ('to' in edit) note(edit.to, true, list === moves);
        if (this.job.shouldYield) await this.job.yield();
      }
    }
  }

  /** A unit that the filter accepts only a part of gets no verdict, and is merged file by file. */
  private async judge(changed: ChangedUnit, mayHaveChanged: UnitOptions['mayHaveChanged']): Promise<void> {
    const { draft, locator } = this;
    const { includes = () => true, staying } = this.options;
    const { kind, paths, entries } = changed;
    const top = entryAt(this.trees.base, paths.base);
    const located = top && locator.entry(top);
    // Another folder of base may have moved to the unit's path. Their side then has the unit nowhere.
    const there = this.trees.theirs.resolve(paths.theirs);
    if (
      there &&
      isDirectory(there) &&
      there.number !== top?.inode.number &&
      this.trees.base.find(there.number)
    )
      paths.theirs += '\0';
    paths.ours = located
      ? draft.pathAt(located.place)
      : carried(paths.base, this.trees.base, ({ number }) => pathIn(draft, locator.folder(number)));
    const folder = draft.resolve(parentPath(paths.ours));
    changed.place =
      folder && isDirectory(folder) ? { parent: folder.number, name: baseName(paths.ours) } : undefined;
    changed.ours = draft.resolve(paths.ours);

    const isNamed = (entry: Entry) =>
      includes(entry.path) && takesWhole(this.unitOf.get(entry)?.unit as Unit, entry.path);
    const isIncluded = Object.values(paths).some(includes);
    changed.isWhole = kind.isIndivisible && (isIncluded || entries.some(isNamed));
    if (!isIncluded && !changed.isWhole) return;

    const isKnownSame = top && isDirectory(top.inode) && mayHaveChanged?.(top.inode.number) === false;
    // Their journal would arrive under the database's old name.
    const missesRename =
      kind === SQLITE && located?.hasMoved && entries.some(({ path }) => path !== paths.base);
    const mustStay = changed.ours !== undefined && staying?.has(changed.ours.number);
    const isOursChanged =
      mustStay || missesRename || (!isKnownSame && (await this.differs(changed, 'base', 'ours')));
    const hasRoles = kind.roles.length > 0;
    const isIdle =
      (isOursChanged || (hasRoles && !this.options.isLive)) &&
      !(await this.differs(changed, 'base', 'theirs', false));
    changed.verdict = isIdle && hasRoles && changed.ours ? 'idle' : isIdle || isOursChanged ? 'skip' : 'take';
    if (isOursChanged && !isIdle && (await this.differs(changed, 'theirs', 'ours')))
      this.contested.push(changed);
  }

  /** True if side `b` has changed a unit from how side `a` has it. For objects, that means that one of `a` is missing. */
  private async differs(
    { kind, paths }: ChangedUnit,
    a: SideName,
    b: SideName,
    withObjects = true,
  ): Promise<boolean> {
    const [first, second] = [this.sides[a], this.sides[b]];
    const childOf = ({ tree }: typeof first, folder: Inode | undefined, name: string): Inode | undefined => {
      const inode = tree.child(folder, name);
      const isHidden =
        inode &&
        !this.options.coversIgnored &&
        tree.isIgnored(inode.number, { parent: (folder as Inode).number, name });
      return isHidden ? undefined : inode;
    };
    const topOf = (side: SideName, end: string) =>
      childOf(
        this.sides[side],
        this.sides[side].tree.resolve(parentPath(paths[side])),
        baseName(paths[side]) + end,
      );
    const stack = kind.endings.map((end) => ({ rest: end, x: topOf(a, end), y: topOf(b, end) }));
    for (let next = stack.pop(); next; next = stack.pop()) {
      const { rest, x, y } = next;
      const role = roleIn({ kind, path: '' }, rest);
      if (this.job.shouldYield) await this.job.yield();
      if (role === 'scratch' || role === 'own' || (role === 'object' && (!withObjects || !x))) continue;
      if (role === 'lock' && (!y || this.options.isLive)) continue;
      if (role === 'journal' && !x?.content && !y?.content) continue;
      if (x && y && isDirectory(x) && isDirectory(y)) {
        if (rest !== '' && isRepository(first.tree, x) && isRepository(second.tree, y)) continue;
        if (!sameOwnerAndMode(x, y)) return true;
        const names = [...first.tree.names.entriesOfFolder(x), ...second.tree.names.entriesOfFolder(y)];
        for (const name of new Set(names.map((entry) => entry.name)))
          stack.push({ rest: `${rest}/${name}`, x: childOf(first, x, name), y: childOf(second, y, name) });
      } else if (!x || !y) {
        if (x ?? y) return true;
      } else if (
        role !== 'object' &&
        !(sameOwnerAndMode(x, y) && sameBytes(first.volume.files, x, y, second.volume.files))
      ) {
        const bytesOf = ({ volume }: typeof first, { content }: Inode) =>
          volume.files.bytes(content, 0, Infinity);
        if (
          role !== 'index' ||
          !isFile(x) ||
          !isFile(y) ||
          !listsSameFiles(bytesOf(first, x), bytesOf(second, y))
        )
          return true;
      }
    }
    return false;
  }
}
