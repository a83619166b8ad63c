/** Reads SQLite's pointer map, which records the type of each page. A map page has five bytes for each page before the next map page. */
import { PAGE_SIZE } from '../sqlite/schema.js';

const ENTRIES = Math.floor(PAGE_SIZE / 5);

/** SQLite never uses the page at 1 GiB. */
const LOCK_PAGE = 2 ** 30 / PAGE_SIZE + 1;

export const PageType = { root: 1, free: 2, firstOverflow: 3, laterOverflow: 4, tree: 5 } as const;

/** Yields the pages from `first` to `last` with their types, and leaves out those of the map. `read` must return a copy. */
export function* typesOfPages(
  read: (page: number) => Buffer,
  first: number,
  last: number,
): Generator<{ page: number; type: number }> {
  first = Math.max(2, first);
  for (let start = first - ((first - 2) % (ENTRIES + 1)); start <= last; start += ENTRIES + 1) {
    const at = start === LOCK_PAGE ? start + 1 : start;
    const map = read(at);
    for (let page = Math.max(first, at + 1); page <= Math.min(last, start + ENTRIES); page++)
      if (page !== LOCK_PAGE) yield { page, type: map[5 * (page - at - 1)] };
  }
}
