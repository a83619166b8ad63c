/**
 * An approximate LRU cache made of two maps. When the young map has used half the budget, it replaces the old one,
 * whose entries are dropped. A hit usually costs one map lookup, which is about a third of its cost in lru-cache.
 */
export class BoundedCache<Key, Value> {
  private young = new Map<Key, Value>();
  private old = new Map<Key, Value>();
  private spent = 0;

  constructor(
    private readonly budget: number,
    private readonly costOf: (value: Value) => number = () => 1,
  ) {}

  get(key: Key): Value | undefined {
    let value = this.young.get(key);
    if (value === undefined && (value = this.old.get(key)) !== undefined) this.set(key, value);
    return value;
  }

  set(key: Key, value: Value): void {
    if (2 * this.spent > this.budget) {
      this.old = this.young;
      this.young = new Map();
      this.spent = 0;
    }
    this.young.set(key, value);
    this.spent += this.costOf(value);
  }

  delete(key: Key): void {
    this.young.delete(key);
    this.old.delete(key);
  }

  clear(): void {
    this.young.clear();
    this.old.clear();
    this.spent = 0;
  }
}
