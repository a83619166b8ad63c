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
import { baseName, parentPath, type Path, type Tree } from '../tree.js';
import { MAX_RULE_FILE_BYTES, RULE_FILE, TOO_LARGE, parseRuleFile, type RuleFile } from './patterns.js';
import { RuleScope } from './scope.js';

const UNREADABLE: RuleFile = { fault: 'cannot be read' };

/** The folders and rule files of some tree. */
export interface Folders {
  placeOf(folder: InodeNumber): Place;
  ruleFileIn(folder: InodeNumber): Inode | undefined;
}

/** Caches parsed rule files, and the scopes of one state of a volume. */
export class IgnoreRules {
  private readonly parsed = new BoundedCache<Hash, RuleFile>(256);
  private readonly scopes = new BoundedCache<InodeNumber, RuleScope>(65_536);
  private trees: readonly List[] = [];

  constructor(private readonly files: FileLists) {}

  /** The rules of a file. As in Git, a symlink has none. Damage, or a remote that does not answer, must not stop a save. */
  read(find: () => Inode | undefined): RuleFile | undefined {
    try {
      const inode = find();
      const content = inode && isFile(inode) ? inode.content : undefined;
      if (!content) return undefined;
      if (content.rank > MAX_RULE_FILE_BYTES) return TOO_LARGE;
      const hash = seal(content, sha256);
      const rules = this.parsed.get(hash) ?? parseRuleFile(this.files.bytes(content, 0, content.rank));
      this.parsed.set(hash, rules);
      return rules;
    } catch (error) {
      if (error instanceof DamageError || error instanceof UnreachableError) return UNREADABLE;
      throw error;
    }
  }

  scopeOf(folder: InodeNumber, folders: Folders): RuleScope {
    const { scopes } = this;
    const rulesIn = (number: InodeNumber) => this.read(() => folders.ruleFileIn(number));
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
    const rulesIn = (folder?: Inode) => this.rules.read(() => folder && tree.child(folder, RULE_FILE));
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
