// Undo, restore and merge beside Git, databases and ignored files.
import t from 'tap';
import { Drive, mountTest, NATIVE_ONLY, NEEDS_ROOT, PROJECT } from '../../helpers/drive.js';
import { Served } from '../../helpers/server.js';
import { driveOnDisk } from '../../helpers/small-disk.js';

const GIT = `share() { declare -f "$@" >>~/functions; export BASH_ENV=~/functions; }
  git config --global user.name T; git config --global user.email t@example.org
  commit() { echo $1 >$1; git add $1; git commit -qm $1; }; share commit
  subjects() { git log "$@" --format=%s | sort | xargs; }`;

/** `meanwhile COMMAND`, in a run, has a shell outside the run do that. */
const MEANWHILE = `mkfifo ~/ask ~/done; (while read -r line <~/ask && [[ $line ]]; do eval "$line"; echo >~/done; done) >&2 &
  trap 'echo >~/ask' EXIT; meanwhile() { echo "$*" >~/ask; read -r <~/done; }; share meanwhile`;

function check(name, script, options = NATIVE_ONLY) {
  mountTest(t, name, (drive) => void drive.sh(`${GIT}\n${script}`), options);
}

for (const rules of ['', '.git/']) {
  check(
    `an undo takes a repository back whole, or leaves it whole, with the rules '${rules}'`,
    `echo '${rules}' >.flexfsignore; git init -qb main; commit a
    flexfs run -- bash -c 'commit b'; made=$(git rev-parse HEAD); touch a; git status >/dev/null; flexfs undo
    is a "$(subjects --all)"; git cat-file -e $made; test ! -e b; is '?? .flexfsignore' "$(git status --short)"

    flexfs run -- bash -c 'commit c'; run=$(latest); git branch keep
    flexfs undo --run $run | grep 'left  *.git: this Git repository has been used since'
    git fsck --no-dangling; is 'a c' "$(subjects keep)"; test ! -e c

    flexfs run -- bash -c 'commit d'; run=$(latest); commit mine; flexfs undo --run $run --force
    git fsck --no-dangling; is 'a c d mine' "$(subjects)"; test ! -e d; test -e mine

    flexfs run -- bash -c 'git worktree add -q tree; cd tree; commit e'; run=$(latest); git merge -q tree
    flexfs undo --run $run; git fsck --no-dangling; is 'a c d e mine' "$(subjects)"; git -C tree status

    flexfs run -- bash -c 'echo x >x; git add x'; run=$(latest); echo y >y; git add y; flexfs undo --run $run; git ls-files | grep y
    flexfs run -- git clone -q . copy; flexfs undo; test ! -e copy`,
  );
}

check(
  'a refresh of any kind of Git index is no change',
  `for kind in 'sha1 2' 'sha1 4' 'sha256 3'; do
    set -- $kind; git init -q --object-format=$1 $1-$2; cd $1-$2; commit a-long-name; commit a-longer-name
    touch later; git add -N later; git update-index --index-version $2
    flexfs run -- bash -c 'commit b'; run=$(latest); before=$(md5sum .git/index); touch -d 2020-01-01 a-*; git status >/dev/null
    [[ $before != "$(md5sum .git/index)" ]]; flexfs undo --run $run; is 'a-long-name a-longer-name' "$(subjects)"; cd ..
  done`,
);

check(
  'undo and restore mend whatever a run has done inside a repository',
  `git init -qb main app; cd app; commit A; git gc -q; commit B; git worktree add -q ../tree; start=$(latest)
  sound() { git fsck --no-dangling; is 'A B' "$(subjects)"; git -C ../tree status; }
  spoil='find .git/objects -type f -exec sh -c "chmod u+w {}; echo >{}" ;'
  flexfs run -- sh -c "\${spoil%;} \\;"; flexfs undo; sound; sh -c "\${spoil%;} \\;"; flexfs restore . --from $start; sound
  for harm in 'rm -r ../tree' 'touch .git/index.lock' 'mv .git old.git; git init -q; commit z'; do
    flexfs run -- bash -c "$harm"; flexfs undo; sound; test ! -e .git/index.lock -a ! -e old.git
  done
  flexfs run -- sh -c 'rm -rf .git/objects/??; echo >>.git/description; echo evil >.git/hooks/pre-push'; run=$(latest)
  git config user.name Z; flexfs undo --run $run | grep 'left  *.git'; sound; test ! -e .git/hooks/pre-push`,
);

check(
  'a repository inside an ignored folder or another repository is a unit of its own',
  `echo vendor/ >.flexfsignore; git init -qb main vendor/lib; (cd vendor/lib; commit a)
  flexfs run -- touch vendor/x; run=$(latest); (cd vendor/lib; commit mine); flexfs undo --run $run --force
  test ! -e vendor/x; is 'a mine' "$(cd vendor/lib; subjects)"
  git init -qb main app; cd app; git -c protocol.file.allow=always submodule -q add ../vendor/lib sub; commit one
  flexfs run -- bash -c 'commit two'; run=$(latest); touch -d 2020-01-01 sub/a; git -C sub status; flexfs undo --run $run; is one "$(subjects)"`,
);

check(
  'an undo puts no ignored content into history, and keeps a hard link to an ignored name',
  `printf '%s\\n' .env modules/ >.flexfsignore; echo hunter2 >.env; flexfs run -- sh -c 'echo KEY= >.env'; run=$(latest); mv .env example
  fails 'no longer ignored' flexfs undo --run $run; flexfs undo --run $run --force; is 'hunter2 KEY=' "$(cat .env example | xargs)"
  is '' "$(flexfs grep hunter2)"; sed -i s/hunter2/hunter3/ .env; flexfs purge .env --yes; is '' "$(flexfs grep hunter3)"
  mkdir modules; echo 1 >f; ln f modules/f; flexfs run -- rm f; flexfs undo; test f -ef modules/f`,
);

t.test('nor does a merge, and it loses no file that was moved into a repository', (t) => {
  Drive.for(t).mount()
    .sh(`${GIT}; printf '%s\\n' .env 'conf/*.key' >.flexfsignore; seq 9 | tee .env late note >/dev/null; git init -qb main; commit a
    flexfs push ~/disk.db; flexfs clone ~/disk.db ~/b.db; flexfs mount ~/b.db ~/b
    mv .env example; echo '*.tmp' >>.flexfsignore; sed -i 1s/$/A/ late; echo A >conf; commit by-a; flexfs push
    cd ~/b; echo late >>.flexfsignore; mkdir conf; echo hunter2 | tee -a .env late conf/a.key >/dev/null; echo more >>note; mv note .git/note; commit by-b
    cd; flexfs unmount ~/b; flexfs pull --merge -C ~/b.db; flexfs mount ~/b.db ~/b; cd ~/b
    echo late >>.flexfsignore; grep -q hunter2 .env; is '1A hunter2' "$(grep '[Ah]' late | xargs)"; is 'hunter2 more' "$(cat conf.conflict-*/a.key) $(tail -1 note)"
    is '' "$(flexfs grep hunter2)"`);
  t.end();
});

check(
  'a restore removes no Git object',
  `git init -q app; cd app; commit a; first=$(latest); commit b; made=$(git rev-parse HEAD); cd ..
  flexfs restore app --from $first; cd app; is a "$(subjects)"; git fsck --no-dangling; is 'a b' "$(subjects $made)"`,
);

check(
  'undoing a run covers ignored files, and whatever it did to the rules',
  `printf '%s\\n' .env data/ .git/ >.flexfsignore; echo secret >.env; echo a >a; mkdir data; echo 1 >data/n; echo old >key
  flexfs run -- rm .env a 2>~/said; grep '\\.env' ~/said; flexfs undo; is 'secret a' "$(cat .env a | xargs)"
  flexfs undo; test ! -e .env; flexfs undo; fails 'no version' flexfs log .env

  flexfs run -- sh -c 'echo other >.env'; echo later >b; flexfs undo .env; is 'secret later' "$(cat .env b | xargs)"
  flexfs run -- sh -c 'echo other >.env'; run=$(latest); echo mine >.env; fails 'changed later' flexfs undo --run $run
  flexfs undo --run $run --force; is secret $(cat .env); flexfs undo; is mine $(cat .env)

  flexfs run -- sh -c 'echo "*.o" >.flexfsignore'; flexfs undo; is 1 $(cat data/n); test ! -e .versions/latest/data
  flexfs run -- sh -c 'echo key >>.flexfsignore; echo new >key'; flexfs undo; is 'old old' "$(cat key .versions/latest/key | xargs)"
  git init -q app; echo f >app/f; flexfs run -- mv app web; flexfs undo; test ! -e web; git -C app status --short | grep f`,
);

check(
  'undoing versions deletes no file that they only stopped ignoring',
  `echo data/ >.flexfsignore; mkdir data; echo 1 >data/n; echo 2 >data/m
  first=$(($(latest) + 1)); mv data/m m; echo 3 >new; mv new m; echo >.flexfsignore; echo 4 >data/new; echo 5 >other
  flexfs undo $first..latest | grep 'left  *m: '; is '1 3' "$(cat data/n m | xargs)"; test ! -e other; test ! -e data/new`,
);

check(
  'an undo leaves what others did to ignored files during the run, and takes an ignored folder only whole',
  `${MEANWHILE}; printf '%s\\n' '*.log' modules/ >.flexfsignore; mkdir modules; echo 1 >modules/a
  flexfs run -- bash -c 'echo 2 >modules/a; meanwhile "echo mine >my.log"; echo 2 >modules/b; echo x >run.log'
  flexfs undo; is 'a 1 mine' "$(ls modules) $(cat modules/a *.log | xargs)"
  flexfs run -- bash -c 'echo 2 >modules/a; meanwhile "echo 3 >modules/c"; echo 2 >modules/b'; run=$(latest)
  fails 'modules: this ignored folder was changed later' flexfs undo --run $run; is 'a b c' "$(ls modules | xargs)"
  flexfs undo --run $run --force; is 'a 1' "$(ls modules) $(cat modules/a)"`,
);

check(
  'the review of a run is what undoing it does',
  `${MEANWHILE}; echo .env >.flexfsignore; echo 1 >.env; seq 30 >f; echo x >old
  flexfs run -- bash -c 'sed -i "2s/$/ run/" f; meanwhile "sed -i 15s/$/mine/ f"; sed -i~ "28s/$/ run/" f; mv old new; echo 2 >.env'
  run=$(latest); changed() { grep '^[-+][0-9]' | head -6 | xargs; }
  is '-1 +2 -2 +2 run -28 +28 run' "$(flexfs log --run $run -p | changed)"
  is '-1 +2 -2 +2 run -28 +28 run' "$(flexfs diff --run $run -p | changed)"
  is 'modified .env modified f added f~ renamed old -> new' "$(flexfs diff --run $run | xargs)"
  flexfs diff --run $run -p >~/patch; cp -a . ~/copy; (cd ~/copy; git apply -R ~/patch); flexfs undo; diff -r . ~/copy
  flexfs diff --run $run 2>&1 | grep 'no longer has these changes'
  flexfs run -- sh -c 'echo 3 >.env'; flexfs log -n 1 | grep '\\.env'`,
);

check(
  'undo takes several paths, and passes over a refresh of the index',
  `git init -q; commit a; flexfs run -- touch x y z; flexfs undo x y; is 'a z' "$(ls | xargs)"
  echo 2 >b; touch -d 2020-01-01 a; git status >/dev/null; flexfs undo; test ! -e b`,
);

check(
  "after a script has rewritten a shared drive, an undo by program or user keeps the others' saves",
  `chmod 777 .; as() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
  seq 20 | tee a b >/dev/null; chmod 666 a b; first=$(($(latest) + 1))
  sed -i 1s/$/bad/ a; echo mine >>a; sed -i 1s/$/bad/ b; echo new >c; flexfs undo $first..latest --program sed
  is '1 mine 1 new' "$(sed -n '1p;$p' a | xargs) $(head -1 b) $(cat c)"
  first=$(($(latest) + 1)); as sh -c 'rm c; echo bad >>b'; sh -c 'echo good >d'; as sh -c 'mkdir e; echo bad >e/f'
  flexfs undo $first..latest --user nobody; is 'a b c d 20' "$(ls | xargs) $(tail -1 b)"
  fails 'by that program, user or machine' flexfs undo $first..latest --machine elsewhere`,
  { ...NATIVE_ONLY, ...NEEDS_ROOT, options: ['--allow-other'] },
);

check(
  'a database goes back whole, and not while a program has its WAL open',
  `ask() { sqlite3 n.db '.dbconfig no_ckpt_on_close on' "$@" | tail -1; }; share ask
  sqlite3 n.db 'pragma journal_mode=wal; create table t (a)'; flexfs run -- sqlite3 n.db 'insert into t values (1)'; run=$(latest)
  ask 'insert into t values (2)'; fails 'n.db: this SQLite database was changed later' flexfs undo --run $run
  flexfs undo --run $run --force; is 0 $(ask 'select count(*) from t')
  flexfs run -- bash -c "ask 'insert into t values (3)'"; run=$(latest); flexfs undo --run $run n.db; is 0 $(ask 'select count(*) from t')
  flexfs run -- sqlite3 n.db 'insert into t values (4)'; run=$(latest)
  coproc sqlite3 n.db; echo 'select count(*) from t;' >&"\${COPROC[1]}"; read -r <&"\${COPROC[0]}"
  fails 'has the SQLite database n.db open' flexfs undo --run $run; fails 'n.db open' flexfs undo --run $run --dry-run; fails 'stop it first' flexfs restore n.db
  echo .quit >&"\${COPROC[1]}"; wait; test ! -e n.db-wal
  coproc sqlite3 n.db; echo 'select count(*) from t;' >&"\${COPROC[1]}"; read -r <&"\${COPROC[0]}"; fails 'n.db open' flexfs undo --run $run
  echo .quit >&"\${COPROC[1]}"; wait; flexfs undo --run $run; is '0 ok' "$(ask 'select count(*) from t') $(ask 'pragma integrity_check')"`,
);

check(
  'a PostgreSQL folder goes back whole',
  `PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -1):$PATH; pg() { setpriv --reuid postgres --regid postgres --clear-groups "$@"; }
  ask() { echo "$1" | pg postgres --single -F -D $MOUNT/pg postgres 2>&1; }; share pg ask
  mkdir pg; chown postgres pg; pg initdb -N --wal-segsize 1 -D $MOUNT/pg >/dev/null; start=$(latest)
  flexfs run -- bash -c "ask 'create table one (a int)'"; run=$(latest); ask 'create table two (a int)'
  fails 'pg: this PostgreSQL folder was changed later' flexfs undo --run $run pg/base
  echo '# mine' >>pg/postgresql.conf; flexfs restore pg/postgresql.conf | grep postgresql.conf; ask 'table two' | grep ' a'
  flexfs restore pg/global/pg_control --from $start | grep 'Restored pg from'; diff -r pg .versions/$start/pg`,
  { ...NATIVE_ONLY, ...NEEDS_ROOT, options: ['--allow-other'] },
);

t.test('damaged content does not replace a sound file, unless that is forced', (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('head -c 9000 /dev/urandom >f; echo sound >f');
  drive
    .unmount()
    .sh('sqlite3 $STORE "UPDATE blocks SET data = randomblob(length(data)) WHERE length(data) > 1000"');
  drive.mount()
    .sh(`for words in 'restore f' 'restore . --from 1' 'restore f --dry-run' 'undo 2..2'; do fails 'older content of f is damaged' flexfs $words; done
    is sound $(cat f); flexfs restore f --force; fails 'Input/output' cat f`);
  t.end();
});

check(
  'a run that fills node_modules says once how to ignore it, and a rule file can include .gitignore',
  `install() { flexfs run -- sh -c "mkdir -p node_modules/$1; cd node_modules/$1; seq 1000 | xargs touch" 2>&1; }
  install a | grep 'echo node_modules/ >>.flexfsignore'; [[ $(install b) != *.flexfsignore* ]]
  versioned() { ls -A .versions/latest/ | grep -v ignore | xargs; }
  echo 1 | tee a.o keep.o .env >/dev/null; printf 'node_modules\\r\\n*.o\\r\\n' >.gitignore; is '.env a.o keep.o node_modules' "$(versioned)"
  printf '#include .gitignore\\n!keep.o\\n' >.flexfsignore; is '.env keep.o' "$(versioned)"
  echo .env >>.gitignore; is keep.o "$(versioned)"; echo secret >.env
  vim -u NONE -esc 'set nocp backupcopy=no' -c '/node_modules/d' -c wq .gitignore; is 'keep.o node_modules' "$(versioned)"
  is "" "$(flexfs grep secret)"; rm .gitignore; is '.env a.o keep.o node_modules' "$(versioned)"
  echo '#include other' >.flexfsignore; flexfs status | grep 'line 1 can include only .gitignore'`,
);

t.test(
  'the old ignored files of a run are counted, pushed, and kept for 20 runs or a week, or until a purge',
  async (t) => {
    const [drive, served] = [Drive.for(t), await Served.start(t)];
    served.admit(drive.env);
    drive.mount()
      .sh(`echo .env >.flexfsignore; head -c 30000 /dev/urandom >~/secret; cp ~/secret .env; flexfs run -- rm .env
    flexfs gc 2>&1 | grep 'kept for undo'; flexfs du | grep -E '(29|30)[.0-9]* KiB .*\\.env'
    flexfs push $URL; flexfs clone $URL ~/clone.db; flexfs undo -C ~/clone.db; flexfs export .env ~/out -C ~/clone.db; cmp ~/secret ~/out
    holds() { python3 -c 'import sys; sys.exit(open(sys.argv[1], "rb").read()[200:232] not in open(sys.argv[2], "rb").read())' ~/secret $STORE; }
    holds; flexfs purge .env --yes; exits 1 holds; flexfs undo --run latest 2>&1 | grep 'no longer kept'; test ! -e .env

    echo 0 >.env; for i in {1..21}; do flexfs run -- sh -c "echo $i >.env" 2>/dev/null; runs[i]=$(latest); done
    flexfs undo --run \${runs[1]} --force 2>&1 | grep 'no longer kept'; flexfs undo --run \${runs[2]} --force; is 1 $(cat .env)
    flexfs run -- rm .env; flexfs tag run; flexfs verify`);
    drive.unmount()
      .sh(`CLOCK_DAYS=8 NODE_OPTIONS='--require ${PROJECT}/test/helpers/wrong-clock.cjs' flexfs tag later -C $STORE
    flexfs undo --run run -C $STORE 2>&1 | grep 'no longer kept'`);
  },
);

t.test('they give way before the disk is full, and a repair drops them if they are lost', NEEDS_ROOT, (t) => {
  const drive = driveOnDisk(t, 60).mount();
  drive.sh(`echo cache >.flexfsignore; head -c 30M /dev/urandom >cache; flexfs run -- rm cache; flexfs tag run
    head -c 30M /dev/urandom >data; flexfs undo --run run 2>&1 | grep 'no longer kept'; rm data; flexfs tag --delete run; flexfs prune --keep-last 1; flexfs gc
    head -c 9000 /dev/urandom >cache; flexfs run -- rm cache`);
  drive.unmount()
    .sh(`sqlite3 $STORE 'UPDATE blocks SET data = randomblob(length(data)) WHERE length(data) > 1000'
    fails 'kept for undo, are damaged' flexfs verify $STORE; flexfs repair $STORE --accept-loss; flexfs verify $STORE; flexfs gc $STORE`);
  t.end();
});

for (const isEncrypted of [false, true]) {
  t.test(
    `a merge keeps both sides' ignored files, databases and commits${isEncrypted ? ', encrypted and on a URL' : ''}`,
    async (t) => {
      const [drive, served] = [Drive.for(t), await Served.start(t)];
      served.admit(drive.env);
      if (isEncrypted) drive.env.FLEXFS_PASSPHRASE = 'phrase';
      drive.sh(`${GIT}; flexfs init $STORE ${isEncrypted ? '--encrypt' : ''}; flexfs mount $STORE $MOUNT; cd $MOUNT
      printf '%s\\n' '.env*' modules/ >.flexfsignore; mkdir modules; echo 1 | tee .env .env.gone .env.both n.csv modules/a >/dev/null
      git init -qb main repo; (cd repo; commit a); sqlite3 n.db 'pragma journal_mode=wal; create table t (a)'
      flexfs push $URL; flexfs clone $URL ~/b.db; flexfs mount ~/b.db ~/b
      echo '*.csv' >>.flexfsignore; echo A | tee .env.both modules/a >/dev/null; sqlite3 n.db "insert into t values ('A')"; (cd repo; commit by-a)
      cd ~/b; echo B | tee .env .env.both modules/b >/dev/null; rm .env.gone; echo 2 >>n.csv
      sqlite3 n.db '.dbconfig no_ckpt_on_close on' "insert into t values ('B')"
      (cd repo; commit by-b; echo s >a; git stash -q; echo t >a; git stash -q; git checkout -q --detach; commit adrift)
      flexfs push -C $MOUNT; flexfs gc; cd; flexfs unmount ~/b; flexfs pull --merge -C ~/b.db >~/said; flexfs push -C ~/b.db
      flexfs mount ${isEncrypted ? '$URL' : '~/b.db'} ~/b; cd ~/b
      is 'B 1 2' "$(cat .env n.csv | xargs)"; test ! -e .env.gone; is 'A B' "$(cat .env.both .env.conflict-*.both | xargs)"
      is 'A 1 B' "$(cat modules/* modules.conflict-*/* | xargs)"; is 2 "$(ls -d n*.db | wc -l)"
      is 'A B' "$(sqlite3 n.db 'select a from t') $(sqlite3 n.conflict-*.db 'select a from t')"
      echo >>.flexfsignore; [[ $(ls -A .versions/latest/) != *@(env|modules)* ]]; is 4 $(grep -c 'Both changed' ~/said)
      cd repo; git fsck --no-dangling; is 'a by-a' "$(subjects)"; is 'a by-b' "$(subjects --remotes)"; subjects --all | grep adrift
      is 2 $(git log --all --format=%s | grep -c '^WIP'); test -e by-a -a -e by-b; cd
      flexfs run -C ~/b -- rm -r b/modules b/.env; flexfs undo -C ~/b; is 'A B' "$(cat b/modules/a b/.env | xargs)"; flexfs unmount ~/b; flexfs verify $URL`);
    },
  );
}
