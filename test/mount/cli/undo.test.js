import t from 'tap';
import { Drive, NATIVE_ONLY, holding, isRunning, mountTest, until } from '../../helpers/drive.js';

/** `state` prints all that undo must bring back. */
const STATE = `state() { find . -printf '%p %y %m %n %l\\n' | sort; find . -type f | sort | xargs -r sha1sum; getfattr -Rd . | sort; };`;

mountTest(t, 'undo takes back a range, keeps later work, and can be undone', (drive, t) => {
  drive.sh(`${STATE}
    mkdir -p d/e keep; seq 30 >text; head -c 99k /dev/urandom >binary; echo x >d/e/x; ln d/e/x d/hard; ln -s text link; echo m >mode
    setfattr -n user.a -v 1 mode; state >~/before; cp binary ~/binary; first=$(($(latest) + 1))
    sed -i s/^3$/three/ text; head -c 9k /dev/urandom >binary; rm -r d; ln -sf binary link; chmod 600 mode; setfattr -x user.a mode
    mv keep kept; mkdir new; echo n >new/n; last=$(latest)
    flexfs undo $first..$last --dry-run | grep 'renamed *kept/ -> keep/'; is $last $(latest)
    flexfs undo $first..$last; is $((last + 1)) $(latest); state | diff ~/before -; test text -nt .versions/$last/new/n
    flexfs undo $(latest)

    sed -i s/^20$/twenty/ text; mv text kept/moved; sed -i s/^28$/late/ kept/moved; echo later >new/later; echo m2 >mode; state >~/later
    flexfs undo $first..$last; cmp binary ~/binary
    is "$(seq 30 | sed 's/^20$/twenty/; s/^28$/late/')" "$(cat keep/moved)"; is 'later m2 644 2' "$(echo $(ls new; cat mode; stat -c %a mode; stat -c %h d/hard))"
    flexfs undo; state | diff ~/later -`);
  t.match(drive.json('log', '-C', drive.dir)[0], { cause: 'undo' });
});

mountTest(
  t,
  'a clash is listed and changes nothing, unless it is forced or left out by a path',
  (drive, t) => {
    const range = drive
      .sh(
        `
    mkdir d; echo 1 >d/line; printf '\\0a' >binary; echo 1 >gone; echo 1 >fine; first=$(($(latest) + 1))
    echo 2 >d/line; printf '\\0b' >binary; rm gone; echo 2 >fine; echo 1 >made; echo $first..$(latest)
    echo 3 >d/line; printf '\\0c' >binary; echo other >gone; echo 2 >made`,
      )
      .trim();
    const version = Number(drive.sh('latest'));
    const { status, stdout, stderr } = drive.run('-C', drive.dir, 'undo', range, '--json');
    t.match(
      { status, stderr, ...JSON.parse(stdout) },
      { status: 3, stderr: /nothing was changed/, version, changed: false },
    );
    t.same(
      JSON.parse(stdout).conflicts.map(({ path }) => path),
      ['binary', 'd/line', 'gone', 'made'],
    );
    drive.sh(`
    fails 'conflict    d/line: its content was changed later' flexfs undo ${range} -n; is ${version} $(latest)
    flexfs undo ${range} fine; is '1 3' "$(echo $(cat fine d/line))"
    flexfs undo ${range} --force; is '1 1 a' "$(echo $(cat d/line gone; tail -c 1 binary))"; test ! -e made
    fails 'no version 999' flexfs undo 999; fails 'no version holds' flexfs undo nothing; fails backward flexfs undo 3..2`);
  },
);

t.test('undo works on an unmounted store, and merges a long text', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('seq 5000 >f; sed -i 10s/$/x/ f; perl -pi -e s/^4000$/y/ f');
  const version = drive.json('log', '-C', drive.dir, 'f')[1].version;
  t.match(drive.unmount().json('-C', drive.store, 'undo', version), { changed: true, conflicts: [] });
  t.equal(drive.sh('flexfs -C store.db cat f | diff - <(seq 5000 | sed s/^4000$/y/)'), '');
});

mountTest(
  t,
  'one undo takes back a run and its children, and nothing that another program did meanwhile',
  async (drive, t) => {
    drive.sh(
      'mkdir src; seq 20 >src/a; echo b >src/b; head -c 8k /dev/zero >mapped; echo start >shared; mkfifo ~/go ~/done',
    );
    const script = `
      sed -i s/^2$/two/ src/a; rm src/b; mkdir out; touch out/empty; flexfs restore src/b --to out/b
      python3 -c "import mmap; file = open('mapped', 'r+b'); pages = mmap.mmap(file.fileno(), 0); pages[:3] = b'run'"
      (setsid env -i /bin/sh -c "read x <$HOME/go; echo orphan >out/orphan; echo >$HOME/done" &)
      echo; read x; echo >~/go; read x <~/done; echo more >out/more`;
    drive.env.SCRIPT = script;
    const run = await drive.background('flexfs run -- bash -ec "$SCRIPT" 2>~/said');
    while ((await run.lines.next()).value !== '');
    drive.sh('sed -i s/^19$/nineteen/ src/a; mkdir mine; echo mine >mine/f; chmod 600 shared');
    run.stdin.end('\n');
    t.same(await run.ended, [0, null]);
    t.match(
      drive.sh('cat ~/said'),
      /the command modified mapped, added out\/.*\n.*log --run \d+ -p\n.*flexfs undo/,
    );
    t.match(
      drive.sh('flexfs log'),
      /^ ?\d+ .* run +\$ bash -ec '\\n +sed -i .*\n.* chmod +attributes shared\n/,
    );
    t.equal(
      drive.sh(
        'flexfs log | grep -c " run "; flexfs log --run latest -p | grep -c "^+two\\|^+orphan\\|nineteen$"',
      ),
      '1\n2\n',
    );
    drive.sh(`
      flexfs undo; is 'mapped mine shared src b mine 600' "$(echo $(ls; cat src/b mine/f; stat -c %a shared))"
      is "$(seq 20 | sed s/^19$/nineteen/)" "$(cat src/a)"; cmp mapped <(head -c 8k /dev/zero)`);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'undo chooses the run only while nothing has been saved since, and runs can be nested',
  (drive, t) => {
    drive.sh(`
      echo before >f; flexfs run true 2>&1 | grep 'changed nothing'; flexfs undo | grep 'Nothing is left'; is before $(cat f)
      flexfs run sh -c 'echo run >g'; v=$(latest); cp f later; flexfs undo; is 'f g' "$(echo $(ls))"
      flexfs undo --run $v; is f $(ls); fails 'not part of a run' flexfs undo --run 1
      flexfs run -- sh -ec 'echo a >a; flexfs run -- touch b; flexfs undo; test -e a -a ! -e b; flexfs run -- touch c'
      flexfs undo; is f $(ls); flexfs run -- echo replaced >f; flexfs undo; is before $(cat f)
      flexfs run -- sh -c 'echo 1 >p; echo 2 >q'; v=$(latest); echo x >x; flexfs prune $((v - 1)); fails pruned flexfs undo --run $v`);
    drive.sh('flexfs run -- rm f');
    t.match(drive.unmount().json('undo', '-C', drive.store), { changes: [{ change: 'added', path: 'f' }] });
    t.match(drive.run('run', '-C', drive.store, '--', 'true'), { status: 3, stderr: /not mounted/ });
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'run passes on arguments, the terminal, signals and the exit status',
  async (drive, t) => {
    drive.sh(`
      status() { "$@" 2>/dev/null && echo 0 || echo $?; }
      is 7 $(status flexfs run -- sh -c 'exit 7'); is 127 $(status flexfs run no-such-command); is 126 $(status flexfs run /etc/passwd)
      is 143 $(status flexfs run -- sh -c 'kill $$'); is 2 $(status flexfs run); is "$(env -u _ | sort)" "$(flexfs run env -u _ 2>/dev/null | sort)"
      is "$(printf '<%s>' --json '' '~' 007 $'\\xff\\n' '$x' --)" "$(flexfs run printf '<%s>' --json '' '~' 007 $'\\xff\\n' '$x' --)"
      is piped $(echo piped | flexfs run cat); script -qec "flexfs run -- test -t 0 -a -t 1" /dev/null`);
    for (const signal of ['SIGTERM', 'SIGINT']) {
      const run = drive.start(
        'run',
        '-C',
        drive.dir,
        '--',
        'bash',
        '-c',
        // Bash misses a signal that comes just before `read` blocks, so the wait must end now and then.
        'trap "echo caught >$MOUNT/f; exit 5" TERM INT; echo; while :; do read -t 0.1; done',
      );
      await run.lines.next();
      run.kill(signal);
      t.equal(await run.ended, 5);
      drive.sh('is caught $(cat f); flexfs undo; test ! -e f');
    }
    const killed = drive.start('run', '-C', drive.dir, '--', 'bash', '-c', 'echo 1 >$MOUNT/g; echo $$; read');
    const child = Number((await killed.lines.next()).value);
    process.kill(-killed.pid, 'SIGKILL');
    await killed.ended;
    await until('its command has gone', () => !isRunning(child));
    drive.sh('flexfs undo | grep "the run of"; test ! -e g');
  },
  NATIVE_ONLY,
);

t.test("a run's command line is sealed in an encrypted volume, and fuse-native refuses runs", async (t) => {
  const drive = Drive.for(t);
  drive.env.FLEXFS_PASSPHRASE = 'secret';
  drive.json('init', drive.store, '--encrypt');
  t.match(
    drive.mount().sh('flexfs run -- touch telltale-word 2>/dev/null; flexfs log'),
    /\$ touch telltale-word/,
  );
  drive.unmount().sh('exits 1 grep -rl telltale store.db state');
  drive.driver = 'fuse-native';
  drive.mount().sh(`fails 'native driver' flexfs run -- touch g; test ! -e g`);
});

mountTest(
  t,
  "undo saves no other program's open file, unless it has to change that",
  async (drive) => {
    drive.sh('seq 9 >log; sed -i s/1/one/ log; flexfs tag edit; cp log copy');
    await drive.background(holding('open'));
    await drive.background(holding('log'));
    drive.sh(`
      flexfs undo; is 'log open' "$(echo $(ls))"; is log $(ls .versions/latest/); is 9 $(tail -1 .versions/latest/log)
      flexfs undo edit; is '1 unsaved' "$(echo $(sed -n '1p;$p' log))"; is log $(ls .versions/latest/); is unsaved $(cat open)`);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'a large restore and a large undo each make one version, beside a writer that is served meanwhile',
  async (drive, t) => {
    drive.python(`
      for i in range(20):
          os.makedirs(f'tree/{i}')
          for j in range(400): os.symlink(str(j), f'tree/{i}/{j}')`);
    drive.sh('flexfs tag full; rm -r tree; flexfs tag empty');
    const writer = await drive.background('echo; i=0; while :; do echo $((++i)) >count; done');
    drive.sh('flexfs restore tree --from full; is 8000 $(find tree -type l | wc -l)');
    const made = (cause) =>
      drive.json('log', '-C', drive.dir, 'tree').filter((entry) => entry.cause === cause);
    t.equal(made('restore').length, 1);
    drive.sh(`flexfs undo ${made('restore')[0].version}; test ! -e tree`);
    t.equal(made('undo').length, 1);
    await drive.stop(writer);
    t.equal(drive.json('verify', drive.dir).ok, true);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'undoing a link keeps a file whose other name has gone and whose content is later work',
  (drive) => {
    drive.sh(`
    echo old >a; ln a b; v=$(latest); echo new >a; rm a
    fails 'b: its content was changed later' flexfs undo $v..$v; is new $(cat b)`);
  },
);

mountTest(
  t,
  "another program's save in the middle of a save, or of a run, changes nothing about undoing it",
  (drive, t) => {
    drive.env.SAVE = `
import os, subprocess
other = lambda: subprocess.run(['cp', '/etc/passwd', 'other'])
os.rename('f', 'f~'); other(); open('f', 'w').write('bad'); other(); os.unlink('f~')`;
    const log = drive.sh('echo good >f; python3 -c "$SAVE"; flexfs log');
    t.match(log, /^6 .* python3 +modified f\n3 .* cp +added other\n1 /);
    drive.sh(`
      flexfs undo; is 'f other good' "$(echo $(ls; cat f))"; flexfs undo; flexfs undo 4; is 'f other good' "$(echo $(ls; cat f))"
      seq 20 >g; mkfifo ~/turn; (read <~/turn; echo x >meanwhile; echo >~/turn) &
      flexfs run -- bash -c 'rm g; echo >~/turn; read <~/turn; seq 20 | sed s/^2$/two/ >g'; v=$(latest); sed -i s/18/later/ g
      flexfs undo --run $v; is "$(seq 20 | sed s/18/later/)" "$(cat g)"; is x $(cat meanwhile)`);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'undo follows files and folders through later renames, and a shell in a renamed folder follows it back',
  (drive) => {
    drive.sh(`
      seq 10 >a; sed -i s/2/two/ a; v=$(latest); mv a b; sed -i s/9/nine/ b; seq 10 | sed s/2/two/ >a
      flexfs undo $v; is 'two 2 nine' "$(echo $(sed -n 2p a; sed -n '2p;9p' b))"
      mkdir d; seq 1 >d/f; echo g >d/g; echo 2 >d/f; rm d/g; v=$(latest); mv d e; flexfs undo $v e; is g $(cat e/g); flexfs undo e/f; is 1 $(cat e/f)
      flexfs run -- mkdir made; v=$(latest); mv made kept; fails 'kept: it was moved later' flexfs undo --run $v
      flexfs run -- mv e moved; cd moved; flexfs undo; is $MOUNT/e $(/bin/pwd); fails 'no version holds' flexfs restore b`);
  },
  NATIVE_ONLY,
);
