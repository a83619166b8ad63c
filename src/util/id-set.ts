const PAGE_IDS = 2 ** 12;

/**
 * A compact map from ids to numbers, kept in pages of typed arrays, for ids that are mostly consecutive. An
 * id that was never set maps to 0.
 */
export class IdMap {
  private readonly pages = new Map<number, Uint8Array | Uint32Array>();

  constructor(private readonly Page: Uint8ArrayConstructor | Uint32ArrayConstructor) {}

  get(id: number): number {
    return this.pages.get(Math.floor(id / PAGE_IDS))?.[id % PAGE_IDS] ?? 0;
  }

  /** Returns false if the id already had this value. */
  set(id: number, value: number): boolean {
    const number = Math.floor(id / PAGE_IDS);
    let page = this.pages.get(number);
    if (!page) this.pages.set(number, (page = new this.Page(PAGE_IDS)));
    const isNew = page[id % PAGE_IDS] !== value;
    page[id % PAGE_IDS] = value;
    return isNew;
  }

  clear(): void {
    this.pages.clear();
  }
}

/** A set of ids that takes one byte for each. */
export class IdSet {
  private readonly pages = new IdMap(Uint8Array);

  has(id: number): boolean {
    return this.pages.get(id) !== 0;
  }

  /** Returns false if the id was already in the set. */
  add(id: number): boolean {
    return this.pages.set(id, 1);
  }

  clear(): void {
    this.pages.clear();
  }
}
