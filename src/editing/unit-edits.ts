/** Decides, for each unit that their side has changed, whether a merge takes it, or must leave it to be settled as a whole. */
import { type Inode, isDirectory, isFile, type Place, ROOT } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameOwnerAndMode } from '../format/same-inodes.js';
import { sameBytes } from '../history/byte-ranges.js';
import type { Job } from '../util/job.js';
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
import { type Edit, type Edits, type Entry, entryAt } from './edits.js';
import { listsSameFiles } from './git-files.js';
import type { Locator } from './locator.js';
import type { TreeDraft } from './tree-draft.js';
import { roleIn, SQLITE, takesWhole, type Unit, type UnitKind, Units } from './units.js';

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
}

/** A unit that their side has changed, with its path in each of the three trees. A tree need not have anything there. */
export interface ChangedUnit {
  readonly kind: UnitKind;
  readonly paths: { readonly base: Path; theirs: Path; ours: Path };
  readonly entries: Entry[];
  /** Its top in the draft, and where that is or would be. */
  ours?: Inode;
  place?: Place;
  /** `take` makes their edits one by one, `objects` only adds their Git objects, and `skip` makes none. */
  verdict?: 'take' | 'objects' | 'skip';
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
    for (const changed of this.changed.values()) await this.judge(changed);
    const additions = edits.additions.filter(({ to }) => this.mayAdd(to));
    const removals = edits.removals.filter(({ from }) => this.mayChange(from));
    const updates = edits.updates.filter(({ from, to }) => this.mayChange(from) && this.mayAdd(to));
    const moves = edits.moves.filter(({ from, to }) => {
      const [leaves, arrives] = [this.mayChange(from), this.mayAdd(to)];
      if (leaves && !arrives) removals.push({ from });
      if (arrives && !leaves) additions.push({ to });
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
      ({ unit, changed, path }) =>
        changed.verdict && ['index', 'journal', 'scratch'].includes(roleIn(unit, path) ?? ''),
    );
  }

  private unitsOf(edit: Edit) {
    return ['from' in edit && edit.from, 'to' in edit && edit.to].flatMap((entry) => {
      const found = entry && this.unitOf.get(entry);
      return found ? { ...found, path: entry.path } : [];
    });
  }

  private mayAdd(entry: Entry): boolean {
    const { unit, changed } = this.unitOf.get(entry) ?? {};
    const role = unit && roleIn(unit, entry.path);
    if (role === 'lock' && changed?.verdict) return false;
    return changed?.verdict === 'objects' ? role === 'object' : changed?.verdict !== 'skip';
  }

  /** An object goes only together with its whole repository. */
  private mayChange(entry: Entry): boolean {
    const { unit, changed } = this.unitOf.get(entry) ?? {};
    if (!unit || !changed) return true;
    if (roleIn(unit, entry.path) === 'object' && this.trees.theirs.resolve(changed.paths.theirs))
      return false;
    return (changed.verdict ?? 'take') === 'take';
  }

  private async collect({ removals, additions, moves, updates }: Edits): Promise<void> {
    const { base, theirs } = this.trees;
    const units = [base, theirs].map((tree) => new Units(this.options.source, tree));
    const keys = new Map<Unit, Path>();
    const note = (entry: Entry, isTheirs: boolean, isMove: boolean): void => {
      const unit = units[Number(isTheirs)].of(entry);
      // A folder that is moved stays whole, whatever has happened inside it.
      if (!unit || (isMove && unit.path === entry.path && isDirectory(entry.inode))) return;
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
  private async judge(changed: ChangedUnit): Promise<void> {
    const { draft, locator } = this;
    const { includes = () => true, mayHaveChanged, staying } = this.options;
    const { kind, paths, entries } = changed;
    const top = entryAt(this.trees.base, paths.base);
    const located = top && locator.entry(top);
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
    if ((isOursChanged || kind.roles.length > 0) && !(await this.differs(changed, 'base', 'theirs', false)))
      changed.verdict = 'objects';
    else if (!isOursChanged) changed.verdict = 'take';
    else changed.verdict = 'skip';
    if (changed.verdict === 'objects' && !changed.ours) changed.verdict = 'skip';
    else if (changed.verdict === 'skip' && (await this.differs(changed, 'theirs', 'ours')))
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
      if (role === 'scratch' || (role === 'object' && (!withObjects || !x))) continue;
      if (role === 'lock' && !y) continue;
      if (role === 'journal' && !x?.content && !y?.content) continue;
      if (x && y && isDirectory(x) && isDirectory(y)) {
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
