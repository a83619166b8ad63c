// Real programs, through a real mount.
import t from 'tap';
import { PROJECT, mountTest } from '../../helpers/drive.js';

mountTest(t, 'git clones, commits, collects and checks', (drive) => {
  drive.sh(`
    git config --global user.name Test; git config --global user.email test@example.invalid
    git init -q ~/origin; cp -r '${PROJECT}/src/store' ~/origin/src; (cd ~/origin; git add .; git commit -qm first)
    git clone -q ~/origin work; git clone -q work linked; cd work
    git checkout -qb side; for i in 1 2 3; do echo $i >>src/store.ts; git commit -qam $i; done
    git checkout -q -; git merge -q side; git gc -q --aggressive --prune=now; git fsck --full --strict
    is '' "$(git status --porcelain)"`);
  drive
    .remount()
    .sh(
      `cd work; git fsck --full; is '' "$(git status --porcelain)"; is 4 $(git rev-list --count HEAD); git -C ../linked fsck`,
    );
});

mountTest(t, 'SQLite in WAL mode takes two writers', (drive) => {
  drive.sh(`
    sqlite3 db 'PRAGMA journal_mode = WAL; CREATE TABLE t (writer, n, data)' >/dev/null
    writer() { for i in $(seq 150); do echo "INSERT INTO t VALUES ($1, $i, randomblob(3000));"; done | sqlite3 -bail -cmd '.timeout 60000' db; }
    writer 1 & first=$!; writer 2; wait $first`);
  drive.remount().sh(`is 'ok 300' "$(echo $(sqlite3 db 'PRAGMA integrity_check; SELECT count(*) FROM t'))"`);
});

const TREE = `
  mkdir ~/tree; cp -r '${PROJECT}/src/store' ~/tree/src; cd ~/tree
  ln src/store.ts hard; ln -s src/store.ts soft; mkfifo pipe; truncate -s 9M sparse; echo x >>sparse; chmod 640 hard
  setfattr -n user.note -v kept hard
  find . -exec touch -h -d '2020-02-02 02:02:02.5' {} +; cd "$MOUNT"`;

mountTest(t, 'rsync -aHX makes an exact copy', (drive) => {
  drive.sh(`${TREE}; rsync -aHX ~/tree/ copy`);
  drive
    .remount()
    .sh(`for copy in copy .versions/latest/copy; do is '' "$(rsync -aHXnic --delete ~/tree/ $copy/)"; done`);
});

mountTest(t, 'tar unpacks what it packed', (drive) => {
  drive.sh(`${TREE}; tar -C ~ --format=posix -cSf ~/tree.tar tree; tar -xpf ~/tree.tar`);
  drive
    .remount()
    .sh(
      `tar -df ~/tree.tar; is 1580608922 $(stat -c %Y tree/src tree/hard | sort -u); test tree/hard -ef tree/src/store.ts`,
    );
});

mountTest(t, 'a C build runs its own output, and rebuilds only what changed', (drive) => {
  drive.sh(`
    printf 'int n(void);\\nint main(void) { return n(); }\\n' >main.c; echo 'int n(void) { return 7; }' >n.c
    echo 'main: main.o n.o' >Makefile; make -s; is 7 $(./main || echo $?); v=$(latest); make -q
    sleep 0.01; sed -i s/7/9/ n.c; is 2 $(make | grep -c '^cc'); is 9 $(./main || echo $?); is 7 $(.versions/$v/main || echo $?)`);
});

mountTest(t, 'vim saves, in place and by rename', (drive, t) => {
  drive.sh(`
    echo one >f
    vim -u NONE -i NONE -es -c 'set backupcopy=yes writebackup' -c 's/one/two/' -c wq f
    vim -u NONE -i NONE -es -c 'set backupcopy=no writebackup' -c 's/two/three/' -c wq f
    is f $(ls -A)`);
  const versions = drive.json('log', `${drive.dir}/f`).map(({ version }) => version);
  t.equal(
    drive.sh(`for f in .versions/{${versions}}/f; do test ! -e $f || cat $f; done | uniq`),
    'three\ntwo\none\n',
  );
});

mountTest(t, 'a real tree and a large file come back right, live and old, after a remount', (drive) => {
  drive.sh(`
    cp -a '${PROJECT}/node_modules/eslint' ~/first; head -c 48M /dev/urandom >~/first/big; cp -a ~/first ~/second
    cp -a ~/first tree; latest >~/version
    for top in tree ~/second; do
      rm -r $top/lib/rules; echo edit >>$top/README.md; mv $top/bin $top/moved
      echo edit | dd of=$top/big bs=1 seek=30000000 conv=notrunc status=none
    done`);
  drive.remount().sh('diff -r tree ~/second; diff -r .versions/$(cat ~/version)/tree ~/first');
});
