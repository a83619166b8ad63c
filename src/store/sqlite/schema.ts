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
 * The table `hints` is the deduplication index, `touches` is the path index, `changes` is the change index, and `tags`
 * holds block tags. The column `places` holds the head's addresses. The page scanner relies on the order in which the tables are created.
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
  (db) =>
    db.exec(`
      CREATE TABLE copies (last INTEGER PRIMARY KEY, data BLOB NOT NULL);
      CREATE TABLE changes (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
    `),
  // Format 3 has the same tables. Its number keeps earlier releases away, which would take its heads and versions for damaged.
  () => {},
];

export function refuseNewerFormat(path: string, format: number, migrations = MIGRATIONS): void {
  if (format > migrations.length) {
    throw new UnableError(
      `${path} has format ${format}, and this flexfs reads up to format ${migrations.length}; upgrade flexfs, or if no newer one has opened it, run flexfs repair`,
    );
  }
}

export function formatOf(db: Database): number {
  return db.pragma('user_version', { simple: true }) as number;
}

/** A table that was damaged is renamed to start with this, and stays until the store is repaired. */
export const SET_ASIDE = 'damaged_';

function definitionsOf(db: Database): Map<string, string> {
  const own = `type = 'table' AND name GLOB '${SET_ASIDE}*' OR type != 'trigger' AND name GLOB 'sqlite_*'`;
  return new Map(
    db.prepare<[], [string, string]>(`SELECT name, sql FROM sqlite_schema WHERE NOT (${own})`).raw().all(),
  );
}

const models = new Map<number, Map<string, string>>();

/** The SQL of each table of a format, by name. */
export function ownDefinitions(format = MIGRATIONS.length): ReadonlyMap<string, string> {
  let definitions = models.get(format);
  if (!definitions) {
    const model = temporaryDatabase();
    migrate(model, MIGRATIONS.slice(0, format));
    models.set(format, (definitions = definitionsOf(model)));
    model.close();
  }
  return definitions;
}

/** Says what is wrong, if the schema lacks a table of its format, or has one of a later format. */
export function schemaFaultOf(db: Database): string | undefined {
  const [definitions, wanted] = [definitionsOf(db), ownDefinitions(Math.max(1, formatOf(db)))];
  const name = [...ownDefinitions().keys()].find((each) => definitions.get(each) !== wanted.get(each));
  return formatOf(db) < 1
    ? 'its format number is wrong'
    : name && `the definition of the table '${name}' is wrong`;
}

export class ForeignSchemaError extends DamageError {}

/**
 * Refuses a store whose schema has definitions that flexfs did not make. A foreign trigger or constraint
 * could silently drop writes.
 */
export function refuseForeignSchema(db: Database): void {
  const foreign = [...definitionsOf(db).keys()].find((name) => !ownDefinitions().has(name));
  if (foreign) {
    throw new ForeignSchemaError(
      `something else has added or changed '${foreign}' in the schema of ${db.name}; undo that with sqlite3, or mount it --read-only`,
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
