import type { Binary } from '../../encoding/bytes.js';
import { originalOf } from '../conflict-names.js';
import { RULE_FILE, type Patterns, type RuleFile } from './patterns.js';

/** The patterns of one rule file, and the path from its folder to the folder of a scope. */
interface Layer {
  readonly patterns: Patterns;
  readonly prefix: Binary;
}

/** The rules that hold in one folder. As in Git, a deeper rule file overrides a higher one, and all in an ignored folder is ignored. */
export class RuleScope {
  static readonly EMPTY = new RuleScope([], false, false);
  private static readonly IGNORED = new RuleScope([], true, false);

  private constructor(
    /** The deepest rule file comes first. */
    private readonly layers: readonly Layer[],
    readonly isIgnored: boolean,
    /** True if a rule file that holds here cannot be used. What is ignored then stays so. */
    readonly isUncertain: boolean,
  ) {}

  get isEmpty(): boolean {
    return this.layers.length === 0 && !this.isIgnored;
  }

  /**
   * No pattern ignores a rule file, so that a version always has the rules that go with it. A conflict copy is ignored if its
   * original is, so that a merge puts no secret into history.
   */
  ignores(name: Binary, isFolder: boolean): boolean {
    if (name === RULE_FILE && !isFolder) return this.isIgnored;
    const original = this.layers.length > 0 ? originalOf(name) : undefined;
    if (original !== undefined && this.ignores(original, isFolder)) return true;
    for (const { patterns, prefix } of this.layers) {
      const verdict = patterns.test(prefix + name, isFolder);
      if (verdict !== undefined) return verdict;
    }
    return this.isIgnored;
  }

  /** The scope of a folder in this one. `rulesOf` finds its rule file, and is not called for an ignored folder. */
  enter(name: Binary, rulesOf: () => RuleFile | undefined): RuleScope {
    if (this.ignores(name, true)) return RuleScope.IGNORED;
    name = originalOf(name) ?? name;
    const layers = this.layers.map(({ patterns, prefix }) => ({
      patterns: patterns.test(prefix + name, true) ? patterns.without(prefix + name) : patterns,
      prefix: `${prefix}${name}/`,
    }));
    return (layers.length > 0 ? new RuleScope(layers, false, this.isUncertain) : this).with(rulesOf());
  }

  with(rules: RuleFile | undefined): RuleScope {
    if (!rules) return this;
    const own = rules.patterns ? [{ patterns: rules.patterns, prefix: '' }] : [];
    return new RuleScope([...own, ...this.layers], false, this.isUncertain || !rules.patterns);
  }
}
