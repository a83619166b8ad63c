// Plain git, through git-remote-flexfs.
import { existsSync } from 'node:fs';
import t from 'tap';
import { Drive, PROJECT, until } from '../../helpers/drive.js';
import { Served } from '../../helpers/server.js';

const PRELUDE = `
  export GIT_{AUTHOR,COMMITTER}_NAME=Test GIT_{AUTHOR,COMMITTER}_EMAIL=test@example.invalid
  R=flexfs::$STORE; cd ~; [[ -d repo ]] || git init -qb trunk $FORMAT repo; cd repo
  commit() { git add -A; git commit -q --allow-empty -m "$1"; }
  blob() { git hash-object -w --stdin; }
  raw() { git hash-object -w --literally -t $1 --stdin; }
  entry() { printf '%s %s\\0' "$1" "$2"; printf "$(sed 's/../\\\\x&/g' <<<$3)"; }
  comes_back() {
    rm -rf ~/copy; git clone -q --mirror $R ~/copy; git -C ~/copy fsck --full \${1---strict} 2>&1
    is "$(git for-each-ref)" "$(git -C ~/copy for-each-ref)"
  }
`;

function repository(t, format = '') {
  const drive = Drive.for(t);
  drive.env.FORMAT = format;
  drive.git = (script) => drive.sh(PRELUDE + script);
  return drive;
}

const ODD_HISTORY = `
  mkdir -p d/e .versions; echo one >d/e/f; seq 20000 >long; echo real >.versions/1; : >empty; printf '#!/bin/sh\\n' >run; chmod +x run
  ln -s d/e/f link; echo a >$'caf\\xe9'; echo b >$'new\\nline'; echo c >d.x; echo c >d0; commit first
  git checkout -qb $'side/\\xe9'; sed -i 's/^1000$/changed/' long; chmod -x run; git mv d moved; commit side
  git checkout -q trunk; rm link; mkdir link; echo x >link/x; git rm -qr .versions; echo more >>long
  git -c i18n.commitEncoding=ISO-8859-1 commit -qam $'d\\xe9j\\xe0 vu\\n\\nThe body' ; git merge -q --no-edit $'side/\\xe9' >/dev/null
  git update-index --add --cacheinfo 160000,$(git rev-parse HEAD | tr 0-9 1-90),module; git commit -qm submodule
  git update-ref refs/heads/trunk $(git cat-file commit HEAD | sed 's/^committer.*/&\\ngpgsig -----BEGIN PGP SIGNATURE-----\\n \\n abc\\n -----END PGP SIGNATURE-----/' | raw commit)
  git tag light HEAD~; git tag -am note v1; git -c advice.nestedTag=false tag -am outer v2 v1; git notes add -m noted
  git update-ref refs/heads/orphan $(git commit-tree -m empty $(git mktree </dev/null))`;

for (const format of ['', '--object-format=sha256']) {
  t.test(`a clone has the same ids ${format}`, async (t) => {
    const drive = repository(t, format);
    drive.git(
      `${ODD_HISTORY}; git push -q --mirror $R; comes_back; is refs/heads/trunk $(git -C ~/copy symbolic-ref HEAD)`,
    );
    drive.git('is "$(git ls-remote --symref .)" "$(git ls-remote --symref $R)"');
    const log = drive.json('log', '-C', drive.store);
    t.same(
      log.flatMap(({ commit }) => commit ?? []).sort(),
      drive.git('git rev-list --all | sort').trim().split('\n'),
    );
    t.match(log.map(({ message }) => message).join(), /déjà vu\n\nThe body/);
    t.match(drive.must('log', 'long', '-C', drive.store, '--branch', 'trunk').stdout, /[0-9a-f]{10} side\n/);
    drive.mount().git(`
      fails 'Read-only' touch $MOUNT/x; test -d $MOUNT/module; is "one real" "$(cd $MOUNT/.versions/$(git rev-parse trunk~3); echo $(cat link .versions/1))"
      for id in $(git rev-list trunk); do
        rm -rf ~/tree; mkdir ~/tree; git archive $id | tar -xC ~/tree; diff -r --no-dereference ~/tree/ $MOUNT/.versions/$id/
      done
      test -x $MOUNT/.versions/$(git rev-parse --short=7 trunk~2)/run; test ! -x $MOUNT/.versions/v2/run
      mkdir -p module; echo live >live; commit live; git push -q $R trunk; is live $(cat $MOUNT/live); flexfs audit $MOUNT; flexfs verify $MOUNT`);
    t.match(drive.unmount().run('rollback', 1, '-C', drive.store), { status: 3, stderr: /a Git volume/ });
  });
}

t.test(
  "this project's own history goes in and comes out",
  { skip: !existsSync(`${PROJECT}/.git`) && 'not a checkout' },
  async (t) => {
    const drive = repository(t);
    // A checkout may be shallow, so its last commits are replayed as a whole history.
    drive.git(`
    for id in $(git -c safe.directory='*' -C '${PROJECT}' rev-list --reverse -12 HEAD); do
      git rm -qrf --ignore-unmatch .; git -c safe.directory='*' -C '${PROJECT}' archive $id | tar -x; commit $id
    done
    git push -q $R trunk; comes_back`);
    t.ok(drive.json('audit', drive.store).ok);
  },
);

t.test('refs behave as on any remote', async (t) => {
  const drive = repository(t);
  drive.git(`
    fails 'no store' git ls-remote $R; echo 1 >f; commit one; git push -q -n $R trunk; test ! -e $STORE
    git remote add origin $R; git push -q origin trunk trunk:topic; (cd; git clone -q flexfs::store.db other)
    git config --global push.useForceIfIncludes true; git config --global push.gpgSign if-asked
    echo 2 >f; commit two; git tag -am tag v1; git push -q --follow-tags origin trunk
    cd ~/other; echo 3 >g; commit three; fails 'fetch first' git push; fails 'stale info' git push --force-with-lease
    git fetch -q; git rev-parse -q --verify v1 >/dev/null; is 4 $(git count-objects -v | awk '/in-pack/ { print $2 - 3 }')
    fails 'non-fast-forward' git push; fails 'atomic push failed' git push --atomic origin trunk:new trunk:topic/clash
    git push -q --force-with-lease --no-force-if-includes; git push -q origin :topic; git push -q origin trunk:topic/free
    git tag -f v1 >/dev/null; fails 'already exists' git push origin v1; fails 'current branch' git push origin :trunk
    is 'HEAD refs/heads/topic/free refs/heads/trunk refs/tags/v1 refs/tags/v1^{}' "$(echo $(git ls-remote origin | cut -f2))"
    cd ~/repo; git pull -q --rebase origin trunk; is 3 $(cat g); git reset -q --hard v1~; git push -qf origin trunk
    flexfs switch topic/free -C $STORE; git clone -q $R ~/third; is topic/free $(git -C ~/third branch --show-current)
    is '' "$(find ~ -name '*.keep')"`);
  t.match(drive.json('prune', '--keep-last', 1, '-C', drive.store), { removed: 0 });
  t.match(drive.run('prune', 1, '-C', drive.store), { status: 3, stderr: /a Git ref reaches it/ });
  drive.git('git push -q origin :v1');
  t.match(drive.json('prune', '0..9', '-C', drive.store), { removed: 1, ranges: [[2, 2]] });
  drive.git(
    'flexfs gc $STORE; git push -q origin v1; git clone -q $R ~/fourth; git -C ~/fourth fsck; is 2 $(git -C ~/fourth show v1:f)',
  );
});

t.test('partial and single-branch clones work as from a server that cannot filter', async (t) => {
  const drive = repository(t);
  drive.timeout = 60_000;
  const said = drive.git(`
    echo 1 >f; commit one; git tag -am tag v1; echo 2 >f; commit two; git push -q --mirror $R
    git clone -q --single-branch $R ~/single; is v1 $(git -C ~/single tag)
    timeout 20 git clone -q --filter=blob:none $R ~/partial 2>&1
    echo 3 >f; commit three; git push -q $R trunk; timeout 20 git -C ~/partial pull -q; is 3 $(cat ~/partial/f)
    git config uploadpack.allowFilter true; git clone -q --filter=blob:none file://$PWD ~/lazy
    git -C ~/lazy push -q flexfs::$HOME/lazy.db trunk; is 1 $(flexfs cat f --at 1 -C ~/lazy.db)
    git init -q --object-format=sha256 ~/wide; fails 'holds sha1 ids' git -C ~/wide fetch $R`);
  t.match(said, /the filter is ignored/);
});

t.test('a clone keeps leading to its store, also an empty one by a relative path', async (t) => {
  const drive = repository(t);
  const urls = drive.git(`
    cd; flexfs init store.db >&2; git clone -q flexfs::store.db first; cd first
    commit one; git push -q origin HEAD; is '' "$(git status --short)"; git config remote.origin.url
    cd; git config --global url.flexfs::$HOME/.insteadOf home:; git clone -q home:store.db second
    git -C second config remote.origin.url
    cd repo; flexfs init ../empty.db >&2; git remote add near flexfs::../empty.db; git fetch -q near; git config remote.near.url`);
  t.same(urls.trim().split('\n'), [`flexfs::${drive.store}`, 'home:store.db', 'flexfs::../empty.db']);
  t.match(drive.git('commit one; git push flexfs::../typo.db trunk 2>&1'), /created .*typo.db/);
});

t.test('first pushes at the same time take turns', async (t) => {
  const drive = repository(t);
  const said = drive.git(`
    commit one
    for round in 1 2 3; do
      pushes=(); for name in a b c c; do git push -q $R$round trunk:refs/heads/$name 2>&1 & pushes+=($!); done
      for push in \${pushes[@]}; do wait $push; done
      is 3 $(git ls-remote --heads $R$round | wc -l); flexfs audit $STORE$round >&2
    done`);
  t.equal(said, '');
});

t.test('a mount follows a switch and a tag, and commands take refs with slashes', async (t) => {
  const drive = repository(t);
  drive.git(
    'echo 1 >f; commit one; git checkout -qb feature/x; echo 2 >f; commit two; git checkout -q trunk; git push -q --all $R',
  );
  drive.mount().sh(`
    is 1 $(cat f); flexfs switch feature/x; is 2 $(cat f); flexfs tag kept trunk; is 1 $(cat .versions/kept/f)
    fails 'mounted read-only' flexfs gc`);
  t.match(drive.json('diff', 'trunk', 'feature/x', '-C', drive.dir), [{ change: 'modified', path: 'f' }]);
  t.match(drive.git('git ls-remote --symref $R HEAD'), /^ref: refs\/heads\/feature\/x/);
});

t.test('what cannot be kept exactly is refused with the reason', async (t) => {
  const drive = repository(t);
  drive.git(`
    echo 1 >f; commit one; commit two; b=$(echo x | blob)
    refused() { fails "$1" git push $R $(git commit-tree -m odd $(raw tree)):refs/heads/odd; }
    (entry 100644 b $b; entry 100644 a $b) | refused 'is not sorted'
    (entry 100644 a $b; entry 100755 a $b) | refused 'has a twice'
    entry 100644 .. $b | refused 'no file can have'; entry 100644 $(printf %0256d 1) $b | refused 'more than 255 bytes'
    entry 120000 l $(blob </dev/null) | refused 'no symlink can have'
    bomb=$(entry 100644 f $b | raw tree); for i in $(seq 12); do bomb=$(for n in 0 1 2 3 4 5 6 7 8 9; do entry 40000 $n $bomb; done | raw tree); done
    entry 40000 d $bomb | refused 'more than 5000000 files'
    fails 'leads to a blob' git push $R $b:refs/tags/key
    git clone -q --depth 1 file://$PWD ~/shallow; fails 'unshallow' git -C ~/shallow push $R trunk
    rotten=.git/objects/$(echo sound | blob | sed 's|..|&/|'); cp -f .git/objects/\${b:0:2}/\${b:2} $rotten
    entry 100644 f $(echo sound | git hash-object --stdin) | refused 'no sound blob'
    is '' "$(git ls-remote $R)"
    git update-ref refs/heads/legacy $(git commit-tree -m old $( (entry 040000 d $(git rev-parse HEAD^{tree}); entry 100664 f $b) | raw tree))
    git replace --graft trunk; git push -q --mirror $R; comes_back ''
    fails 'cannot deepen' git -C ~/shallow fetch --unshallow $R trunk
    flexfs mount ~/files.db $MOUNT; echo a >$MOUNT/a; fails 'not a Git repository' git push flexfs::$HOME/files.db trunk`);
  t.ok(drive.json('verify', drive.store).ok);
});

t.test("the paper's example: five changes of 20 KB to 400 KB add about 500 KB", async (t) => {
  const drive = repository(t);
  const empty = drive.sh('flexfs init $STORE >&2; stat -c %s $STORE');
  drive.git(`
    head -c 400000 /dev/urandom >f; commit 0
    for i in 1 2 3 4 5; do head -c 20000 /dev/urandom | dd of=f bs=1000 seek=$((i * 61)) conv=notrunc status=none; commit $i; git push -q $R trunk; done
    comes_back`);
  const added = drive.json('log', '-C', drive.store).reduce((sum, { addedBytes }) => sum + addedBytes, 0);
  t.ok(added <= 500_000 && added > 499_000, `${added} bytes of blocks`);
  const [grown, loose, cloned] = drive
    .sh('du -sb store.db repo/.git/objects copy/objects')
    .match(/^\d+/gm)
    .map(Number);
  t.ok(grown - empty < 620_000 && loose > 2e6 && cloned < 560_000, `${grown - empty}, ${loose}, ${cloned}`);
});

t.test('large files come back whole, and those that can shrink are compressed', async (t) => {
  const drive = repository(t);
  drive.git(`
    head -c 3000001 /dev/urandom >noise; head -c $((2 ** 20 + 1)) /dev/urandom >edge; head -c 4M <(yes text || :) >text
    (head -c 100k /dev/urandom; cat text) >mixed; commit large; git push -q $R trunk; comes_back`);
  const cloned = parseInt(drive.sh('du -sb copy/objects'));
  t.ok(cloned > 4e6 && cloned < 4.5e6, `${cloned} bytes`);
});

t.test('an interrupted push moves no ref, and the next one goes on', async (t) => {
  const drive = repository(t);
  const before = drive.git(`
    commit start; git push -q $R trunk; git ls-remote $R
    for i in $(seq 3000); do printf 'commit refs/heads/trunk\\ncommitter T <t@example.invalid> 1 +0000\\ndata 0\\n'; ((i > 1)) || echo 'from trunk^0'
      printf 'M 644 inline f\\ndata <<E\\n%s\\nE\\n' $i; done | git fast-import --quiet`);
  const pusher = await drive.background(`cd ~/repo; echo; git push -q flexfs::$STORE trunk`, drive.home);
  await until('some commits are in', () => drive.json('status', drive.store).versions > 10);
  await drive.stop(pusher);
  t.equal(drive.git('git ls-remote $R'), before);
  drive.git('git push -q $R trunk; comes_back');
  t.match(drive.json('verify', drive.store), { ok: true, versions: 3002 });
});

t.test('an encrypted Git volume is outsourced like any other', async (t) => {
  const drive = repository(t);
  (await Served.start(t)).admit(drive.env);
  drive.env.FLEXFS_PASSPHRASE = 'secret';
  drive.git(`
    flexfs init $STORE --encrypt; echo a >SECRET; commit SECRET; git tag -am SECRET SECRET; git push -q --mirror $R; flexfs push $URL -C $STORE
    exits 1 grep -qE "SECRET|$(git rev-parse HEAD)" $STORE; rm $STORE; flexfs clone $URL $STORE; comes_back`);
  t.ok(drive.json('audit', drive.env.URL).ok);
});
