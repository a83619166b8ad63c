// Forks as the rest of flexfs sees them: audits, repairs, sizes and history.
import t from 'tap';
import { openToRead } from '../../../dist/volume/opening/open.js';
import { Drive, mountTest, NATIVE_ONLY } from '../../helpers/drive.js';
import { withDatabase } from '../../helpers/sectors.js';

function check(name, script) {
  mountTest(t, name, (drive) => void drive.sh(script), NATIVE_ONLY);
}

function loseRecords(drive, where) {
  withDatabase(drive.store, (db) => db.exec(`DELETE FROM copies; DELETE FROM records WHERE ${where}`));
}

t.test("audit, verify and repair cover a fork's ignored files", async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh(`echo x >.flexfsignore; mkdir x; echo own >x/own; flexfs fork idle; flexfs fork a; cd $MOUNT@a
    head -c 300k /dev/urandom >x/data; for i in $(seq 200); do echo $i >x/n$i; done`);
  const [main, fork] = [drive.dir, `${drive.dir}@a`].map((folder) => drive.json('status', folder));
  t.same([main.ignored.inodes, fork.ignored.inodes], [2, 203]);
  t.ok(main.dataBytes < 100 && main.currentBytes > 300_000 && fork.dataBytes > 300_000);
  t.match(drive.unmount().json('audit', drive.store), { ok: true, ignored: { byFile: { count: 3 + 204 } } });

  withDatabase(drive.store, (db) => db.exec('DELETE FROM blocks WHERE length(data) > 1000'));
  for (const command of ['audit', 'verify'])
    t.match(drive.run(command, drive.store), { status: 1, stdout: /x\/data, ignored in the fork a, bytes/ });
  // The records of a later file stay, and with them the top of the tree.
  const newest = withDatabase(drive.store, (db) => db.prepare('SELECT max(id) FROM records').pluck().get());
  drive.mount().sh('flexfs fork a; echo last >$MOUNT@a/x/last');
  loseRecords(drive.unmount(), `id <= ${newest} AND instr(data, CAST('n177' AS BLOB))`);
  t.match(drive.run('repair', drive.store), {
    status: 1,
    stdout: /removed from the ignored files of the fork a/,
  });
  drive.mount().sh(`flexfs fork a; is own $(ls x); cd $MOUNT@a
    grep -rx --exclude=data last .; mkdir -p x; echo new >x/n177
    rm -rf x lost+found; echo saved >y; flexfs gc; flexfs verify`);
});

t.test('a lost list of merge bases stops no prune or merge, and no gc after a repair', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo 1 >f; echo 2 >f; flexfs fork a; echo a >$MOUNT@a/g');
  drive.unmount();
  process.env.XDG_STATE_HOME = drive.state;
  const { volume } = await openToRead(drive.store);
  const { record } = volume.head.bases;
  await volume.close();
  loseRecords(drive, `id = ${record}`);
  t.match(drive.run('verify', drive.store), { status: 1, stdout: /kept for merges, are damaged/ });
  drive.sh(
    `flexfs prune 1 --dry-run -C $STORE; flexfs merge a --dry-run -C $STORE | grep 'added.* g'
    flexfs repair $STORE || :; flexfs verify $STORE; flexfs prune 1 -C $STORE; flexfs gc -C $STORE; flexfs merge a -C $STORE`,
    drive.home,
  );
  drive.mount().sh(`is '2 a' "$(cat f g | xargs)"`);
});

check(
  "purge names a copy among a fork's ignored files",
  `echo .env >.flexfsignore; echo hunter2 >key; flexfs fork a; cp key $MOUNT@a/.env; flexfs purge key --dry-run 2>&1 | grep -F .env`,
);

check(
  'history follows a file into a fork that was merged, also once that is deleted',
  `versions() { flexfs log "$@" | awk '{ print $1 }' | xargs; }; tip() { readlink $1/.versions/latest; }; A=$MOUNT@a
  echo start >f; v0=$(latest); flexfs fork a; echo draft >$A/f; v1=$(tip $A); echo other >g; echo better >$A/f; v2=$(tip $A)
  flexfs merge a; m1=$(latest); flexfs -C $A merge main; echo best >$A/f; v3=$(tip $A); echo final >$A/f; v4=$(tip $A)
  flexfs merge a; m2=$(latest); flexfs fork --delete a
  is "$m2 $m1 $v0" "$(versions f)"; flexfs log f | grep "(merge of $v4)"
  for how in '' --unfold; do is "$m2 $v4 $v3 $m1 $v2 $v1 $v0" "$(versions f --follow $how)"; done
  is 'start draft better best final' "$(cat .versions/@files/f/* | xargs)"; flexfs grep draft | grep -w $v1
  flexfs restore f; is better $(cat f); flexfs restore f --from $v1; is draft $(cat f)
  flexfs fork b; B=$MOUNT@b; echo 1 >$B/new; v1=$(tip $B); mv $B/new $B/moved; v2=$(tip $B); flexfs merge b
  is "$(latest) $v2 $v1" "$(versions moved --follow)"`,
);

check(
  "a run's line in the log counts only its own versions",
  `flexfs fork a; A=$MOUNT@a
  flexfs run -- sh -c "for i in 1 2 3; do echo x >f\\$i; flexfs status >/dev/null; echo x >$A/g\\$i; flexfs -C $A tag t\\$i; done"
  flexfs log -n 1 | tee ~/line | grep -F '(3 versions from'; exits 1 grep -F '[t1' ~/line; flexfs undo 2>&1 | tee ~/said; exits 1 grep -i prune ~/said`,
);
