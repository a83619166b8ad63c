// Each version has one user, machine and program, by which the log can choose it.
import { hostname } from 'node:os';
import t from 'tap';
import { openVolume } from '../../../dist/library/index.js';
import { Drive, NATIVE_ONLY, NEEDS_ROOT, holding, mountTest } from '../../helpers/drive.js';
import { FROZEN_2, thaw } from '../../helpers/frozen.js';
import { tracesIn } from '../../helpers/traces.js';

const SHARED = { ...NATIVE_ONLY, ...NEEDS_ROOT, options: ['--allow-other'] };
const AS = `as() { local id=$1; shift; setpriv --reuid $id --regid $id --clear-groups "$@"; }; umask 0;`;

/** Runs flexfs on a machine with another host name. */
const elsewhere = (host, words) => `unshare --uts sh -c 'hostname ${host}; flexfs ${words}'`;

/** The paths that each version changed, oldest first, without the folders' times. */
function changed(drive, ...options) {
  return drive
    .json('log', '-C', drive.dir, ...options)
    .map(({ changes }) => changes.flatMap(({ path }) => path || []).join(' '))
    .reverse();
}

mountTest(
  t,
  'the log tells users and programs apart',
  async (drive, t) => {
    drive.sh(`${AS} chmod 777 .; cp /bin/mkdir ~/a-program-with-a-long-name
      for i in {1..6}; do as 65534 sh -c "echo $i >n$i"; as 54321 sh -c "echo $i >u$i"; done
      as 65534 mkdir a; mkdir b; as 65534 mkdir c; echo x >c/x; ~/a-program-with-a-long-name long`);
    const machine = hostname();
    t.match(drive.json('log', 'mount/n1'), [{ user: 'nobody', uid: 65534, machine }]);
    t.match(drive.json('log', 'mount/u1'), [{ user: '54321', uid: 54321, machine }]);
    t.same(changed(drive, '--user', 'nobody'), ['n1', 'n2', 'n3', 'n4', 'n5', 'n6', 'a', 'c']);
    t.same(changed(drive, '--user', 65534, '--program', 'mkdir'), ['a', 'c']);
    t.same(changed(drive, '--program', 'a-program-with-a-long-name'), ['long']);
    t.same(changed(drive, '--user', 'no-such-user'), []);
    t.match(drive.sh('flexfs log --user 54321 -n 1'), /^\d+ .* sh +\(by 54321\) added u6\n$/);
    t.match(drive.sh('flexfs log b'), /mkdir +added b\/\n$/, "the reader's own name is left out");
    drive.sh(`is 12 $(flexfs log --program sh | wc -l); fails 'is empty' flexfs log --user ''`);

    drive.sh(`${AS} flexfs run -- sh -c 'echo 1 >mine; setpriv --reuid 65534 touch theirs'`);
    t.match(drive.sh('flexfs log -n 1'), /added mine, theirs\n$/);
    t.match(drive.sh('flexfs log -n 1 --program touch'), /\(by nobody\) \$ sh .* added theirs\n$/);
    drive.unmount();
    const volume = await openVolume(drive.store, { readOnly: true });
    t.match(await volume.versions({ path: 'n1' }), [{ user: 'nobody', uid: 65534, machine }]);
    await volume.close();
  },
  SHARED,
);

for (const [other, command, filter] of [
  ['user', 'as 65534 python3', ['--user', 'nobody']],
  ['program', '~/other', ['--program', 'other']],
]) {
  mountTest(
    t,
    `another ${other} who writes to an open file or database gets a version of their own`,
    async (drive, t) => {
      drive.sh(`${AS} chmod 777 .; : >file; sqlite3 db 'CREATE TABLE t(a)'; chmod 666 db
        ln -s /usr/bin/python3 ~/other`);
      const python = (program, code) => `${AS} PATH=/usr/bin:/bin; ${program} -uc '${code}'`;
      const insert = (value) =>
        `import sqlite3, sys; db = sqlite3.connect("db"); db.execute("PRAGMA synchronous=off"); db.execute("INSERT INTO t VALUES (${value})"); db.commit()`;
      await drive.background(`PATH=/usr/bin:/bin; ${holding('file')}`);
      drive.sh(python(command, 'print("other", file=open("file", "a"))'));
      await drive.background(python('python3', `${insert(1)}; print(); sys.stdin.read()`));
      drive.sh(python(command, insert(2).replace('off', 'full')));
      const first = (path) => drive.json('log', `mount/${path}`, ...filter).at(-1).version;
      t.equal(drive.sh(`cat .versions/${first('file') - 1}/file`), 'unsaved\n');
      const rows = `cp .versions/${first('db-journal') - 1}/db ~/db; sqlite3 ~/db 'SELECT * FROM t'`;
      t.equal(drive.sh(rows), '1\n');
    },
    SHARED,
  );
}

t.test(
  'a save keeps its machine through a replay elsewhere, and an encrypted store hides it',
  NEEDS_ROOT,
  async (t) => {
    const drive = Drive.for(t);
    drive.env.FLEXFS_PASSPHRASE = 'a long passphrase';
    drive.sh(`flexfs init $STORE --encrypt; ${elsewhere('far-away-host', 'mount $STORE $MOUNT')}`);
    const { pid } = drive.json('status', drive.store);
    drive.python(`
    write('there', b'1'); os.kill(${pid}, 9)`);
    await drive.signal(0, pid).catch(() => {});
    drive.mount().sh('echo 2 >here');
    t.same(changed(drive, '--machine', 'far-away-host'), ['there']);
    t.match(drive.sh('flexfs log'), /bash +added here\n.* \(on far-away-host\) added there\n/);
    t.same(tracesIn(drive.unmount().store, 'far-away-host'), []);
  },
);

for (const mode of ['wal', 'delete', 'memory']) {
  mountTest(
    t,
    `two programs take turns at a database in ${mode} mode, and every version of it is whole`,
    (drive, t) => {
      drive.sh(`ln -s /usr/bin/python3 ~/one; ln -s /usr/bin/python3 ~/two
        sqlite3 db 'PRAGMA journal_mode=${mode}; CREATE TABLE t(a); CREATE INDEX i ON t(a)'; latest >~/first
        insert='if 1:
          import os, sqlite3, sys
          db = sqlite3.connect("db", isolation_level=None)
          db.executescript("PRAGMA journal_mode=${mode}; PRAGMA synchronous=off; PRAGMA wal_autocheckpoint=9")
          for i in range(12):
            if i or sys.argv[1:]: input()
            db.execute("INSERT INTO t VALUES (randomblob(5000))"); os.write(1, b"\\n")
          if not sys.argv[1:]: input()'
        mkfifo ~/turn; ~/one -c "$insert" <~/turn | ~/two -c "$insert" waits >~/turn`);
      const counts = drive.sh(`for v in $(seq $(<~/first) $(latest)); do
        rm -f ~/db*; cp .versions/$v/db* ~; is ok "$(sqlite3 ~/db 'PRAGMA integrity_check')"; sqlite3 ~/db 'SELECT count(*) FROM t'
        done | uniq | xargs`);
      t.equal(counts, `${[...Array(25).keys()].join(' ')}\n`);
    },
    NATIVE_ONLY,
  );
}

t.test('the saves in a log of release 2.0 get no user or machine', NEEDS_ROOT, async (t) => {
  const { drive } = thaw(t, 'crashed', FROZEN_2);
  t.match(drive.mount().json('log', '-n', 1, '-C', drive.dir), [{ user: null, uid: null, machine: null }]);
});

mountTest(
  t,
  'a child that a run leaves behind belongs to it, and a run that the child starts does not',
  (drive, t) => {
    drive.sh(`mkfifo ~/go ~/done
      flexfs run -- sh -c 'echo 1 >early; (read _ <~/go; echo 2 >late; flexfs run -- touch second; echo >~/done) >/dev/null 2>&1 &'
      run=$(latest); echo mine >mine; echo >~/go; read -r <~/done
      is 2 $(flexfs log --runs | wc -l); flexfs undo --run $run; is 'mine second' "$(echo *)"`);
    t.match(drive.json('log', '--runs', '-C', drive.dir), [
      { run: { command: 'touch second' }, changes: [{ path: 'second' }] },
      { changes: [{ path: 'early' }, { path: 'late' }] },
    ]);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  "neither a chmod nor a rename takes over another's save",
  async (drive, t) => {
    drive.sh(`${AS} chmod 777 .; as 65534 sh -c 'echo 1 >f'; chmod 600 f; is 2 $(flexfs log f | wc -l)`);
    await drive.background(`PATH=/usr/bin:/bin; ${holding('new')}`);
    drive.sh('mv new f');
    t.same(changed(drive, '--program', 'python3'), ['new']);
  },
  SHARED,
);
