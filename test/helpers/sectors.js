// What each page of a sound store holds, according to SQLite's own dbstat, and ways to damage one.
import * as fs from 'node:fs';
import Sqlite from 'better-sqlite3';

export const PAGE = 8192;
export const SECTOR = 4096;

export function withDatabase(path, use) {
  const db = new Sqlite(path);
  try {
    return use(db);
  } finally {
    db.close();
  }
}

function idsByPage(db, table, pages) {
  const ids = db.prepare(`SELECT id FROM ${table} ORDER BY id`).pluck().all();
  const leaves = new Map();
  let next = 0;
  for (const { path, ncell } of pages.filter(({ pagetype }) => pagetype === 'leaf'))
    leaves.set(path, ids.slice(next, (next += ncell)));
  return ({ path, pagetype }) => {
    const [, leaf, cell] = /^(.*\/)(\w+)\+/.exec(path) ?? [];
    return pagetype === 'overflow' ? [leaves.get(leaf)[parseInt(cell, 16)]] : (leaves.get(path) ?? []);
  };
}

/** For each page, from the first: its `kind`, and the ids of the `blocks` whose rows lie in it. */
export function pagesOf(path) {
  return withDatabase(path, (db) => {
    const stats = db.prepare('SELECT * FROM dbstat ORDER BY name, path').all();
    const pages = Array.from({ length: fs.statSync(path).size / PAGE }, (_, index) => ({
      number: index + 1,
      kind: index % 1639 === 1 ? 'pointer map' : 'free',
      blocks: [],
    }));
    for (const [table, own] of Object.entries(groupedBy(stats, ({ name }) => name))) {
      const blocksIn = table === 'blocks' ? idsByPage(db, table, own) : () => [];
      const newest = own.findLast(({ pagetype }) => pagetype === 'leaf');
      for (const page of own) {
        const role = page.path === '/' ? 'root' : page === newest ? 'newest leaf' : page.pagetype;
        Object.assign(pages[page.pageno - 1], { kind: `${table} ${role}`, blocks: blocksIn(page) });
      }
    }
    return pages;
  });
}

export function groupedBy(items, keyOf) {
  const groups = {};
  for (const item of items) (groups[keyOf(item)] ??= []).push(item);
  return groups;
}

export function overwrite(path, position, bytes) {
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, bytes, 0, bytes.length, position);
  fs.closeSync(fd);
}

export function zeroSector(path, sector) {
  overwrite(path, sector * SECTOR, Buffer.alloc(SECTOR));
}

/** Zeroes a whole page of this kind: the first, or the one at `index` among them. Returns the page. */
export function zeroPage(path, kind, index = 0) {
  const page = pagesOf(path)
    .filter((each) => each.kind === kind)
    .at(index);
  overwrite(path, (page.number - 1) * PAGE, Buffer.alloc(PAGE));
  return page;
}

export function flipByte(path, position, mask) {
  overwrite(path, position, Buffer.of(fs.readFileSync(path)[position] ^ mask));
}

/** The rows of a table, by id. */
export function rowsOf(path, table) {
  return withDatabase(path, (db) => new Map(db.prepare(`SELECT id, data FROM ${table}`).raw().all()));
}
