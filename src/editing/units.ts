/**
 * Units: sets of files that only make sense together, such as a database and its journal. A restore, an undo or a merge takes a
 * unit whole from one side. This file has the kinds of unit.
 */
import { posix } from 'node:path';
import type { Binary } from '../encoding/bytes.js';
import { rankOf } from '../flexlist/node.js';
import { type Inode, isDirectory, isFile, ROOT } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { unlessDamaged } from '../util/errors.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { isDatabase, SQLITE_JOURNALS } from '../volume/sqlite-files.js';
import { InodeReader, joinPath, parentPath, type Path, splitPath, type Tree } from '../volume/tree.js';
import { type Entry } from './edits.js';

/**
 * What is special about a file in a unit.
 *
 * - `object`: it is never removed, and bringing one back is always safe.
 * - `index`: a Git index, which `git status` rewrites without changing what it lists.
 * - `lock`: it shows that a program is at work. One that came back without its program would stop all others.
 * - `journal`: an empty one is the same as none.
 * - `scratch`: its program makes it anew, so it never counts as a change.
 * - `settings`: a user may name it alone.
 * - `own`: people write it, and nothing else in the unit depends on it. So it is merged as any other file.
 */
export type Role = 'object' | 'index' | 'lock' | 'journal' | 'scratch' | 'settings' | 'own';

export interface UnitKind {
  readonly name: 'SQLite database' | 'PostgreSQL folder' | 'Git repository' | 'ignored folder';
  /** The unit is the names that have its path and one of these endings, with all that lies under them. */
  readonly endings: readonly string[];
  /** Each pattern is matched against what follows the unit's path, such as `-wal` or `/refs/heads/main`. */
  readonly roles: readonly (readonly [RegExp, Role])[];
  /** True if a user who names one of its files gets the whole unit. */
  readonly isIndivisible?: boolean;
}

export const SQLITE: UnitKind = {
  name: 'SQLite database',
  endings: ['', ...SQLITE_JOURNALS, '-shm'],
  roles: [
    [/^-shm$/, 'scratch'],
    [/^-/, 'journal'],
  ],
  isIndivisible: true,
};

export const POSTGRES: UnitKind = {
  name: 'PostgreSQL folder',
  endings: [''],
  roles: [[/^\/[^/]+\.conf$/, 'settings']],
  isIndivisible: true,
};

export const REPOSITORY: UnitKind = {
  name: 'Git repository',
  endings: [''],
  roles: [
    [/\.lock$|^\/objects\/(.*\/)?\.?tmp[_-]/s, 'lock'],
    [/^\/(lfs\/)?objects(\/|$)/, 'object'],
    [/^\/(worktrees\/[^/]+\/)?index$/, 'index'],
    [/^\/(hooks(\/|$)|info\/(exclude|attributes)$)/, 'own'],
  ],
};

export const IGNORED_FOLDER: UnitKind = { name: 'ignored folder', endings: [''], roles: [] };

export interface Unit {
  readonly kind: UnitKind;
  /** The path of its top folder, or of a database's main file. */
  readonly path: Path;
  /** For the `.git` file of a linked worktree or a submodule: the folder of the repository that it leads to. */
  readonly linksTo?: Path;
}

export function isRepository({ names }: InodeReader, folder: Inode): boolean {
  return (
    folder.places[0].name === '.git' ||
    ['HEAD', 'objects', 'refs'].every((name) => names.findInFolder(folder, name))
  );
}

export function roleIn({ kind, path: top }: Unit, path: Path): Role | undefined {
  const rest = path.startsWith(top) ? path.slice(top.length) : '';
  return kind.roles.find(([pattern]) => pattern.test(rest))?.[1];
}

/** True if a user who names this path of a unit gets all of that. */
export function takesWhole(unit: Unit, path: Path): boolean {
  return unit.kind.isIndivisible === true && roleIn(unit, path) !== 'settings';
}

/** SQLite's smallest page. */
const PAGE_BYTES = 512;
const MAX_LINK_BYTES = 8192;

/** Finds the units of one tree. */
export class Units {
  private readonly folders = new Map<InodeNumber, Unit | undefined>([[ROOT, undefined]]);

  constructor(
    private readonly volume: ReadableVolume,
    private readonly tree: Tree,
  ) {}

  /** The unit that an entry belongs to, or is the top of. */
  of(entry: Entry): Unit | undefined {
    const { inode, place } = entry;
    if (isDirectory(inode)) return this.ofFolder(inode.number);
    return (
      this.ofFolder(place.parent) ?? (place.name === '.git' ? this.linkedBy(entry) : this.databaseOf(entry))
    );
  }

  /** The outermost unit counts. Only a repository is a unit of its own wherever it lies. */
  private ofFolder(number: InodeNumber): Unit | undefined {
    const { folders, tree } = this;
    const below: Inode[] = [];
    for (let at = number; !folders.has(at); at = below[below.length - 1].places[0].parent)
      below.push(tree.inode(at));
    for (const folder of below.reverse()) {
      const outer = folders.get(folder.places[0].parent);
      const kind = isRepository(tree, folder) ? REPOSITORY : outer ? undefined : this.kindOf(folder);
      folders.set(folder.number, kind ? { kind, path: tree.pathAt(folder.places[0]) } : outer);
    }
    return folders.get(number);
  }

  private kindOf(folder: Inode): UnitKind | undefined {
    const [place] = folder.places;
    const has = (...names: Binary[]) => names.every((name) => this.tree.names.findInFolder(folder, name));
    if (has('PG_VERSION', 'global')) return POSTGRES;
    return this.tree.isIgnored(folder.number, place) ? IGNORED_FOLDER : undefined;
  }

  /** An encrypted database does not start as others do, and is known only by its journal. */
  private databaseOf({ inode, place: { parent, name }, path }: Entry): Unit | undefined {
    const { tree, volume } = this;
    const end = SQLITE.endings.findLast((each) => name.endsWith(each)) as string;
    const main = name.slice(0, name.length - end.length);
    const file = end ? tree.at({ parent, name: main }) : inode;
    if (!file || !isFile(file) || rankOf(file.content) % PAGE_BYTES !== 0) return undefined;
    const hasJournal = SQLITE_JOURNALS.some((each) => tree.at({ parent, name: main + each }));
    return hasJournal || isDatabase(volume, file)
      ? { kind: SQLITE, path: path.slice(0, path.length - end.length) }
      : undefined;
  }

  /**
   * The repository that the `.git` file of a linked worktree or a submodule leads to. An absolute path starts with the folder on
   * which the drive was mounted, which is not known here, so this takes the longest end of it that the tree has.
   */
  private linkedBy({ inode, path }: Entry): Unit | undefined {
    const bytes = isFile(inode)
      ? unlessDamaged(() => this.volume.files.bytes(inode.content, 0, MAX_LINK_BYTES))
      : undefined;
    const target = /^gitdir: (.+)/.exec(bytes?.toString('latin1') ?? '')?.[1];
    if (!target) return undefined;
    const names = splitPath(
      posix.normalize(target.startsWith('/') ? target.slice(1) : joinPath(parentPath(path), target)),
    );
    for (let skipped = 0; skipped < names.length; skipped++) {
      const folder = this.tree.resolve(names.slice(skipped).join('/'));
      const unit = folder && isDirectory(folder) ? this.ofFolder(folder.number) : undefined;
      if (unit?.kind === REPOSITORY) return { ...unit, linksTo: names.slice(skipped).join('/') };
    }
    return undefined;
  }
}
