// Each refusal names a next step. These tests take that step.
import t from 'tap';
import { Drive, until } from '../../helpers/drive.js';
import { machine } from '../../helpers/remote-suite.js';
import { Served } from '../../helpers/server.js';

async function pushed(t, ...options) {
  const [drive, served] = [Drive.for(t), await Served.start(t, ...options)];
  const url = served.admit(drive.env);
  const { stderr } =
    (drive.mount().sh('mkdir d; echo one >d/f; echo secret >s; echo two >d/f'),
    drive.must('push', url, '-C', drive.dir));
  return { drive, served, url, stderr };
}

t.test('what an append-only server would refuse is refused unless forced', async (t) => {
  const { drive, served } = await pushed(t, '--append-only');
  const refusals = `for change in 'prune 1' 'purge s --yes' 'policy --keep-last 1 --yes'; do fails 'is append-only' flexfs $change; done`;
  drive.sh(`${refusals}; echo three >d/f; echo four >d/f; flexfs prune $(($(latest) - 1)); flexfs push`);
  await served.kill();
  drive.sh(refusals);
  await served.restart();
  t.match(drive.sh('flexfs prune 1; flexfs push'), /Removed 1[^]*Pushed/);
});

t.test('a policy is not applied to what an append-only server holds', async (t) => {
  const { drive, served } = await pushed(t);
  drive.sh('flexfs policy --keep-last 100 --every 1s');
  await served.restart('--append-only');
  drive.sh('flexfs push; echo three >d/f');
  await until('the policy is refused', () => /retention policy: .* is append-only/.test(drive.log));
  drive.sh('flexfs policy --keep-last 1 --force --yes');
  await until('the policy is applied', () => drive.json('log', '-C', drive.dir).length === 1);
  t.pass();
});

for (const change of ['prune 1 2 --force', 'prune --keep-last 1 --yes --force', 'purge s --yes --force']) {
  t.test(`after ${change}, a merge lets an append-only server take pushes again`, async (t) => {
    const { drive } = await pushed(t, '--append-only');
    const files = 'find . -type f | sort | xargs grep .';
    const before = drive.sh(
      `echo new >n; mv d e; flexfs ${change} >&2; fails 'pull --merge' flexfs push; ${files}`,
    );
    drive.unmount().sh('flexfs pull --merge -C $STORE; flexfs push -C $STORE; flexfs verify $URL');
    t.equal(drive.mount().sh(`is one $(cat .versions/1/d/f); flexfs verify >&2; ${files}`), before);
  });
}

t.test('so it does after a forced change of passphrase', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t, '--append-only')];
  served.admit(drive.env);
  Object.assign(drive.env, { FLEXFS_PASSPHRASE: 'first', FLEXFS_NEW_PASSPHRASE: 'second' });
  drive.json('init', drive.store, '--encrypt');
  drive
    .mount()
    .sh(
      "echo one >f; flexfs push $URL; fails append-only flexfs passphrase; flexfs passphrase --force; echo two >f; fails 'pull --merge' flexfs push",
    );
  t.match(
    drive.unmount().sh('FLEXFS_PASSPHRASE=second flexfs pull --merge -C $STORE'),
    /passphrase is now the remote's/,
  );
  t.equal(drive.sh('flexfs push -C $STORE >&2; flexfs cat f -C $URL'), 'two\n');
});

t.test('a clone without the key can be read and still pulls, and can go on under a new key', async (t) => {
  const { drive, url, stderr } = await pushed(t);
  t.match(stderr, /keep a copy elsewhere, with flexfs key export FILE/);
  const other = machine(t, drive);
  other.json('clone', url, other.store);
  other.mount().sh('cat d/f; ls -lR');
  drive.sh(
    "flexfs key export ~/key -C $URL; fails 'has the volume' flexfs key new ~/unneeded; echo three >d/f; is '' \"$(flexfs push 2>&1 >/dev/null)\"",
  );
  other.unmount().sh('flexfs pull -C $STORE; is three $(flexfs cat d/f -C $STORE)');
  other.mount().sh("echo mine >d/f; fails 'flexfs key new FILE' flexfs push");

  const heir = machine(t, drive);
  t.match(
    heir.must('mount', url, heir.dir).stderr,
    /If the key is lost.*flexfs clone .* flexfs key new FILE .* flexfs push NEW-URL/,
  );
  heir.unmount().sh('flexfs clone $URL $STORE; flexfs key new key -C $STORE; flexfs push $URL-2 -C $STORE');
  heir.store = `${url}-2`;
  heir.mount().sh('echo four >d/f; flexfs push; flexfs audit $URL-2; is one $(cat .versions/1/d/f)');
  other
    .unmount()
    .sh(`flexfs key import '${drive.home}/key'; flexfs push -C $STORE; is mine $(flexfs cat d/f -C $URL)`);
});

for (const step of [
  'flexfs mount $URL mount; is waiting $(cat mount/d/f); flexfs unmount mount',
  'flexfs push $URL',
]) {
  t.test(`saves in a cache follow a server that moves: ${step.slice(0, 12)}`, async (t) => {
    const { drive, served, url } = await pushed(t);
    drive.sh(`cp '${served.store()}' ~/behind; echo three >d/f; flexfs push`);
    drive.unmount().store = url;
    drive.mount('--timeout', '1s').sh('ls -l . d; cat d/f; echo warm >d/f; flexfs push');
    await served.kill();
    drive.sh('echo waiting >d/f');
    const moved = await Served.start(t);
    moved.admit(drive.env);
    drive.sh("fails 'If the remote has moved' flexfs push $URL");
    t.equal(drive.run('unmount', drive.dir).status, 3);
    drive.sh(`cp behind '${moved.store('behind')}'; cp '${served.store()}' '${moved.store()}'`);
    t.match(
      drive.must('mount', `${moved.endpoint}/behind`, drive.dir).stderr,
      /not pushed yet, and cannot go here/,
    );
    t.match(drive.unmount().sh(`{ ${step}; } 2>&1`), /were waiting for .* now go to/);
    drive.sh('is waiting $(flexfs cat d/f -C $URL); flexfs verify $URL');
  });
}

t.test('a merge keeps their attributes with our content, and our folder beside their file', async (t) => {
  const { drive, url } = await pushed(t);
  const other = machine(t, drive, true);
  other.json('clone', url, other.store);
  other.mount().sh('echo ours >d/f; mkdir both; echo inside >both/f');
  drive.sh('chmod 600 d/f; setfattr -n user.a -v b d/f; echo theirs >both; flexfs push');
  t.match(other.unmount().json('pull', '--merge', '-C', other.store).conflicts, [
    { path: 'both', keptAs: /^both\.conflict-/ },
  ]);
  t.equal(
    other.mount().sh('stat -c %a d/f; getfattr --only-values -n user.a d/f; cat d/f both both.conflict-*/f'),
    '600\nbours\ntheirs\ninside\n',
  );
});

t.test('two machines push different branches of a Git volume', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  served.admit(drive.env);
  const git = `export GIT_{AUTHOR,COMMITTER}_NAME=Test GIT_{AUTHOR,COMMITTER}_EMAIL=test@example.invalid; R=flexfs::$STORE
    on() { git checkout -q $1; echo $2 >$2; git add .; git commit -qm $2; }; `;
  drive.sh(`${git} git init -qb main repo; cd repo; echo >f; git add f; git commit -qm first; for b in ours theirs both; do git branch $b; done
    git push -q --all $R; flexfs push $URL -C $STORE`);
  const other = machine(t, drive, true);
  other.sh(`${git} flexfs clone $URL $STORE; git clone -q $R repo; cd repo; on ours o; on both b2; git branch new; git tag -am note v1
    git push -q --all $R; git push -q --tags $R`);
  drive.sh(`${git} cd repo; on theirs t; on both b1; git push -q --all $R; flexfs push -C $STORE`);
  other.sh("fails '--merge' flexfs push -C $STORE");
  t.same(other.json('pull', '--merge', '-C', other.store).conflicts, [
    { path: 'refs/heads/both', keptAs: 'refs/heads/both.conflict' },
  ]);
  other.sh('flexfs push -C $STORE; exits 1 grep merging <<<"$(ls)"');
  t.equal(
    drive.sh(
      `flexfs pull -C $STORE >&2; git clone -q --mirror flexfs::$STORE all; cd all; git fsck --strict; git for-each-ref --format='%(refname:short) %(subject)' | xargs`,
    ),
    'both b1 both.conflict b2 main first new b2 ours o theirs t v1 note\n',
  );
});

t.test('an idle writable mount follows the remote', async (t) => {
  const { drive, url } = await pushed(t);
  drive.remount('--push', url);
  machine(t, drive, true).sh('flexfs mount $URL cached; echo theirs >cached/d/f; flexfs unmount cached');
  await until('the mount has followed', () => drive.sh('cat d/f') === 'theirs\n');
  t.equal(drive.sh('echo ours >d/f; flexfs push >&2; flexfs cat d/f -C $URL'), 'ours\n');
});

t.test(
  'an open file that has no name keeps its bytes, although another writer has used the same ids',
  async (t) => {
    const { drive, url } = await pushed(t);
    const other = machine(t, drive, true);
    drive.unmount().store = url;
    const script =
      'import os, sys; fd = os.open(".", os.O_TMPFILE | os.O_RDWR); os.write(fd, b"mine"); os.fsync(fd); print(); input(); print(os.pread(fd, 9, 0))';
    const holder = await drive.mount().background(`python3 -uc '${script}'`);
    other.sh('flexfs mount $URL cached; echo theirs >cached/new; flexfs unmount cached');
    drive.sh('flexfs pull; is theirs $(cat new)');
    holder.stdin.end('\n');
    t.equal((await holder.lines.next()).value, "b'mine'");
    await holder.ended;
  },
);

t.test("a merge keeps a branch that the remote lacks, and the remote's own", async (t) => {
  const { drive } = await pushed(t, '--append-only');
  drive.sh(
    'echo main >important; flexfs push; flexfs branch side 3; flexfs switch side; echo side >mine; flexfs prune 2 --force',
  );
  drive.unmount().sh('flexfs pull --merge -C $STORE; flexfs push -C $STORE');
  t.equal(drive.mount().sh('cat .versions/main/important mine'), 'main\nside\n');
});

t.test('an open file that another writer has pruned is stale, and no sign of damage', async (t) => {
  const { drive, url } = await pushed(t);
  drive.sh('head -c 3M /dev/urandom >big; flexfs push');
  const reader = machine(t, drive);
  reader.store = url;
  const holder = await reader
    .mount('--read-only')
    .background('exec 3<big; echo; read; cat <&3 2>&1 >/dev/null');
  drive.sh('rm big; flexfs prune --keep-last 1; flexfs push');
  reader.sh('flexfs pull');
  holder.stdin.end('\n');
  t.match((await holder.lines.next()).value, /Stale|Input\/output/);
  t.equal(reader.run('status', reader.dir, '--check').status, 0);
});
