import Sqlite from 'better-sqlite3';
import t from 'tap';
import { Drive } from '../../helpers/drive.js';

/** An unmounted store at version 2, beside `old.db`, its copy at version 1. */
function withOlderCopy(t) {
  const drive = Drive.for(t);
  drive.mount().sh('echo a >f');
  drive.unmount().sh('cp store.db old.db');
  drive.mount().sh('echo b >f');
  return drive.unmount();
}

function refused(t, drive, reason, store = drive.store) {
  for (const words of [
    ['audit', store],
    ['mount', store, drive.dir],
    ['rollback', '1', '-C', store],
  ]) {
    t.match(drive.run(...words), { status: 1, stderr: reason }, words[0]);
  }
  t.notOk(drive.isMounted);
}

t.test('an older copy is refused, through a symlink too', async (t) => {
  const drive = withOlderCopy(t);
  drive.sh('mv store.db right.db; cp old.db store.db');
  refused(t, drive, /older copy: it ends at version 1 .* version 2 .* flexfs trust\n$/);
  drive.sh('cmp store.db old.db; ln -sf old.db store.db');
  refused(t, drive, /older copy/);
  drive.sh('mv right.db store.db');
  t.equal(drive.mount().sh('cat f'), 'b\n');
});

t.test('another volume, another key and a fork are refused', async (t) => {
  const drive = withOlderCopy(t);
  drive.sh(`
    flexfs init other.db; cp store.db rekeyed.db; cp old.db fork.db
    XDG_STATE_HOME=$PWD/thief flexfs -C rekeyed.db rollback 1
    flexfs -C fork.db rollback 0; cp fork.db level.db; flexfs -C fork.db rollback 1`);
  for (const [file, reason] of [
    ['other', /another volume/],
    ['rekeyed', /another key/],
    ['level', /another way/],
    ['fork', /another way/],
  ]) {
    drive.sh(`cp ${file}.db store.db`);
    refused(t, drive, reason);
  }
});

t.test('a head that was edited is never used', async (t) => {
  const drive = withOlderCopy(t);
  const db = new Sqlite(drive.store);
  const body = db.prepare('SELECT body FROM head').pluck().get();
  body[body.length - 10] ^= 1;
  db.prepare('UPDATE head SET body = ?').run(body);
  t.match(drive.run('audit', drive.store), { status: 1, stdout: /bad signature/ });
  t.match(drive.must('mount', drive.store, drive.dir), { stdout: /read-only/, stderr: /bad signature/ });
  drive.sh('is b $(cat f)');
  drive.unmount();
  db.exec('DELETE FROM copies; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)');
  refused(t, drive, /bad signature/);
  db.exec('DELETE FROM head; VACUUM').close();
  refused(t, drive, /lost its head/);
});

t.test('a store that is swapped while mounted is noticed', async (t) => {
  const drive = withOlderCopy(t).mount();
  drive.sh('mv store.db right.db; cp old.db store.db', drive.home);
  t.match(drive.run('audit', drive.dir), { status: 1, stderr: /replaced or removed while mounted/ });
  drive.sh('mv right.db store.db', drive.home);
});

t.test('a copy and a moved store are known by their volume id', async (t) => {
  const drive = withOlderCopy(t);
  t.match(drive.run('audit', 'old.db'), {
    status: 0,
    stderr: /is a copy of .*store.db, which has gone on to version 2/,
  });
  drive.sh('mv store.db moved.db');
  refused(t, drive, /older copy/, 'old.db');
  t.match(drive.run('mount', 'moved.db', drive.dir), { status: 0, stderr: /was moved from/ });
  t.match(drive.run('audit', drive.dir), { status: 0, stderr: /^$/ });
});

t.test('without the anchor an audit does not pass, and a mount adopts the store', async (t) => {
  const drive = withOlderCopy(t);
  drive.sh('rm -r state');
  t.match(drive.run('audit', drive.store), { status: 3, stderr: /nothing to trust/ });
  t.match(drive.run('mount', drive.store, drive.dir), { status: 0, stderr: /there was no anchor/ });
  t.equal(drive.sh('cat f .versions/1/f; flexfs audit >/dev/null'), 'b\na\n');
});

t.test('trust shows what it accepts, and the copy that it replaces is refused from then on', async (t) => {
  const drive = withOlderCopy(t);
  t.match(drive.json('trust', drive.store), { accepted: false, objection: null });
  drive.sh('mv store.db newer.db; cp old.db store.db');
  t.match(
    drive.must('trust', drive.store, '--dry-run').stdout,
    /is an older copy.*\n.*\n +Newest +version 1.*\n.*\n +Before +version 2/,
  );
  t.match(
    drive.sh(`echo n | script -qec 'flexfs trust store.db' /dev/null || echo refused`),
    /\[y\/N\].*nothing was changed.*refused/s,
  );
  refused(t, drive, /older copy/);
  t.match(drive.json('trust', drive.store), { accepted: true, version: 1 });
  t.equal(drive.mount().sh('cat f; echo c >f; latest; fails "in use" flexfs trust'), 'a\n3\n');
  drive.unmount().sh('cp newer.db store.db');
  refused(t, drive, /older copy/);
});

t.test('trust mends an anchor that is lost or unreadable', async (t) => {
  const drive = withOlderCopy(t);
  for (const harm of ['echo junk >state/flexfs/*.anchor', 'rm -r state']) {
    drive.sh(harm);
    t.equal(drive.run('audit', drive.store).status, 3);
    t.match(drive.sh('flexfs trust store.db; flexfs audit store.db'), /Audit passed/);
  }
});

t.test('when both copies of the newest record are lost, trust offers the state before it', async (t) => {
  const drive = withOlderCopy(t);
  new Sqlite(drive.store)
    .exec('DELETE FROM copies; DELETE FROM records WHERE id = (SELECT max(id) FROM records)')
    .close();
  refused(t, drive, /newest version .* is damaged; flexfs repair .* flexfs trust offers/);
  t.match(drive.json('trust', drive.store), {
    accepted: true,
    version: 1,
    objection: /lost its newest version/,
  });
  t.equal(drive.mount().sh('cat f; echo c >f; latest; flexfs verify >/dev/null'), 'a\n3\n');
});

t.test(
  'a copy that has got ahead is refused if it lacks a version, unless its prune removed that very one',
  async (t) => {
    const drive = withOlderCopy(t);
    drive.mount().sh('echo c >f');
    drive.unmount().sh(`
    tags() { for name in a b c d; do flexfs -C $1 tag $name 1; done; }
    cp store.db right.db; cp old.db tagged.db; tags tagged.db
    cp tagged.db pruned.db; flexfs -C pruned.db prune 0
    cp old.db fork.db; for to in 0 1 0 1; do flexfs -C fork.db rollback $to; done; flexfs -C fork.db prune 2..3`);
    for (const [file, reason] of [
      ['tagged', /older copy: it ends at version 1 .* version 3/],
      ['pruned', /older copy/],
      ['fork', /another way: it lacks version 3/],
    ]) {
      drive.sh(`cp ${file}.db store.db`);
      refused(t, drive, reason);
    }
    drive.sh('flexfs -C right.db rollback 1; flexfs -C right.db prune 2..3; cp right.db store.db');
    t.equal(drive.mount().sh('cat f; echo d >f; latest'), 'a\n5\n');
  },
);
