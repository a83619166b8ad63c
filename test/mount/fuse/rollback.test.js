import { readFileSync } from 'node:fs';
import t from 'tap';
import { Drive, NATIVE_ONLY, mountTest, until } from '../../helpers/drive.js';

mountTest(t, 'a rollback is seen at once, adds a version, and can be undone', (drive, t) => {
  drive.sh(`
    echo old >same; echo here >deleted; mkdir d; ln -s a link; echo x >d/f; then=$(latest)
    echo new >same; rm deleted link; ln -s b link; echo 1 >fresh; mv d e; mkdir deleted-too; chmod 700 .; now=$(latest)
    stat fresh e/f >/dev/null; cat same >/dev/null; test ! -e deleted; test ! -e d; ls >/dev/null; readlink link
    flexfs rollback $then
    test ! -e fresh; test ! -e e/f; is here $(cat deleted); is old $(cat same); is x $(cat d/f); is a $(readlink link)
    is 'd deleted link same' "$(echo $(ls))"; is 755 $(stat -c %a .); is $((now + 1)) $(latest)
    flexfs rollback $now; diff -r --no-dereference . .versions/$now; is new $(cat same)`);
  t.match(drive.json('log', drive.dir)[0], { cause: 'rollback', program: 'flexfs' });
  t.equal(drive.json('rollback', 'latest', '-C', drive.dir).changed, false);
});

for (const [kernel, env] of [
  ['this kernel', {}],
  ['kernels that cannot expire all names', { FLEXFS_OLD_KERNEL: '1' }],
]) {
  t.test(`a rollback of many files is seen at once on ${kernel}`, async (t) => {
    const drive = Drive.for(t);
    Object.assign(drive.env, env);
    drive.mount().sh(`
      mkdir -p d/e; for i in $(seq 600); do echo old >d/$i; done; echo old >d/e/f; then=$(latest)
      for i in $(seq 500); do echo new >d/$i; done; rm d/55?; echo new >d/e/f; echo 1 >d/e/fresh; chmod 700 d/e
      cat d/[0-9]* >/dev/null; ls -lR >/dev/null; test ! -e d/555; exec 3<d/7; cd d/e; cat f fresh >/dev/null
      flexfs rollback $then
      is old $(cat <&3); is old $(cat f); test ! -e fresh; is f $(ls); is 755 $(stat -c %a .)
      is "$MOUNT/d/e" "$(env pwd -P)"; cd "$MOUNT"
      is '600 old' "$(echo $(cat d/[0-9]* | uniq -c))"`);
    t.equal(drive.json('status', drive.dir).inodes, 604);
  });
}

mountTest(
  t,
  'open and mapped files are saved before a rollback, and then follow it',
  (drive) => {
    drive.python(`
      write('log', b'one '); write('mapped', b'a' * 4096)
      then = latest()
      log, fresh = os.open('log', os.O_WRONLY | os.O_APPEND), os.open('fresh', os.O_RDWR | os.O_CREAT)
      os.write(log, b'two two '); os.write(fresh, b'unsaved')
      with open('mapped', 'r+b') as file: mapping = mmap.mmap(file.fileno(), 0)
      mapping[:1] = b'b'
      flexfs('rollback', then)
      before = '.versions/%d/' % (latest() - 1)
      assert read(before + 'log') == b'one two two ' and read(before + 'fresh') == b'unsaved'
      assert read(before + 'mapped')[:1] == b'b' and mapping[:1] == b'a'
      os.write(log, b'three '); os.write(log, b'four'); os.close(log)
      assert read('.versions/latest/log') == b'one three four'
      os.write(fresh, b'!')
      assert os.pread(fresh, 9, 0) == b'unsaved!' and os.fstat(fresh).st_nlink == 0
      os.close(fresh)
      assert sorted(os.listdir('.versions/latest')) == ['log', 'mapped']`);
  },
  NATIVE_ONLY,
);

mountTest(t, 'rollbacks beside busy readers and writers neither hang nor fail', async (drive) => {
  drive.sh('mkdir d; for i in 1 2 3; do echo $i >d/$i; done');
  const busy = await drive.background(
    'echo ready; set +e; while :; do echo x >d/$RANDOM; ls -l d >/dev/null; rm -f d/1*; done',
  );
  drive.sh('for i in 1 2 3 4 5; do flexfs rollback 3; done');
  await drive.stop(busy);
  drive.sh(`sleep 0.2; flexfs rollback 3; is '1 2 3' "$(echo $(ls d))"`);
});

t.test('an unmounted store can be rolled back', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo a >f; echo b >f');
  t.match(drive.unmount().json('-C', drive.store, 'rollback', 1), { version: 3, from: 1 });
  t.equal(drive.mount().sh('cat f .versions/2/f'), 'a\nb\n');
});

t.test('an unmount right after a large rollback does not flood the log', async (t) => {
  const drive = Drive.for(t).mount();
  const { log } = drive.json('status', drive.dir);
  drive.sh(
    'python3 -c "import os; [os.mknod(f\'mount/{i}\') for i in range(40000)]"; flexfs -C mount rollback 0; fusermount3 -u mount',
    drive.home,
  );
  await until('the daemon has ended', () => readFileSync(log, 'utf8').includes('unmounted'));
  t.ok(readFileSync(log, 'utf8').split('\n').length < 100);
});
