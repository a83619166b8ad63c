// flexfs bisect.
import t from 'tap';
import { Drive, mountTest, NATIVE_ONLY } from '../../helpers/drive.js';
import { Served } from '../../helpers/server.js';

const CLEAN = `is '[]' "$(flexfs fork --json)"; is '' "$(ls $TMPDIR)"`;

function check(name, body) {
  const withTmp = (drive, t) => {
    drive.env.TMPDIR = drive.sh('mkdir ~/tmp; printf ~/tmp');
    return body(drive, t);
  };
  mountTest(t, name, withTmp, NATIVE_ONLY);
}

check('it finds the save that broke a build, past half-done saves and stale output', (drive, t) => {
  // Each save moves the source away and then writes it. Each has a program of its own, or quick ones would count as one.
  const [good, before, broken, root] = drive
    .sh(
      `echo out >.flexfsignore; printf 'test: out\n\tgrep fine out\n\tpwd >>log\nout: src\n\tcp src out\n' >Makefile
      save() { ln -s /usr/bin/python3 ~/"$1"; ~/"$1" -c 'import os, sys; os.rename("src", "src~"); f = open("src", "w"); f.write(sys.argv[1]); f.close(); os.remove("src~")' "$1"; }
      echo fine >src; latest; save 'fine 1'; save 'fine 2'; echo x >other; latest; save wrong; latest; save 'wrong 2'; make -s out
      flexfs status --json | grep -om1 '[0-9a-f]\\{64\\}'`,
    )
    .split('\n');
  const { versions } = drive.json('status', drive.dir);
  const found = JSON.parse(
    drive.sh(`flexfs bisect --json ${good} -- sh -c 'test $PWD = $MOUNT -a -e src || exit 200; make'`),
  );
  t.match(found, { version: Number(broken), good: Number(before), changes: [{ path: 'src' }] });
  t.match(drive.json('status', drive.dir), { versions, root }, 'the tries have left no version');
  drive.sh(`${CLEAN}; is 'wrong 2' "$(cat out)"; test ! -e log
    flexfs bisect ${before} ${broken} -- make >~/said; grep -A1 '^The first save' ~/said | grep 'modified src'
    $(sed -n 's/^To see it: //p' ~/said) | grep '^+wrong'`);
});

check('it skips, stops and checks its ends as Git does', (drive) => {
  drive.sh(`mkdir d; for n in 1 2 3 4; do sh -c "echo $n >d/n"; v[n]=$(latest); done; cd d
    try() { flexfs bisect --json \${v[1]} -- sh -c "case \\$(cat n) in $1;; esac"; }
    try '2) exit 125;; 4) exit 127' | grep "\\"version\\": \${v[4]},"
    fails "is one of \${v[3]}, \${v[4]};" try '3) exit 125;; 4) exit 1'
    fails 'status 128 at version' try '4) exit 128'; fails 'does not pass' try '*) exit 1'; fails 'does not fail' try '*) :'
    fails 'version 0 is skipped' flexfs bisect 0 -- true
    exits 2 flexfs bisect 1 true; exits 2 flexfs bisect -- true; exits 2 flexfs bisect 1 2 --; exits 2 flexfs bisect latest -- true; ${CLEAN}`);
});

check('an interruption reaches the command, and leaves no fork', async (drive, t) => {
  drive.sh('echo 1 >f; echo 2 >f');
  // A shell can miss a signal that comes just before it begins to wait.
  const script = `import os, signal; signal.pthread_sigmask(signal.SIG_BLOCK, [2]); os.remove(os.environ['MOUNT'] + '/f')
print(); signal.sigwait([2]); print('caught'); exit(1)`;
  const child = drive.start('bisect', '-C', drive.dir, 1, '--', 'python3', '-uc', script);
  await child.lines.next();
  child.kill('SIGINT');
  t.equal((await child.lines.next()).value, 'caught');
  await child.ended;
  t.same([child.signalCode, child.said], ['SIGINT', '']);
  drive.sh(`${CLEAN}; is 2 $(cat f); test ! -e .versions/3; flexfs run -- rm f; flexfs undo`);
});

t.test('an append-only server still takes pushes afterwards', async (t) => {
  const drive = Drive.for(t).mount();
  (await Served.start(t, '--append-only')).admit(drive.env);
  drive.sh(`echo 1 >f; echo 2 >f; flexfs push $URL
    flexfs bisect 1 -- sh -c 'echo >log; grep 1 f' 2>&1 | grep 'tries made stay'; test -e .versions/3/log; flexfs push $URL`);
});
