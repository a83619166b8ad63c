// When a version is made, and what `.versions` shows.
import t from 'tap';
import { NATIVE_ONLY, mountTest } from '../../helpers/drive.js';

mountTest(t, 'history follows the path through the ways that editors save', (drive, t) => {
  drive.sh('echo a >f; echo b >.t; mv .t f; mv f f~; echo c >f; rm f~');
  const versions = drive.json('log', `${drive.dir}/f`).map(({ version }) => version);
  t.equal(
    drive.sh(`for v in ${versions.join(' ')}; do [ ! -e .versions/$v/f ] || cat .versions/$v/f; done`),
    'c\nb\na\n',
  );
});

mountTest(t, 'each save is one version and none is empty; reading makes none', (drive) => {
  drive.sh(`
    echo a >f; is 1 $(latest); echo b >f; is 2 $(latest)
    touch e; soon '(($(latest) > 2))'; is 3 $(latest); test -f .versions/3/e
    is 'a b' "$(echo $(cat .versions/1/f .versions/2/f))"
    cat f >/dev/null; : >>f; sync f; ls -lR >/dev/null; is 3 $(latest)
    : >f; soon '(($(latest) > 3))'; is 4 $(latest); is 0 $(stat -c %s .versions/4/f)`);
});

mountTest(t, 'the latest version always holds the bytes just written', (drive) => {
  drive.sh('for i in $(seq 200); do echo $i >f; read -r got <.versions/latest/f; is $i $got; done');
});

mountTest(t, 'tools that walk the tree do not descend into .versions', (drive) => {
  drive.sh(`
    mkdir d; for i in $(seq 20); do echo $i >d/f; done
    is '. ./d ./d/f' "$(echo $(find .))"
    rsync -a ./ ~/copy; is '. ./d ./d/f' "$(cd ~/copy; echo $(find .))"
    test -d d/.versions; rm -r d; is '' "$(ls -A)"`);
});

mountTest(t, 'find sees no loop under .versions, and old files have inode numbers of their own', (drive) => {
  drive.sh(`
    mkdir -p a/a/a; echo 1 >a/a/a/f; echo 2 >a/a/a/f
    is 2 $(find .versions -name f 2>&1 | wc -l); is 2 $(find a/a/.versions -name f 2>&1 | wc -l); find a/a/a/.versions >/dev/null
    is 3 $(stat -c %i a/a/a/f .versions/{1,2}/a/a/a/f | sort -u | wc -l)
    (cd a/.versions/1/a; ls "$MOUNT/.versions/1/a/a" >/dev/null; is "$MOUNT/a/.versions/1/a" "$(env pwd -P)")
    cp .versions/1/a/a/a/f a/a/a/f; is 1 $(cat a/a/a/f)
    test ! -e .versions/1/a/.versions`);
});

mountTest(t, "a directory's .versions lists only what changed under it", (drive) => {
  drive.sh(`
    mkdir -p d/e; echo 1 >d/e/f; echo 2 >other; echo 3 >d/g; echo 4 >other
    is '1 3 @dates @files' "$(echo $(ls d/.versions))"; is '1 @dates @files' "$(echo $(ls d/e/.versions))"
    is 3 $(cat d/.versions/4/g); is 3 $(cat d/.versions/latest/g); test ! -e d/.versions/0
    mv d moved; is '5 @dates @files' "$(echo $(ls moved/e/.versions))"
    is '0 1 2 3 4 5 @dates @files latest' "$(echo $(ls .versions))"
    for name in 6 05 -1 1.0 nonsense; do test ! -e .versions/$name; done
    echo 6 >other; test -d .versions/6`);
});

mountTest(t, 'old versions are read-only', (drive) => {
  drive.sh(`
    python3 -c 'import os; os.mkdir("d"); print("a", file=open("f", "w"))'; cd .versions
    for command in 'touch 1/f' 'touch 1/g' 'rm -f 1/f' 'mkdir 9' 'rmdir 1/d' 'chmod 600 1/f' 'mv 1/f 1/g' \\
      'truncate -s 0 1/f' 'ln -s a 1/l' 'setfattr -n user.a 1/f'; do
      if ((EUID == 0)); then fails 'Read-only file system' $command; else exits 1 $command; fi
    done
    cd ..; exits 1 rmdir .versions; exits 1 mv .versions x; exits 1 ln .versions/1/f g
    is a $(cat .versions/1/f); is 1 $(latest)`);
});

mountTest(t, 'other changes gather into few versions, within a second', async (drive, t) => {
  drive.sh('mkdir d d/{1..300}; rm -r d/1*');
  t.ok(Number(drive.sh('latest')) < 10);
  const { pid } = drive.json('status', drive.dir);
  drive.sh('rm -r d; sleep 1.5');
  await drive.signal('SIGKILL', pid);
  t.equal(drive.mount().sh('ls'), '');
});

mountTest(t, 'a version never holds half of a save', (drive) => {
  drive.python(`
    write('old', b'whole')
    before = os.stat('old').st_mtime_ns
    old, new = os.open('old', os.O_WRONLY | os.O_TRUNC), os.open('new', os.O_WRONLY | os.O_CREAT)
    os.write(old, b'ha'); os.write(new, os.urandom(5 << 20))
    os.fchmod(old, 0o600)
    write('other', b'x')
    assert read('old') == b'ha' and os.path.getsize('new') == 5 << 20
    assert sorted(os.listdir('.versions/latest')) == ['old', 'other']
    assert read('.versions/latest/old') == b'whole' and os.stat('.versions/latest/old').st_mtime_ns == before
    os.fsync(old)
    assert read('.versions/latest/old') == b'ha' and not os.path.exists('.versions/latest/new')
    os.close(new)
    assert read('.versions/latest/new') == read('new')`);
});

mountTest(t, 'old content never appears with the rights that a save in progress sets', (drive) => {
  drive.python(`
    write('f', b'secret'); os.chmod('f', 0o600)
    def state(): return read('.versions/latest/f'), os.stat('.versions/latest/f').st_mode & 0o777, os.listxattr('.versions/latest/f')
    f = os.open('f', os.O_WRONLY | os.O_TRUNC)
    os.write(f, b'public'); os.fchmod(f, 0o644); os.setxattr(f, 'user.note', b'new')
    write('other', b'x')
    assert state() == (b'secret', 0o600, []), state()
    os.close(f)
    assert state() == (b'public', 0o644, ['user.note']), state()`);
});

mountTest(
  t,
  "another program's chmod of a file that is being written does not wait for the save",
  (drive) =>
    drive.python(`
      write('f', b'old')
      f = os.open('f', os.O_WRONLY | os.O_APPEND); os.write(f, b'new')
      os.system('chmod 600 f')
      assert (read('.versions/latest/f'), os.stat('.versions/latest/f').st_mode & 0o777) == (b'old', 0o600)`),
  { drivers: ['native'] },
);

mountTest(
  t,
  'a child that only inherited a descriptor makes no version by closing it',
  (drive) =>
    drive.sh(
      "exec 3>f; python3 -c \"import os; os.write(3, b'a'); os.system('true'); os.write(3, b'b')\"; is 1 $(latest); is ab $(cat .versions/1/f)",
    ),
  NATIVE_ONLY,
);

mountTest(
  t,
  'a file that stays open or mapped is saved on a timer, and the log says so',
  (drive, t) => {
    drive.python(`
      def saved(path, data):
          for _ in range(200):
              if os.path.exists('.versions/latest/' + path) and read('.versions/latest/' + path)[:4] == data: return
              time.sleep(0.05)
          assert False, path
      log = os.open('log', os.O_WRONLY | os.O_CREAT)
      os.write(log, b'line')
      saved('log', b'line')
      write('mapped', b'x' * 4096)
      with open('mapped', 'r+b') as file: mapping = mmap.mmap(file.fileno(), 0)
      mapping[:4] = b'edit'
      saved('mapped', b'edit')`);
    t.equal(drive.json('log', `${drive.dir}/log`)[0].cause, 'autosave');
    t.match(drive.must('log', `${drive.dir}/mapped`).stdout, /saved while open/);
  },
  { options: ['--autosave', '0.5s'] },
);

mountTest(
  t,
  'the folder can be listed or renamed, and a stored entry wins over it',
  (drive) => {
    drive.sh(
      `mkdir d; echo mine >d/.versions; is 'd history' "$(echo $(ls))"; is .versions $(ls -A d); is mine $(cat history/1/d/.versions)`,
    );
    drive.remount().sh('is mine $(cat d/.versions); rm d/.versions; test -d d/.versions/1; is d $(ls -A)');
  },
  { options: ['--versions-name', 'history', '--show-versions'] },
);

mountTest(t, 'a read-only mount shows everything and changes nothing', (drive, t) => {
  drive.sh('mkdir d; echo a >d/f; echo b >d/f');
  const before = drive.unmount().sh('sha256sum store.db');
  drive
    .mount('--read-only')
    .sh(
      `is a $(cat d/.versions/1/f); is 4 $(ls d/.versions | wc -l); fails Read-only touch g; fails read-only flexfs rollback 1`,
    );
  t.equal(drive.unmount().sh('sha256sum store.db'), before);
});
