/** Checks SQLite's own structure, such as its B-trees. A fault there could corrupt later writes, even if every version is readable. */
import { messageOf } from '../../util/errors.js';
import { explain, isDamage, type Database } from './connection.js';
import { schemaFaultOf } from './schema.js';

function faultFrom(check: () => string | undefined): string | undefined {
  try {
    return check();
  } catch (error) {
    if (isDamage(error)) return messageOf(error);
    throw explain(error);
  }
}

/** The first fault in one table, which is read in full. For `sqlite_schema`, the list of free pages is checked too. */
export function faultIn(db: Database, table?: string): string | undefined {
  return faultFrom(() => {
    // The quick check would miss rows that are out of order in a table without row ids.
    const answer = db.pragma(`integrity_check(${table ?? 1})`, { simple: true }) as string;
    return answer === 'ok' ? undefined : answer.replace(/^\*.*\n/, '').split('\n')[0];
  });
}

function faultAtEndOf(db: Database, table: string): string | undefined {
  const rows = db
    .prepare<[], [number, string]>(`SELECT id, typeof(data) FROM ${table} ORDER BY id DESC LIMIT 8`)
    .raw()
    .all();
  const isSound = rows.every(([id, type], index) => type === 'blob' && id > (rows.at(index + 1)?.[0] ?? 0));
  return isSound ? undefined : `the newest rows of the table '${table}' are malformed`;
}

/** The first fault in the pages that every save writes to. This reads only a few pages. */
export function faultInWayOfSaves(db: Database): string | undefined {
  return faultFrom(
    () =>
      schemaFaultOf(db) ??
      faultIn(db, 'sqlite_schema') ??
      faultIn(db, 'head') ??
      faultAtEndOf(db, 'records') ??
      faultAtEndOf(db, 'blocks'),
  );
}

/** The first fault anywhere. This reads the whole file. */
export function structuralFaultOf(db: Database): string | undefined {
  return faultInWayOfSaves(db) ?? faultIn(db);
}
