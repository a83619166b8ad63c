// Forks: making, using, merging and deleting them, and running a command in one.
import t from 'tap';
import { Drive, mountTest, NATIVE_ONLY, NEEDS_ROOT } from '../../helpers/drive.js';
import { driveOnDisk, FILL } from '../../helpers/small-disk.js';
import { Served } from '../../helpers/server.js';

const GIT = `git config --global user.name T; git config --global user.email t@example.org
  commit() { echo $1 >$1; git add $1; git commit -qm $1; }`;

function check(name, script) {
  mountTest(t, name, (drive) => void drive.sh(`${GIT}\n${script}`), NATIVE_ONLY);
}

check(
  'a fork is a whole drive with ignored files of its own, and outlives a remount',
  `echo .env >.flexfsignore; echo 1 | tee f .env >/dev/null; flexfs fork try --json | grep "\\"path\\": *\\"$MOUNT@try\\""
  cd $MOUNT@try; is '1 1' "$(cat f .env | xargs)"; echo 2 | tee f .env >/dev/null; is '1 1' "$(cat $MOUNT/f $MOUNT/.env | xargs)"
  echo main >$MOUNT/g; test ! -e g; is 2 $(cat .versions/latest/f); is 2 $(flexfs log f | wc -l)
  flexfs run -- rm f .env; flexfs undo; is '2 2' "$(cat f .env | xargs)"; flexfs restore f --from 2; is 1 $(cat f); echo 2 >f
  flexfs branch plain; fails 'is a fork' flexfs switch plain; cd $MOUNT; fails 'is mounted' flexfs switch try; fails 'is mounted' flexfs branch --delete try
  flexfs fork | grep "^try  $MOUNT@try  modified .env, f"; flexfs fork try | grep "is on $MOUNT@try"
  cd; flexfs unmount $MOUNT; test -z "$(findmnt -n $MOUNT@try || :)"; flexfs mount $STORE $MOUNT; cd $MOUNT; flexfs fork | grep 'not mounted'
  flexfs fork try ~/elsewhere; is '2 2' "$(cat ~/elsewhere/f ~/elsewhere/.env | xargs)"; flexfs unmount ~/elsewhere; is main $(cat g)
  flexfs fork try; last=$(readlink $MOUNT@try/.versions/latest); flexfs fork --delete try; test ! -e $MOUNT@try; is 2 $(cat .versions/$last/f)
  fails 'there is no fork try' flexfs fork --delete try; fails 'lies inside' flexfs fork inner $MOUNT/inner; fails 'main is already mounted' flexfs fork main`,
);

check(
  'merges go in both directions, start from the last one, and can be undone and made again',
  `echo .env >.flexfsignore; seq 20 >f; echo 1 >.env; flexfs fork a; flexfs fork b; A=$MOUNT@a
  sed -i 2s/$/a/ $A/f; echo a >$A/new; echo a >$A/.env; sed -i 10s/$/main/ f
  is 'modified .env modified f added new' "$(flexfs diff main...a | xargs)"; is 'modified f' "$(flexfs diff a...main | xargs)"
  flexfs merge a --dry-run | grep 'Would merge'; test ! -e new; flexfs merge a; is '2a 10main a a' "$(grep -h '[a-z]' f new .env | xargs)"
  is '' "$(flexfs diff ...a)"; flexfs merge a | grep 'Nothing is left'; flexfs undo; is '10main' "$(grep -h '[a-z]' f .env)"; test ! -e new
  flexfs merge a; sed -i 2s/$/a/ $A/f; mv $A/new $A/moved; echo aa >$A/.env; flexfs merge a; is '2aa 10main a aa' "$(grep -h '[a-z]' f moved .env | xargs)"
  flexfs prune --keep-last 1; flexfs gc; echo main >.env; flexfs -C $A merge main; diff -r . $A
  flexfs -C $MOUNT@b merge a; echo b >$MOUNT@b/.env; flexfs merge b; is b $(cat .env)
  echo x >$A/x; echo y >$A/y; flexfs merge a x; test -e x -a ! -e y; flexfs fork | grep '^a .*added y$'; flexfs merge a; test -e y; is b $(cat .env)`,
);

check(
  'a conflict changes nothing, unless the fork is to win or markers are asked for',
  `echo modules/ >.flexfsignore; seq 5 >f; printf '\\0' >bin; mkdir modules; flexfs fork a; A=$MOUNT@a
  sed -i 3s/$/a/ $A/f; sed -i 3s/$/main/ f; echo a >>$A/bin; echo main >>bin; touch modules/main $A/modules/a $A/new; before=$(latest)
  exits 3 flexfs merge a >~/said; is 3 $(grep -c '^  conflict' ~/said); is $before $(latest); test ! -e new
  flexfs merge a --markers; is '1 2 <<<<<<< main 3main ======= 3a >>>>>>> a 4 5' "$(xargs <f)"; cmp bin.conflict-a-* $A/bin; test -e modules.conflict-a-*/a
  flexfs undo; is main $(ls modules); flexfs merge a --force; diff -r . $A`,
);

check(
  'both sides may commit, and no commit is lost',
  `git init -qb main; commit first; flexfs fork a; flexfs fork b; (cd $MOUNT@a; commit by-a); (cd $MOUNT@b; commit by-b)
  flexfs merge a; is 'by-a first' "$(git log --format=%s | xargs)"; is '' "$(git status --short)"
  flexfs merge b | grep 'under refs/remotes/b/'; is 'by-b first' "$(git log b/main --format=%s | xargs)"; test -e by-b
  (cd $MOUNT@b; commit again); flexfs merge b --force; is b/main "$(git branch -r | xargs)"; is 4 $(git rev-list --all --count); git fsck --no-dangling`,
);

check(
  'a fork of an old version has the present ignored files, and any branch can be mounted beside the drive',
  `echo out >.flexfsignore; echo 1 >src; old=$(latest); echo 2 >src; cp src out; flexfs fork old --from $old
  is '1 2' "$(cat $MOUNT@old/src $MOUNT@old/out | xargs)"; test $MOUNT@old/src -nt $MOUNT@old/out; is '' "$(flexfs diff ...old)"
  flexfs branch side $old; flexfs mount $STORE ~/side --branch side --read-only; fails Read-only touch ~/side/x; flexfs unmount ~/side
  flexfs mount $STORE ~/side --branch side; echo x >~/side/x; flexfs merge side; is 'x 2' "$(cat x src | xargs)"
  fails 'already mounted on' flexfs mount $STORE ~/again --branch side; fails 'first mount decides --autosave' flexfs mount $STORE ~/again --branch old --autosave 1s
  cd; flexfs unmount $MOUNT; flexfs mount $STORE ~/side --branch side; flexfs mount $STORE $MOUNT --branch main; is 2 $(cat $MOUNT/out); flexfs unmount ~/side`,
);

check(
  "a command in a fork sees it at the drive's path, and can change nothing else",
  `mkdir sub; echo 1 >sub/f; flexfs fork other; flexfs push ~/replica.db; cd sub
  flexfs run --fork a -- sh -c 'pwd >where; echo 2 >$MOUNT/sub/f' 2>~/said; grep 'flexfs merge a' ~/said
  is "1 2 $MOUNT/sub" "$(cat f $MOUNT@a/sub/f $MOUNT@a/sub/where | xargs)"; exits 7 flexfs run --fork a -- sh -c 'exit 7'; exits 127 flexfs run --fork a -- no-such
  for attempt in 'touch $MOUNT@other/x' 'echo x >>$STORE' 'rm $STORE' 'rm $STORE-wal' 'rm ~/replica.db' 'ls $XDG_STATE_HOME/flexfs/*' 'flexfs prune --keep-last 1 -C $STORE' \\
      'umount $MOUNT' "touch /proc/$$/root$MOUNT/x" 'touch $MOUNT/.versions/1/x'; do
    if flexfs run --fork a -- sh -c "$attempt"; then die "it could: $attempt"; fi
  done
  flexfs -C $MOUNT@a undo --run latest; is 1 $(cat $MOUNT@a/sub/f)`,
);

mountTest(
  t,
  'it cannot change a fork that is made while it runs',
  async (drive) => {
    // Where mounts are shared, as under systemd, a later one appears in every namespace.
    drive.sh('mkdir ~/shared; mount --bind ~/shared ~/shared; mount --make-shared ~/shared');
    const run = await drive.background(
      `flexfs run --fork a -- sh -c 'echo; read _; cat ~/shared/b/f; touch ~/shared/b/x 2>&1'`,
    );
    drive.sh('echo seen >f; flexfs fork b ~/shared/b');
    run.stdin.end('\n');
    t.equal((await run.lines.next()).value, 'seen');
    t.match((await run.lines.next()).value, /Read-only file system/);
    await run.ended;
    drive.sh('touch ~/shared/b/x; flexfs unmount ~/shared/b; umount ~/shared');
  },
  { ...NATIVE_ONLY, ...NEEDS_ROOT },
);

check(
  'purge and gc reach into the forks',
  `echo .env >.flexfsignore; echo hunter2-secret >key; flexfs fork a; A=$MOUNT@a; cat $A/key; echo kept >$A/.env
  exec 3>$A/open; head -c 3M /dev/urandom | tee ~/data >&3; flexfs purge key --yes; exec 3>&-
  test ! -e $A/key; cmp ~/data $A/open; exits 1 grep -q hunter2-secret $STORE; flexfs merge a; is kept $(cat .env); flexfs verify`,
);

t.test(
  'a full disk refuses the writes of all mounts in time, and deleting a fork makes room',
  NEEDS_ROOT,
  (t) => {
    driveOnDisk(t, 60).mount()
      .sh(`${FILL}; echo cache >.flexfsignore; head -c 1M /dev/urandom | tee ~/kept >kept; flexfs fork a; flexfs fork b
    fill $MOUNT@a/cache & fill $MOUNT@b/cache; wait $!; flexfs fork --delete a; flexfs fork --delete b
    head -c 20M /dev/urandom | tee ~/more >more; cd; flexfs unmount $MOUNT; flexfs mount $STORE $MOUNT; cmp kept $MOUNT/kept; cmp more $MOUNT/more; flexfs verify $MOUNT`);
    t.end();
  },
);

check(
  'a fork that another machine has deleted is unmounted here, and its changes show here',
  `flexfs fork a; flexfs push ~/disk.db; flexfs clone ~/disk.db ~/b.db; flexfs mount ~/b.db ~/b; flexfs fork a -C ~/b; test ! -e ~/b@a/f
  echo 1 >$MOUNT@a/f; flexfs push; flexfs pull -C ~/b; is 1 $(cat ~/b@a/f)
  flexfs fork --delete a; flexfs push; flexfs pull -C ~/b@a; soon 'test -z "$(findmnt -n ~/b@a || :)"'; echo 2 >~/b/g; flexfs unmount ~/b; flexfs verify ~/b.db`,
);

check(
  'a merge takes a database that is open in the fork as it is then',
  `sqlite3 n.db 'pragma journal_mode=wal; create table t (a)'; flexfs fork a
  coproc sqlite3 $MOUNT@a/n.db; echo 'insert into t values (1); select 1;' >&"\${COPROC[1]}"; read -r <&"\${COPROC[0]}"
  flexfs merge a; is '1 ok' "$(sqlite3 n.db 'select * from t; pragma integrity_check' | xargs)"; fails busy flexfs fork --delete a
  echo .quit >&"\${COPROC[1]}"; wait`,
);

t.test('forks work in an encrypted volume on a URL, and travel with it', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  served.admit(drive.env);
  drive.env.FLEXFS_PASSPHRASE = 'phrase';
  drive.sh(`flexfs init $STORE --encrypt; flexfs push $URL -C $STORE; flexfs mount $URL $MOUNT; cd $MOUNT; echo .env >.flexfsignore; echo 1 | tee f .env >/dev/null
    flexfs run --fork secret-name -- sh -c 'echo 2 | tee f .env'; cd; flexfs unmount $MOUNT; flexfs audit $URL; flexfs verify $URL
    flexfs clone $URL ~/clone.db; exits 1 grep -q secret-name ~/clone.db; flexfs merge secret-name -C ~/clone.db
    flexfs mount ~/clone.db $MOUNT; is '2 2' "$(cat $MOUNT/f $MOUNT/.env | xargs)"`);
});

mountTest(
  t,
  'fuse-native says that it cannot mount a fork, and still merges a branch',
  (drive) => {
    drive.sh(`fails 'needs the native driver' flexfs fork a; test ! -e $MOUNT@a; is '* main' "$(flexfs branch | cut -c1-6)"
      flexfs branch side; flexfs switch side; echo 1 >f; flexfs switch main; flexfs merge side; is 1 $(cat f)`);
  },
  { drivers: process.arch === 'x64' ? ['fuse-native'] : [] },
);
