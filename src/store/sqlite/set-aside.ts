/** Replaces the small tables that every save writes to, if they are damaged. The store stays usable without their rows. */
import type { Database } from './connection.js';
import { SET_ASIDE, ownDefinitions } from './schema.js';
import { faultIn } from './structure.js';

const REPLACEABLE = ['counters', 'lineage'] as const;
export type Replaceable = (typeof REPLACEABLE)[number];

export function damagedTables(db: Database): Replaceable[] {
  return REPLACEABLE.filter((table) => faultIn(db, table));
}

/** Renames a table, and creates an empty one in its place. Dropping it would write to its damaged pages. Call inside a transaction. */
export function setAside(db: Database, table: Replaceable): void {
  db.exec(`ALTER TABLE ${table} RENAME TO ${SET_ASIDE}${table}_${Date.now()}`);
  db.exec(ownDefinitions().get(table) as string);
}

export function hasSetAside(db: Database): boolean {
  return db.prepare('SELECT 1 FROM sqlite_schema WHERE name GLOB ?').get(`${SET_ASIDE}*`) !== undefined;
}
