// What SQLite does when its file is renamed, linked, deleted, shared or cannot be synced.
import { existsSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Drive, NEEDS_ROOT, until } from '../../helpers/drive.js';
import { mountWithSpy, readJournal } from '../../helpers/lossy-disk.js';

/** Starts another SQLite on the store, in a transaction that lasts until its input ends or `seconds` pass. */
function otherClient(drive, sql, seconds = 60) {
  const program = `
import select, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
for each in "${sql}".split(";"): db.execute(each).fetchall()
print(); select.select([0], [], [], ${seconds})`;
  return drive.background(`python3 -uc '${program}' "$STORE"`, drive.home);
}
const READING = 'BEGIN; SELECT * FROM head';

/** The offsets whose writes a failed sync dropped, and those of them that were not written and synced again. */
function lossesIn(records) {
  const [unsynced, dropped, missing] = [new Set(), new Set(), new Set()];
  for (const { kind, number } of records) {
    if (kind === 'write') unsynced.add(number);
    if (kind !== 'lost' && kind !== 'synced') continue;
    for (const offset of unsynced) {
      if (kind === 'synced') missing.delete(offset);
      else for (const each of [dropped, missing]) each.add(offset);
    }
    unsynced.clear();
  }
  return { dropped, missing };
}

t.test('pages that a failed sync of the store may have dropped are copied again', async (t) => {
  const drive = Drive.for(t).mount().unmount();
  const journal = mountWithSpy(drive);
  const log = drive.json('status', drive.store).log;
  writeFileSync(`${journal}.fail-store-sync`, '');
  // The reader stops checkpoints halfway, where SQLite counts pages as copied and does not sync them.
  drive.sh('head -c 2M /dev/urandom >~/data; cp ~/data first');
  const reader = await otherClient(drive, READING);
  drive.sh('head -c 12M /dev/urandom >second; sync second');
  await drive.stop(reader);
  drive.sh('head -c 12M /dev/urandom >third; sync third');
  await until('a checkpoint has failed', () => /checkpoint failed/.test(readFileSync(log, 'utf8')));
  rmSync(`${journal}.fail-store-sync`);
  drive.unmount();
  const { dropped, missing } = lossesIn(readJournal(journal).filter(({ file }) => file === drive.store));
  t.ok(dropped.size > 1000);
  t.equal(missing.size, 0);
  t.equal(drive.mount().sh('cmp ~/data first; flexfs verify >/dev/null; ls'), 'first\nsecond\nthird\n');
});

t.test('a store with two names takes no writer, and can still be read', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo one >f');
  drive.unmount().sh(`
    ln store.db link.db
    for name in store.db link.db; do fails 'has another hard link' flexfs mount $name mount; done
    is one $(flexfs cat -C link.db f); rm link.db`);
  t.equal(drive.mount().sh('cat f'), 'one\n');
});

for (const [what, move, to] of [
  ['store', 'mv ~/disk/a.db ~/disk/b.db', 'disk/b.db'],
  ['folder', 'mv ~/disk ~/moved', 'moved/a.db'],
]) {
  t.test(`a ${what} that is renamed while mounted keeps every save`, async (t) => {
    const drive = Drive.for(t);
    drive.store = join(drive.home, 'disk/a.db');
    drive.mount().sh(`echo one >f; ${move}; head -c 40M /dev/urandom >~/data; cp ~/data g; sync g`);
    drive.unmount().store = join(drive.home, to);
    t.equal(drive.mount().sh('cmp ~/data g; cat f'), 'one\n');
  });
}

t.test('a store that is moved without its WAL or its intent log says where its saves are', async (t) => {
  const drive = Drive.for(t).mount();
  const { pid } = drive.json('status', drive.dir);
  drive.sh('echo one >f; flexfs audit');
  const locker = await otherClient(drive, 'BEGIN IMMEDIATE');
  drive.sh('echo two >g');
  await drive.signal('SIGKILL', pid);
  await drive.stop(locker);
  drive.sh(
    `
    fusermount3 -u mount
    mv store.db new.db; fails "moved without $STORE-wal" flexfs mount new.db mount
    mv store.db-wal new.db-wal; fails "moved without $STORE-intents" flexfs mount new.db mount
    mv store.db-intents new.db-intents`,
    drive.home,
  );
  drive.store = join(drive.home, 'new.db');
  t.equal(drive.mount().sh('cat f g'), 'one\ntwo\n');
});

for (const file of ['store.db', 'store.db-wal']) {
  t.test(`with ${file} deleted, fsync and unmount fail, and the files can be copied out`, async (t) => {
    const drive = Drive.for(t).mount();
    drive.sh(`echo one >f; rm ~/${file}; echo two >g; fails 'Input/output error' sync g`);
    t.match(drive.run('unmount', drive.dir), {
      status: 3,
      stderr: `${file} was deleted or replaced while in use`,
    });
    t.equal(drive.sh('cat f g'), 'one\ntwo\n');
    drive.run('unmount', drive.dir, '--force');
    t.notOk(drive.isMounted);
  });
}

t.test('beside a reader, unmount leaves the store whole or says that it could not', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo one >f; flexfs audit');
  const reader = await otherClient(drive, 'SELECT * FROM head');
  t.match(drive.run('unmount', drive.dir), { status: 0, stderr: /^$/ });
  t.equal(drive.sh('cp store.db copy.db; flexfs cat -C copy.db f'), 'one\n');
  await drive.stop(reader);
  await otherClient(drive.mount(), READING);
  drive.sh('echo two >f');
  t.match(drive.run('unmount', drive.dir), { status: 0, stderr: /newest saves are in \S+store.db-wal/ });
  t.equal(drive.mount().sh('cat f'), 'two\n');
});

t.test('a save waits for a lock that another connection holds for a moment', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo one >f; flexfs audit');
  await otherClient(drive, 'BEGIN IMMEDIATE', 1);
  // Data of this size is looked up for deduplication, so the save begins by reading.
  drive.sh('head -c 50K /dev/urandom >~/data; dd if=~/data of=g bs=1M; cmp ~/data .versions/latest/g');
  t.notMatch(drive.log, /locked/);
});

t.test('a store whose schema was edited takes no writer', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo one >f');
  drive.unmount().sh(`
    sqlite3 store.db 'ANALYZE; CREATE TRIGGER quiet BEFORE INSERT ON blocks BEGIN SELECT raise(IGNORE); END'
    fails "added or changed 'quiet'" flexfs mount store.db mount
    is one $(flexfs cat -C store.db f); sqlite3 store.db 'DROP TRIGGER quiet'`);
  t.equal(drive.mount().sh('cat f'), 'one\n');
});

t.test('stray rows with numbers beyond 2^53 stop neither saves nor gc', async (t) => {
  const drive = Drive.for(t).mount();
  const huge = '4611686018427387905';
  drive.sh('echo one >f; echo two >f');
  drive.unmount().sh(`sqlite3 store.db "
    INSERT INTO blocks VALUES (${huge}, x'00'); INSERT INTO records VALUES (${huge}, x'00');
    INSERT INTO hints VALUES (${huge}, 1, NULL); INSERT INTO touches VALUES (${huge}, 1), (1, ${huge});
    INSERT OR REPLACE INTO counters VALUES ('blocks', ${huge})"`);
  drive
    .mount()
    .sh('head -c 99K /dev/urandom >~/data; cp ~/data g; flexfs prune --keep-last 1; timeout 60 flexfs gc');
  t.equal(drive.remount().sh('cmp ~/data g; cat f'), 'two\n');
});

t.test(
  'on read-only media an empty WAL is passed over, and one with saves is named',
  NEEDS_ROOT,
  async (t) => {
    const drive = Drive.for(t).mount();
    drive.sh('echo one >f; latest; mkdir ~/media; cp ~/store.db{,-wal} ~/media');
    const said = drive.unmount().sh(`
    cp store.db media/clean.db; touch media/clean.db-wal
    mount --bind -o ro media media
    fails 'store.db-wal holds saves' flexfs cat -C media/store.db f
    flexfs cat -C media/clean.db f; umount media`);
    t.equal(said, 'one\n');
  },
);

t.test('a path that is too long for SQLite is refused, and the longest works', async (t) => {
  const drive = Drive.for(t);
  const pathOf = (bytes) => `${drive.home}/${'d'.repeat(200)}/`.padEnd(bytes - 2, 'e') + '/s';
  t.match(drive.run('init', pathOf(451)), { status: 2, stderr: /450 bytes at most/ });
  t.notOk(existsSync(join(drive.home, 'd'.repeat(200))));
  drive.store = pathOf(450);
  drive.mount().sh('echo one >f');
  drive.unmount();
  t.same(readdirSync(join(drive.store, '..')), ['s']);
});
