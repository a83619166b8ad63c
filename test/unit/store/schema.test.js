import Sqlite from 'better-sqlite3';
import t from 'tap';
import { MIGRATIONS, formatOf, migrate } from '../../../dist/store/sqlite/schema.js';

function currentStore() {
  const db = new Sqlite(':memory:');
  migrate(db);
  db.exec("INSERT INTO blocks (id, data) VALUES (1, x'01')");
  return db;
}

t.test('a store takes only the steps that it lacks, and keeps its data', async (t) => {
  const db = currentStore();
  const later = [...MIGRATIONS, (db) => db.exec('ALTER TABLE blocks ADD COLUMN extra DEFAULT 7')];
  migrate(db, later);
  migrate(db, later);
  t.equal(formatOf(db), MIGRATIONS.length + 1);
  t.same(db.prepare('SELECT id, extra FROM blocks').all(), [{ id: 1, extra: 7 }]);
  t.throws(() => migrate(db), /upgrade flexfs/);
});

t.test('a migration that fails leaves the store as it was', async (t) => {
  const db = currentStore();
  const steps = [...MIGRATIONS, (db) => db.exec('DELETE FROM blocks'), (db) => db.exec('nonsense')];
  t.throws(() => migrate(db, steps), /syntax/);
  t.equal(formatOf(db), MIGRATIONS.length);
  t.equal(db.prepare('SELECT count(*) FROM blocks').pluck().get(), 1);
});
