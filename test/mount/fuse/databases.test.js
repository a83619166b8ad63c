// Every version holds a database that opens whole, and no half of another program's save.
import { writeFileSync } from 'node:fs';
import t from 'tap';
import { Drive, NATIVE_ONLY, NEEDS_ROOT, PROJECT, mountTest } from '../../helpers/drive.js';

/**
 * Moves money between accounts, in transactions that overflow the cache. In the middle of some it saves a file of its
 * own, has another program save one, or pauses for the autosave. With a WAL, another connection checkpoints.
 */
const TRANSFERS = `
import os, random, sqlite3, subprocess, sys, time
path, journal, sync, locking = sys.argv[1:]
random.seed(path)
db = sqlite3.connect(path, isolation_level=None)
db.executescript(f'PRAGMA locking_mode={locking}; PRAGMA journal_mode={journal}; PRAGMA synchronous={sync}; PRAGMA cache_size=5; PRAGMA wal_autocheckpoint=150')
db.executescript('''BEGIN; CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance, note); CREATE INDEX notes ON accounts (note);
  WITH RECURSIVE n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 300) INSERT INTO accounts SELECT i, 0, randomblob(400) FROM n; COMMIT''')
def interrupt():
    what = random.randrange(6)
    if what == 0: open(path + '.note', 'w').write(str(random.random()))
    if what == 1: subprocess.run(['dd', 'if=/dev/urandom', 'count=1', 'status=none', f'of={path}.other'], check=True)
    if what == 2: time.sleep(0.06)
    if what == 3 and journal == 'WAL' and locking == 'NORMAL': subprocess.run(['sqlite3', path, 'PRAGMA wal_checkpoint'], stdout=subprocess.DEVNULL)
for _ in range(10):
    db.execute('BEGIN')
    for amount in 1, -1:
        for _ in range(15): db.execute('UPDATE accounts SET balance = balance + ?, note = randomblob(400) WHERE id = ?', (amount, random.randint(1, 300)))
        interrupt()
    db.execute('COMMIT'); interrupt()
`;

/** Opens a copy of the database in each version that changed its folder, and returns how many states it found. */
function checkVersions(drive, folder) {
  return Number(
    drive.python(`
    import shutil, sqlite3
    copy, states = os.environ['HOME'] + '/copy', set()
    for version in filter(str.isdigit, os.listdir('${folder}/.versions')):
        shutil.rmtree(copy, ignore_errors=True); shutil.copytree('${folder}/.versions/' + version, copy)
        db = sqlite3.connect(copy + '/db')
        assert db.execute('PRAGMA integrity_check').fetchall() == [('ok',)], version
        if db.execute('SELECT * FROM sqlite_master').fetchall():
            assert db.execute('SELECT count(*), sum(balance) FROM accounts').fetchone() == (300, 0), version
            states.add(tuple(db.execute('SELECT balance FROM accounts')))
        db.close()
    print(len(states))`),
  );
}

const MODES = ['DELETE', 'TRUNCATE', 'PERSIST', 'WAL', 'MEMORY', 'OFF'].flatMap((journal) => [
  ...['OFF', 'NORMAL', 'FULL'].map((sync) => [journal, sync, 'NORMAL']),
  ...(['MEMORY', 'OFF'].includes(journal) ? [] : [[journal, 'OFF', 'EXCLUSIVE']]),
]);

mountTest(
  t,
  'SQLite opens whole in every version, in each journal and sync mode',
  (drive, t) => {
    writeFileSync(`${drive.home}/transfers.py`, TRANSFERS);
    for (const mode of MODES.filter(([, sync]) => drive.driver === 'native' || sync === 'OFF')) {
      const folder = mode.join('-');
      drive.sh(`mkdir ${folder}; python3 ~/transfers.py ${folder}/db ${mode.join(' ')}`);
      t.ok(checkVersions(drive, folder) >= 1, folder);
    }
  },
  { options: ['--autosave', '0.05s'] },
);

mountTest(t, 'the first transaction of a database that was saved while empty goes in whole', (drive) => {
  drive.python(`
    import sqlite3
    write('db', b''); assert read('.versions/latest/db') == b''
    db = sqlite3.connect('db', isolation_level=None)
    db.executescript('PRAGMA journal_mode=MEMORY; PRAGMA cache_size=5; BEGIN; CREATE TABLE t (x)')
    for _ in range(100): db.execute('INSERT INTO t VALUES (randomblob(3000))')
    write('note', b'saved meanwhile'); subprocess.run('true')
    assert os.path.getsize('db') > 0 and read('.versions/latest/db') == b''
    db.execute('COMMIT')
    assert read('.versions/latest/db').startswith(b'SQLite format 3')`);
});

t.test('an autosave waits for the end of a transaction for ten minutes, and no longer', async (t) => {
  const drive = Drive.for(t);
  drive.sh(
    `NODE_OPTIONS='--require ${PROJECT}/test/helpers/leaping-clock.cjs' flexfs mount $STORE $MOUNT --autosave 0.05s`,
  );
  const grown = drive.python(`
    import sqlite3, time
    db = sqlite3.connect('db', isolation_level=None)
    db.executescript('PRAGMA journal_mode=OFF; PRAGMA cache_size=5; CREATE TABLE t (x); BEGIN')
    before = read('.versions/latest/db')
    for _ in range(100): db.execute('INSERT INTO t VALUES (randomblob(3000))')
    leap = lambda minutes: write(os.environ['HOME'] + '/leap', b'm' * minutes)
    leap(9); time.sleep(1)
    assert read('.versions/latest/db') == before
    leap(11); deadline = time.time() + 60
    while read('.versions/latest/db') == before and time.time() < deadline: time.sleep(0.05)
    print(len(read('.versions/latest/db')) - len(before))`);
  t.ok(Number(grown) > 0);
});

mountTest(t, 'the removal of a journal takes along the writes to its database', (drive) => {
  drive.python(`
    for journal in 'db-journal', 'db-wal':
        write('db', b'old'); write(journal, b'undo')
        fd = os.open('db', os.O_RDWR); os.write(fd, b'new'); os.unlink(journal); write('other', journal.encode())
        assert journal not in os.listdir('.versions/latest/') and read('.versions/latest/db') == b'new', journal
        os.close(fd)`);
});

mountTest(
  t,
  "one program's files go in together, but not another's, nor a save that is under way",
  (drive) => {
    drive.sh('for f in data index theirs rewritten; do echo old >$f; done');
    drive.python(`
    other = subprocess.Popen(['perl', '-e', 'open F, "+<theirs"; syswrite F, "new"; $| = 1; print "\\n"; <STDIN>'], stdin=-1, stdout=-1)
    other.stdout.readline()
    opens = {'data': os.O_RDWR, 'index': os.O_WRONLY, 'rewritten': os.O_RDWR | os.O_TRUNC, 'created': os.O_WRONLY | os.O_CREAT}
    fds = {name: os.open(name, flags) for name, flags in opens.items()}
    for fd in fds.values(): os.write(fd, b'new')
    os.fsync(fds['data'])
    saved = lambda: {name: read('.versions/latest/' + name) for name in os.listdir('.versions/latest/')}
    assert saved() == {'data': b'new\\n', 'index': b'new\\n', 'theirs': b'old\\n', 'rewritten': b'old\\n'}, saved()
    lock = os.open('lock', os.O_RDWR | os.O_CREAT | os.O_EXCL); os.write(lock, b'half'); write('file', b'whole')
    assert 'file' in saved() and 'lock' not in saved()
    other.communicate()`);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'a batched change takes along the writes in place that came before it, and not those that began after it',
  (drive) => {
    drive.python(`
    latest = lambda: read('.versions/latest/data')
    changes = [lambda: os.unlink('spare'), lambda: os.chmod('spare', 0o600), lambda: os.mkdir('folder')]
    triggers = [latest, lambda: subprocess.run(['sh', '-c', 'echo $$ >other'], check=True)]
    for change in changes:
        for trigger in triggers:
            for is_write_first in False, True:
                subprocess.run(['sh', '-ec', 'echo old >data; echo >spare; chmod 644 spare; rm -rf folder'], check=True); latest()
                fd = os.open('data', os.O_RDWR)
                if is_write_first: os.write(fd, b'n'); change()
                else: change(); os.write(fd, b'n')
                trigger()
                assert latest() == (b'nld\\n' if is_write_first else b'old\\n'), (changes.index(change), trigger, is_write_first)
                os.write(fd, b'ew'); os.close(fd)
                assert latest() == b'new\\n'`);
  },
  NATIVE_ONLY,
);

for (const fsync of ['on', 'off']) {
  t.test(`PostgreSQL starts from a version made under load, with fsync=${fsync}`, NEEDS_ROOT, async (t) => {
    const drive = Drive.for(t).mount('--allow-other', '--autosave', '0.3s');
    const POSTGRES = `PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -1):$PATH; export PGHOST=~/sockets PGDATABASE=postgres; cd /
      pg() { setpriv --reuid postgres --regid postgres --clear-groups "$@"; }
      start() { pg pg_ctl -sw -D $1 -l ~/sockets/log -o "-k $PGHOST -h '' -c shared_buffers=1MB -c max_wal_size=4MB -c min_wal_size=2MB -c fsync=$2" start || { tail ~/sockets/log >&2; exit 1; }
        trap "pg pg_ctl -s -D $1 -m immediate stop" EXIT; };`;
    const [first, last] = drive
      .sh(
        `${POSTGRES} mkdir ~/sockets $MOUNT/pg; chown postgres ~/sockets $MOUNT/pg; pg initdb -N --wal-segsize 1 -D $MOUNT/pg >/dev/null
        start $MOUNT/pg ${fsync}; pg pgbench -iq 2>/dev/null; pg psql -qc 'CREATE EXTENSION amcheck' -c CHECKPOINT; latest
        pg pgbench -n -c 3 -t 400 >/dev/null & for i in 1 2 3; do pg psql -qc "CREATE TABLE t$i AS SELECT generate_series(1, 9000)" -c CHECKPOINT; echo $i >$MOUNT/other; done; wait $!; latest`,
      )
      .split('\n')
      .map(Number);
    const count = Number(process.env.FLEXFS_RUNS ?? 6);
    const transactions = Array.from({ length: count }, (_, i) => {
      const version = first + Math.ceil(((last - first) * (i + 1)) / count);
      return drive.sh(`${POSTGRES} rm -rf ~/copy; cp -a $MOUNT/.versions/${version}/pg ~/copy; rm ~/copy/postmaster.pid; start ~/copy off
        pg pg_amcheck --heapallindexed; ask() { pg psql -Atc "SELECT $1"; }
        for table in accounts tellers branches; do is $(ask 'coalesce(sum(delta), 0) FROM pgbench_history') $(ask "sum(\${table:0:1}balance) FROM pgbench_$table"); done
        ask 'count(*) FROM pgbench_history'`);
    });
    t.ok(new Set(transactions).size > 1, transactions.join());
  });
}
