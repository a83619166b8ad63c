import { DamageError, UnableError } from '../../util/errors.js';
import { temporaryDatabase, type Database } from './connection.js';

/** "flxf", in the SQLite header. */
export const APPLICATION_ID = 0x666c7866;

/** Larger pages write big files faster, but every small commit rewrites a few whole pages. */
export const PAGE_SIZE = 8192;

export type Migration = (db: Database) => void;

/**
 * Step N migrates a store from format N to N + 1, and a new store runs every step. Never edit a released
 * step.
 *
 * The table `hints` is the deduplication index, `touches` is the path index, and `tags` holds block tags. The
 * column `places` holds the head's addresses.
 */
export const MIGRATIONS: readonly Migration[] = [
  (db) =>
    db.exec(`
      CREATE TABLE head (id INTEGER PRIMARY KEY CHECK (id = 1), body BLOB, places BLOB, signature BLOB);
      CREATE TABLE records (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
      CREATE TABLE blocks (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
      CREATE TABLE tags (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
      CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
      CREATE TABLE lineage (session BLOB PRIMARY KEY, last INTEGER NOT NULL) WITHOUT ROWID;
      CREATE TABLE hints (key INTEGER PRIMARY KEY, id INTEGER NOT NULL, offset INTEGER);
      CREATE TABLE touches (key INTEGER, version INTEGER, PRIMARY KEY (key, version)) WITHOUT ROWID;
    `),
];

export function refuseNewerFormat(path: string, format: number, migrations = MIGRATIONS): void {
  if (format > migrations.length) {
    throw new UnableError(
      `${path} has format ${format}, and this flexfs reads up to format ${migrations.length}; upgrade flexfs`,
    );
  }
}

export function formatOf(db: Database): number {
  return db.pragma('user_version', { simple: true }) as number;
}

function definitionsOf(db: Database): { name: string; sql: string }[] {
  return db
    .prepare<[], { name: string; sql: string }>(
      "SELECT name, sql FROM sqlite_schema WHERE name NOT GLOB 'sqlite_*' OR type = 'trigger'",
    )
    .all();
}

let ownDefinitions: Set<string> | undefined;

/**
 * Refuses a store whose schema has definitions that flexfs did not make. A foreign trigger or constraint
 * could silently drop writes.
 */
export function refuseForeignSchema(db: Database): void {
  if (!ownDefinitions) {
    const model = temporaryDatabase();
    migrate(model);
    ownDefinitions = new Set(definitionsOf(model).map(({ sql }) => sql));
    model.close();
  }
  const foreign = definitionsOf(db).find(({ sql }) => !ownDefinitions?.has(sql));
  if (foreign) {
    throw new DamageError(
      `something else has added or changed '${foreign.name}' in the schema of ${db.name}; undo that with sqlite3, or mount it --read-only`,
    );
  }
}

/** Brings a store to the newest format, in one transaction. */
export function migrate(db: Database, migrations = MIGRATIONS): void {
  const format = formatOf(db);
  refuseNewerFormat(db.name, format, migrations);
  if (format === migrations.length) return;
  db.transaction(() => {
    for (const step of migrations.slice(format)) step(db);
    db.pragma(`user_version = ${migrations.length}`);
  }).immediate();
}
