// Under the default settings, no command gives a wrong result, loses data or leaks it.
import t from 'tap';
import { Drive, NATIVE_ONLY, NEEDS_ROOT, PROJECT, mountTest } from '../../helpers/drive.js';
import { tracesIn } from '../../helpers/traces.js';

/** A shell function: `at DAYS COMMAND…` runs a command with a clock that is so many days behind. */
const AT = `at() { CLOCK_DAYS=-$1 NODE_OPTIONS='--require ${PROJECT}/test/helpers/wrong-clock.cjs' "\${@:2}"; }
  on_day() { at $1 flexfs mount $STORE $MOUNT; (cd $MOUNT; eval "$2"); flexfs unmount $MOUNT; }`;

const PROJECT_FILES = `printf 'out: src/in\\n\\tcp src/in out\\n' >Makefile; mkdir src; echo good >src/in; echo same >same`;

mountTest(t, 'make builds again after a restore, a rollback or a switch beside ignored output', (drive) => {
  drive.sh(`${PROJECT_FILES}; echo out >.flexfsignore; make -s; flexfs tag good; flexfs branch side; same=$(stat -c %y same)
    spoil() { echo bad >src/in; make -s; is bad $(cat out); }; is_good() { make -s; is good $(cat out); }
    spoil; flexfs restore src/in; is_good
    spoil; rm src/in; flexfs restore src --from good; is_good
    spoil; flexfs rollback good; v=$(latest); flexfs rollback good | grep already; is $v $(latest); is_good
    mv src old; mkdir src; spoil; flexfs rollback good; is_good
    spoil; flexfs switch side; is_good; flexfs switch main; make -s; is bad $(cat out); is "$same" "$(stat -c %y same)"
    cd; flexfs unmount $MOUNT; flexfs mount $STORE $MOUNT --branch side; cd $MOUNT; is_good`);
});

mountTest(
  t,
  'times stay exact where the output goes back too, or if that is asked for',
  (drive) => {
    drive.sh(`${PROJECT_FILES}; make -s; flexfs tag good; times() { stat -c %y src/in out; }; old=$(times)
    echo bad >src/in; make -s; flexfs rollback good; is "$old" "$(times)"
    echo bad >src/in; make -s; flexfs restore src/in out --from good --keep-times; is "$old" "$(times)"
    echo log >.flexfsignore; touch log; echo stale >src/in; flexfs tag stale; echo bad >src/in; make -s
    flexfs rollback stale; make -s; is stale $(cat out)`);
  },
  NATIVE_ONLY,
);

t.test('--keep-within keeps every state that the drive had in that time', async (t) => {
  const drive = Drive.for(t);
  drive.sh(
    `${AT}; at 10 flexfs init $STORE; on_day 9 'echo older >f'; on_day 8 'echo wanted >f'; on_day 2 'rm f'; on_day 0 'echo 1 >g'`,
  );
  t.match(drive.json('prune', '--keep-within', '7d', '--trust-clock', '-C', drive.store), {
    ranges: [[0, 1]],
  });
  t.equal(drive.sh("flexfs cat f --at '5 days ago' -C $STORE"), 'wanted\n');
});

t.test('a proof that shows other content needs consent, and a date is only a claim', async (t) => {
  const drive = Drive.for(t);
  drive.sh(`${AT}; at 2500 flexfs init $STORE
    on_day 2500 'echo private >other; head -c 50K /dev/urandom | tee f >edited; printf edit | dd of=edited conv=notrunc status=none'`);
  const { root } = drive.json('status', drive.store);
  drive.json('challenge', '--root', root, '-o', 'c');
  const prove = (...words) => drive.run('prove', ...words, '-C', drive.store, '-o', 'p', '--force');
  t.match(prove('c'), { status: 2, stderr: /would show [\d.]+ KiB of the content of your files.*--reveal/ });
  t.match(prove('--file', 'edited'), {
    status: 2,
    stderr: /would show 4 B of content that is not in this version/,
  });
  const onTerminal = (answer) => `echo ${answer} | script -qec 'flexfs prove c -C $STORE -o p' /dev/null`;
  drive.sh(
    `test ! -e p; exits 3 sh -c "${onTerminal('n')}"; test ! -e p; ${onTerminal('y')}; grep -c private p`,
  );
  t.equal(prove('--file', 'f').status, 0);
  drive.sh('exits 1 grep private p; flexfs cat f -C $STORE >f');
  t.match(
    drive.must('check', 'p', '--file', 'f', '--root', root).stdout,
    /^Proved: [^\n]*content of f\nNot proved: its date\. 20.* is the owner's claim/,
  );
});

t.test(
  'an export inherits no ACL, and leaves out only an attribute that does not fit',
  NEEDS_ROOT,
  async (t) => {
    const drive = Drive.for(t).mount();
    drive.sh(`mkdir -p d/e; echo 1 >d/f; echo 2 >d/e/g; chmod 640 d/f d/e/g; setfacl -m u:7:r d/e/g; setfacl -d -m u:8:r d/e
    mkdir -p ~/shared/empty; setfacl -R -m u:9:rwx,d:u:9:rwx ~/shared; acls() (cd $1; getfacl -Rn . | sort)
    flexfs export d/f ~/shared/f; is "$(getfacl -cn d/f)" "$(getfacl -cnp ~/shared/f)"
    for name in new empty; do flexfs export d ~/shared/$name; is "$(acls d)" "$(acls ~/shared/$name)"; done
    cd; truncate -s 16M ext4.img; mkfs.ext4 -q -b 4096 ext4.img; mkdir ext4; mount -o loop ext4.img ext4; cd $MOUNT
    setfattr -n user.big -v $(printf %06000d 0) d/e/g; setfattr -n user.small -v 1 d/e/g`);
    t.match(drive.json('export', `${drive.dir}/d`, 'ext4/d'), {
      omitted: ['left out an extended attribute of e/g'],
    });
    drive.sh(
      'diff -r d ~/ext4/d; getfattr -n user.small ~/ext4/d/e/g; getfacl -n ~/ext4/d/e/g | grep user:7; umount ~/ext4',
    );
  },
);

mountTest(
  t,
  'gc erases an ignored file that has just been removed, or says that it is still open',
  async (drive, t) => {
    drive.sh("echo 'env*' >.flexfsignore; echo first-secret >env1; echo second-secret >env2; cat env1");
    t.match(JSON.parse(drive.sh('rm env1; flexfs gc --json')), { erased: true });
    t.same(tracesIn(drive.store, 'first-secret'), []);
    const holder = await drive.background('exec 3<env2; echo; read');
    if (drive.driver === 'native') {
      drive.sh('rm env2');
      t.match(drive.run('gc', drive.dir, '--json'), {
        status: 3,
        stdout: /"erased": false/,
        stderr: /1 removed file is still open/,
      });
    }
    await drive.stop(holder);
    drive.sh("rm -f env2; soon 'flexfs gc'");
    t.same(tracesIn(drive.store, 'second-secret'), []);
  },
);

mountTest(
  t,
  'a purge follows a file that was moved into an ignored folder, or through one',
  (drive, t) => {
    drive.sh(`echo private/ >.flexfsignore; mkdir private keys; echo secret-a >env; sed -i s/a/b/ env; echo secret-c >keys/k; echo secret-d >token
    mv env keys token private; mv private/token later; echo public >env
    flexfs purge private/env private/keys later --yes; is public $(cat env); is secret-b $(cat private/env); rm -r private; flexfs gc`);
    t.same(tracesIn(drive.store, 'secret-'), []);
  },
  NATIVE_ONLY,
);

t.test('no plain volume is made with a passphrase, and none in the place of an absent disk', async (t) => {
  const drive = Drive.for(t);
  drive.sh(`export FLEXFS_PASSPHRASE=secret; fails 'would not be encrypted' flexfs init $STORE
    fails 'would not be encrypted' flexfs mount $STORE $MOUNT; test ! -e $STORE; unset FLEXFS_PASSPHRASE
    flexfs init usb/work.flexfs; mv usb unplugged; mkdir usb; fails 'Is its disk absent?' flexfs mount usb/work.flexfs $MOUNT`);
  t.equal(drive.sh('ls -A usb'), '');
});

mountTest(
  t,
  'a save starts the time afresh for which later changes gather',
  (drive) => {
    // Each pair comes within a few milliseconds, and the pairs go on over several periods of the timer.
    drive.python(`
    end, pairs = time.time() + 4, 0
    while time.time() < end: pairs += 1; os.mkdir(f'd{pairs}'); time.sleep(0.01); write(f'd{pairs}/f', b'x')
    assert latest() == pairs, (latest(), pairs)`);
  },
  NATIVE_ONLY,
);

t.test(
  'a large rollback detaches no mount that a container has made inside the drive',
  NEEDS_ROOT,
  async (t) => {
    const drive = Drive.for(t).mount();
    drive.sh('mkdir volume many; flexfs tag empty; touch many/{1..400}');
    const container = await drive.background(
      `exec unshare --mount sh -c 'mount -t tmpfs tmpfs volume; echo inside >volume/f; echo; read line; cat $MOUNT/volume/f'`,
    );
    drive.sh('flexfs rollback empty; ls volume');
    container.stdin.write('\n');
    t.equal((await container.lines.next()).value, 'inside');
  },
);

mountTest(
  t,
  'a deleted file comes back with its date, and a WAL database as before its last commit',
  (drive) => {
    drive.sh(`
    mkdir d; echo photo >d/p; touch -d @1500000000 d/p; latest; rm d/p; flexfs restore d/p; is 1500000000 $(stat -c %Y d/p)
    sqlite3 db 'pragma journal_mode=wal; create table t(a); insert into t values (1), (2), (3)'; sqlite3 db 'delete from t'
    flexfs restore db; is '3 ok' "$(sqlite3 db 'select count(*) from t; pragma integrity_check' | xargs)"`);
  },
);

mountTest(
  t,
  'no command takes a database back while its ignored WAL holds commits',
  (drive) => {
    drive.sh(`
    echo '*-wal' >.flexfsignore; mkdir app; sqlite3 app/db 'pragma journal_mode=wal; create table t(a)'; flexfs tag old; flexfs branch side
    sqlite3 app/db 'create table u(a)'; v=$(latest); sqlite3 app/db '.dbconfig no_ckpt_on_close on' 'insert into u values (1)'
    for command in 'restore app/db --from old' 'restore app --from old' 'rollback old' 'switch side' "undo $v --force"; do
      fails 'app/db-wal is ignored' flexfs $command
    done
    is '1 ok' "$(sqlite3 app/db 'select * from u; pragma integrity_check' | xargs)"; flexfs rollback old`);
  },
  NATIVE_ONLY,
);
