import t from 'tap';
import { Drive, NATIVE_ONLY, holding, mountTest } from '../../helpers/drive.js';

mountTest(t, 'a file comes back: deleted, from a version, or under another name', (drive) => {
  drive.sh(`
    mkdir -m 750 d; echo a >d/f; echo b >d/f; chmod 600 d/f; echo other >g; rm -r d; test ! -e d/f
    is b $(flexfs cat d/f --at 2); fails 'has no d/f' flexfs cat d/f; fails 'is a folder' flexfs cat d --at 2
    flexfs restore d/f; is 'b 750 600' "$(echo $(cat d/f; stat -c %a d d/f))"
    flexfs restore d/f --from 1 --keep-times; is a $(cat d/f); is $(stat -c %Y.%y .versions/1/d/f | tr -d ' ') $(stat -c %Y.%y d/f | tr -d ' ')
    v=$(latest); flexfs restore d/f --from 1 | grep already; is $v $(latest)
    flexfs restore d/f; is b $(cat d/f)
    (cd d; flexfs restore f --from 1 --to copy); is 'b a' "$(echo $(cat d/f d/copy))"
    fails exists flexfs restore d/f --from 1 --to g; flexfs restore d/f --from 1 --to g --force; is a $(cat g)
    fails 'same volume' flexfs restore d/f --to ~/outside; fails 'no version holds' flexfs restore never
    fails 'is not a folder' flexfs restore d/f --from 1 --to g/x; fails 'has no g' flexfs restore g --from 1`);
});

mountTest(t, 'a folder comes back whole, although it went in several versions', (drive) => {
  drive.sh(`
    mkdir -p d/e/empty; echo a >d/a; ln d/a d/e/hard; ln -s a d/soft; mkfifo d/pipe; setfattr -n user.x -v 1 d/a; echo b >d/e/b
    v=$(latest); same() { is '' "$(rsync -aHXnic --delete .versions/$v/d/ $1/)"; }
    rm d/a; latest; rm d/e/b; echo unrelated >f; rm -r d
    flexfs restore d; same d; is unrelated $(cat f)
    echo c >d/e/b; rm d/soft d/a; mkdir -p d/a/x d/extra; ls -lR d >/dev/null; cat d/e/b
    flexfs restore d --from $v --keep-times; same d
    flexfs restore d --from $v --to d/e/inner; same d/e/inner`);
});

mountTest(t, 'restoring one name of a hard-linked file leaves its other names alone', (drive) => {
  drive.sh(
    `echo a >f; ln f g; echo b >f; flexfs restore f --from 1; is 'a b 1 1' "$(echo $(cat f g; stat -c %h f g))"`,
  );
});

mountTest(
  t,
  "a restore moves no data, and saves no other program's open file",
  async (drive, t) => {
    // The remount writes the deduplication index, which a timer would do in the middle of the test.
    drive.sh('head -c 30M /dev/urandom >big; rm big');
    drive.remount();
    await drive.background(holding('open'));
    const before = drive.json('status', drive.dir).storeBytes;
    drive.sh(
      'flexfs restore big; cmp big .versions/1/big; is big $(ls .versions/latest/); is unsaved $(cat open)',
    );
    t.ok(drive.json('status', drive.dir).storeBytes - before < 20_000);
  },
  NATIVE_ONLY,
);

t.test('cat and restore work on an unmounted store', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('mkdir d; echo a >d/f; ln -s d/f link; ln -s /etc/passwd out; echo b >d/f; rm -r d');
  drive.unmount().sh(`
    is a $(flexfs -C store.db cat /d/f --at 1); is b $(flexfs -C store.db cat link --at 3)
    fails 'is a symlink to /etc/passwd' flexfs -C store.db cat out; fails outside flexfs -C store.db cat ../x
    flexfs -C store.db restore d`);
  t.equal(drive.mount().sh('cat d/f'), 'b\n');
});

mountTest(
  t,
  'restore follows renames of a file and of its folders, and counts only what people call a change',
  (drive) => {
    drive.sh(`
    mkdir a; echo 1 >a/f; echo 2 >a/f; mv a b; latest; flexfs restore b/f; is 1 $(cat b/f)
    echo 1 >old; echo 2 >old; mv old new; latest; flexfs restore new; is 1 $(cat new); test ! -e old
    echo 1 >same; echo 22 >same; printf 2 >~/same; cat ~/same >same.tmp; echo 2 >>same.tmp; mv same.tmp same; touch -d 2001-01-01 same
    flexfs restore same; is 1 $(cat same)
    echo only >once; touch once; fails 'no earlier state' flexfs restore once
    echo 1 >late; echo 2 >late; sleep 2.1; chmod 600 late; flexfs restore late 2>&1 | grep 'was to its mode'; is '2 644' "$(echo $(cat late; stat -c %a late))"
    is 1 $(flexfs cat b/f --at latest~2); is 2 $(flexfs cat b/f --from HEAD~1); fails 'too far' flexfs cat b/f --at latest~3`);
  },
);

mountTest(
  t,
  'a folder goes back over the last burst in it, and no temporary file comes back',
  (drive) => {
    drive.sh(`
      mkdir d; for name in a b c; do echo 1 >d/$name; done; sed -i s/1/2/ d/a; echo elsewhere >f; sed -i s/1/2/ d/b d/c; touch d/a; mv d e
      v=$(latest); flexfs restore e --dry-run | grep -c modified | grep 3; flexfs rollback 1 --dry-run | grep 'deleted *f'; is $v $(latest)
      flexfs restore e; is 'a b c 1 1 1' "$(echo $(ls -A e; cat e/*))"`);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'restore puts a file into a folder, brings its folders back as they were, and can touch it',
  (drive) => {
    drive.sh(`
    mkdir d; echo keep >d/keep; echo 1 >f; echo 2 >f; flexfs restore f --to d/ --force; is 'keep 1' "$(echo $(cat d/keep d/f))"
    fails exists flexfs restore f --to d; flexfs restore f --at latest --to d --force; flexfs restore f --to fresh/; is '2 1' "$(echo $(cat d/f fresh/f))"
    mkdir -p g/a/b; echo x >g/a/b/x; chmod 2770 g; chmod 0700 g/a; setfattr -n user.n -v 1 g/a/b; touch -d 2001-01-01 g/a/b/x g/a/b g/a
    v=$(latest); rm -r g/a; flexfs restore g/a/b/x --keep-times; is '' "$(rsync -aXnic .versions/$v/g/a/ g/a/)"
    printf 'out: in\\n\\tcp in out\\n' >Makefile; echo 1 >in; echo 2 >in; make -s; flexfs restore in; make -s; is 1 $(cat out)`);
  },
);

mountTest(t, 'a database comes back with its journal, or without a newer one', (drive) => {
  drive.sh(`
    keep() { printf '.dbconfig no_ckpt_on_close on\\n%s;\\n' "$1" | sqlite3 'my db' >/dev/null; test -s 'my db-wal'; }
    rows() { echo $(sqlite3 "$1" 'select * from t; pragma integrity_check'); }
    sqlite3 'my db' 'pragma journal_mode = wal; create table t (a); insert into t values (1)'; flexfs tag one
    sqlite3 'my db' 'create table u (a)'; keep 'insert into t values (2)'; flexfs tag two
    flexfs restore 'my db' --from one | grep -F 'my db-wal'; test ! -e 'my db-wal'; is '1 ok' "$(rows 'my db')"
    flexfs restore 'my db' --from two --to copy; is '1 2 ok' "$(rows copy)"
    flexfs restore 'my db' --from two; is '1 2 ok' "$(rows 'my db')"
    echo '*-wal' >.flexfsignore; keep 'insert into t values (3)'
    fails 'my db-wal is ignored' flexfs restore 'my db' --from one; is '1 2 3 ok' "$(rows 'my db')"
    flexfs restore 'my db' --from one; is '1 ok' "$(rows 'my db')"`);
});

mountTest(t, 'in a subfolder, paths from the log work in restore, and a relative patch applies', (drive) => {
  drive.sh(`
    mkdir -p project/src; cd project; git init -q; echo 1 >src/f; echo o >../outside; v=$(latest); echo 2 >src/f; echo p >../outside
    is src/f $(flexfs log src/f -n 1 | awk '{ print $NF }'); flexfs log --unfold -n 1 | grep ' ../outside$'
    flexfs diff $v --patch | grep -q '^--- a/project/src/f'; flexfs diff $v..latest --patch --relative | git apply -R; is '1 p' "$(echo $(cat src/f ../outside))"
    flexfs restore project/src/f; is 2 $(cat src/f); test ! -e project; flexfs diff src/f --patch | grep -x +2`);
});
