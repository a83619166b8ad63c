const PAGE_IDS = 2 ** 12;

/** A set of ids that mostly lie together, at a byte for each. */
export class IdSet {
  private readonly pages = new Map<number, Uint8Array>();

  has(id: number): boolean {
    return (this.pages.get(Math.floor(id / PAGE_IDS))?.[id % PAGE_IDS] ?? 0) !== 0;
  }

  /** False if it was there already. With a hash, an id that comes with another one nearly always counts as new. */
  add(id: number, hash = ''): boolean {
    const [number, mark] = [Math.floor(id / PAGE_IDS), hash.charCodeAt(0) || 1];
    let page = this.pages.get(number);
    if (!page) this.pages.set(number, (page = new Uint8Array(PAGE_IDS)));
    const isNew = page[id % PAGE_IDS] !== mark;
    page[id % PAGE_IDS] = mark;
    return isNew;
  }

  clear(): void {
    this.pages.clear();
  }
}
