/** Finds the rule files of a tree, and the scope of each folder. */
import type { FileLists } from '../../blocks/file-lists.js';
import type { Binary, Hash } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { seal } from '../../flexlist/codec.js';
import { sameList, type List } from '../../flexlist/node.js';
import { ROOT, isFile, type Inode, type Place } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { DamageError, UnreachableError } from '../../util/errors.js';
import { originalOf } from '../conflict-names.js';
import { baseName, parentPath, splitPath, type Path, type Tree } from '../tree.js';
import {
  INCLUDED_FILE,
  MAX_RULE_FILE_BYTES,
  RULE_FILE,
  TOO_LARGE,
  isInclude,
  parseLines,
  ruleFileOf,
  type RuleFile,
  type RuleLines,
} from './patterns.js';
import { RuleScope } from './scope.js';

const UNREADABLE: RuleFile = { fault: 'cannot be read' };

/** The folders and rule files of some tree. */
export interface Folders {
  placeOf(folder: InodeNumber): Place;
  fileAt(place: Place): Inode | undefined;
}

/** Caches parsed rule files, and the scopes of one state of a volume. */
export class IgnoreRules {
  /** True once a rule file with a `(?local)` pattern has been read. Until then, no save need look for such files. */
  hasSeenLocal = false;
  private readonly lines = new BoundedCache<Hash, RuleLines>(256);
  private readonly parsed = new BoundedCache<Hash, RuleFile>(256);
  private readonly scopes = new BoundedCache<InodeNumber, RuleScope>(65_536);
  private trees: readonly List[] = [];

  constructor(private readonly files: FileLists) {}

  /**
   * The rules of a folder, whose files `find` gives by name. As in Git, a symlink has none. Damage, or a remote that does not
   * answer, must not stop a save.
   */
  read(find: (name: Binary) => Inode | undefined): RuleFile | undefined {
    try {
      const own = this.linesOf(find(RULE_FILE));
      if (!own) return undefined;
      const included = own.found.lines?.some(isInclude) ? this.linesOf(find(INCLUDED_FILE)) : undefined;
      const key = own.hash + (included?.hash ?? '');
      const rules = this.parsed.get(key) ?? ruleFileOf(own.found, included?.found);
      this.parsed.set(key, rules);
      this.hasSeenLocal ||= rules.local !== undefined;
      return rules;
    } catch (error) {
      if (error instanceof DamageError || error instanceof UnreachableError) return UNREADABLE;
      throw error;
    }
  }

  scopeOf(folder: InodeNumber, folders: Folders): RuleScope {
    const { scopes } = this;
    const rulesIn = (number: InodeNumber) => this.read((name) => folders.fileAt({ parent: number, name }));
    const below: { number: InodeNumber; name: Binary }[] = [];
    let scope: RuleScope | undefined;
    while (!(scope = scopes.get(folder)) && folder !== ROOT) {
      const { parent, name } = folders.placeOf(folder);
      below.push({ number: folder, name });
      folder = parent;
    }
    const remember = (number: InodeNumber, found: RuleScope) => (
      found.isUncertain || scopes.set(number, found),
      found
    );
    scope ??= remember(ROOT, RuleScope.EMPTY.with(rulesIn(ROOT)));
    for (const { number, name } of below.reverse())
      scope = remember(
        number,
        scope.enter(name, () => rulesIn(number)),
      );
    return scope;
  }

  /** Call when a folder has moved or a rule file has changed. */
  forgetScopes(): void {
    this.scopes.clear();
  }

  /** Starts an edit of these trees. The cached scopes stay only if the last edit has ended with them. */
  begin(trees: readonly List[]): void {
    if (this.trees.length === 0 || trees.some((tree, index) => !sameList(tree, this.trees[index])))
      this.forgetScopes();
    this.trees = [];
  }

  end(trees: readonly List[]): void {
    this.trees = trees;
  }

  private linesOf(inode: Inode | undefined): { hash: Hash; found: RuleLines } | undefined {
    const content = inode && isFile(inode) ? inode.content : undefined;
    if (!content) return undefined;
    const hash = seal(content, sha256);
    if (content.rank > MAX_RULE_FILE_BYTES) return { hash, found: TOO_LARGE };
    const found = this.lines.get(hash) ?? parseLines(this.files.bytes(content, 0, content.rank));
    this.lines.set(hash, found);
    return { hash, found };
  }
}

/** Tells whether the rules of a tree ignore a path, which need not be in that tree. */
export class PathRules {
  private readonly scopes = new BoundedCache<Path, { scope: RuleScope; folder?: Inode }>(65_536);

  constructor(
    private readonly rules: IgnoreRules,
    private readonly tree: Tree,
  ) {}

  ignores(path: Path, isFolder: boolean): boolean {
    return this.scopeOf(parentPath(path)).ignores(baseName(path), isFolder);
  }

  private scopeOf(path: Path): RuleScope {
    const { scopes, tree } = this;
    const rulesIn = (folder?: Inode) => this.rules.read((name) => tree.child(folder, name));
    const below: Path[] = [];
    for (; path !== '' && !scopes.get(path); path = parentPath(path)) below.push(path);
    let known = scopes.get(path);
    if (!known) {
      const folder = tree.inode(ROOT);
      scopes.set('', (known = { folder, scope: RuleScope.EMPTY.with(rulesIn(folder)) }));
    }
    for (const each of below.reverse()) {
      const folder: Inode | undefined = known.folder && tree.child(known.folder, baseName(each));
      scopes.set(each, (known = { folder, scope: known.scope.enter(baseName(each), () => rulesIn(folder)) }));
    }
    return known.scope;
  }
}

/** Tells whether the rules of a tree keep an ignored path on this machine. */
export class LocalRules {
  private readonly folders = new BoundedCache<Path, { inode?: Inode; rules?: RuleFile }>(65_536);

  constructor(
    private readonly rules: IgnoreRules,
    private readonly tree: Tree,
  ) {}

  /** Undefined if a rule file above the path cannot be used, and no other decides. */
  covers(path: Path, isFolder: boolean): boolean | undefined {
    const names = splitPath(path);
    const originals = names.map((name) => originalOf(name) ?? name);
    let verdict: false | undefined = false;
    for (let depth = 0, above: Inode | undefined; depth < names.length; depth++) {
      const key = names.slice(0, depth).join('/');
      let folder = this.folders.get(key);
      if (!folder) {
        const inode = depth === 0 ? this.tree.inode(ROOT) : this.tree.child(above, names[depth - 1]);
        this.folders.set(
          key,
          (folder = { inode, rules: this.rules.read((name) => this.tree.child(inode, name)) }),
        );
      }
      if (!(above = folder.inode)) break;
      if (folder.rules?.local?.test(originals.slice(depth).join('/'), isFolder)) return true;
      if (folder.rules && !folder.rules.patterns) verdict = undefined;
    }
    return verdict;
  }
}
