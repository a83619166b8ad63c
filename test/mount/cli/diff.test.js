import t from 'tap';
import { Drive } from '../../helpers/drive.js';

const drive = Drive.for(t).mount();
drive.sh(`
  seq 100 >edited; printf 'no newline' >tail; echo x >gone; : >empty-gone; echo x >chmod; seq 50 >from; ln -s a link
  mkdir dir to-file; echo x >dir/in; echo x >to-file/in; echo x >to-dir; echo x >to-link; printf 'a\\r\\nb\\r\\n' >crlf
  echo x >'with space'; echo x >$'odd\\xe9\\t"\\\\'; seq 20000 >rewritten; echo x >emptied; echo x >touched; flexfs tag old
  sed -i 's/^50$/fifty/; /^99$/d' edited; printf ' still' >>tail; rm gone empty-gone; chmod +x chmod; : >empty-new; : >emptied
  mv from to; echo 51 >>to; ln -sf b link; mv dir moved; rm -r to-file to-dir; echo y >to-file; mkdir to-dir; echo y >to-dir/in
  ln -sf x to-link; printf 'a\\r\\nc\\r\\n' >crlf; echo y >'with space'; printf '\\xff\\n' >odd*; touch touched
  (seq 10; seq -20000 -1; seq 19990 20000) >rewritten; echo '-- a/x' >new; flexfs tag new`);

t.test('diff lists the changed paths', async (t) => {
  const kinds = Object.fromEntries(
    drive.json('-C', drive.dir, 'diff', 'old', 'new').map(({ path, change }) => [path, change]),
  );
  t.has(kinds, {
    edited: 'modified',
    gone: 'deleted',
    new: 'added',
    chmod: 'attributes',
    to: 'renamed',
    moved: 'renamed',
  });
  t.notOk('from' in kinds || 'moved/in' in kinds);
  t.equal(
    drive.sh('flexfs diff old edited; flexfs diff old new ./edited; flexfs diff new latest'),
    'modified    edited\n'.repeat(2),
  );
  t.equal(drive.sh('cd moved; flexfs diff old new in'), 'added       dir/in -> moved/in\n');
  t.equal(
    drive.sh('flexfs diff old edited --stat'),
    'modified    edited  +1 -2\n1 file changed, 1 insertion, 2 deletions\n',
  );
  t.match(drive.run('-C', drive.dir, 'diff', 'old', 'nonsense'), {
    status: 3,
    stderr: /neither version has nonsense/,
  });
});

t.test('git apply takes the patch, both ways', async (t) => {
  for (const [from, to] of [
    ['old', 'new'],
    ['new', 'old'],
  ]) {
    const script = `
      flexfs diff ${from} ${to} --patch >~/patch; rm -rf ~/work; cp -a .versions/${from}/ ~/work; cd ~/work
      git apply ~/patch 2>/dev/null; diff -r --no-dereference . "$MOUNT/.versions/${to}/"; stat -c %a chmod`;
    t.equal(drive.sh(script), to === 'new' ? '755\n' : '644\n');
  }
});

t.test('patch takes it too, short of swapping files and folders', async (t) => {
  const script = `
    flexfs rollback old; flexfs restore . --from new; for p in to-file to-dir; do flexfs restore $p --from old; done
    flexfs diff old --patch >~/patch; rm -rf ~/work; cp -a .versions/old/ ~/work; cd ~/work
    patch -p1 --binary -s <~/patch; diff -r --no-dereference . "$MOUNT"; stat -c %a chmod`;
  t.match(drive.sh(script), /755\n$/);
});

t.test('a binary file gets byte ranges, and in the log a comment', async (t) => {
  drive.sh(`
    head -c 3M /dev/urandom | tr xy ab >~/data; cp ~/data bin; flexfs tag plain
    for at in 1000 2000000; do printf xxx | dd of=bin bs=1 seek=$at conv=notrunc status=none; done; echo z >new; flexfs tag patched
    (head -c 500000 ~/data; printf yyyyy; tail -c +500001 ~/data) >bin; flexfs tag inserted`);
  const ranges = (a, b) => drive.json('-C', drive.dir, 'diff', a, b, 'bin', '--stat')[0].ranges;
  t.same(ranges('plain', 'patched'), [
    { offset: 1000, length: 3 },
    { offset: 2_000_000, length: 3 },
  ]);
  t.same(ranges('plain', 'inserted'), [{ offset: 500_000, length: 5 }]);
  t.same(ranges('inserted', 'plain'), [{ offset: 500_000, length: 0 }]);
  t.match(drive.sh('flexfs log bin -p'), /\n# Binary files a\/bin and b\/bin differ: bytes /);
});

t.test('git apply takes binary files, both ways and in reverse', async () => {
  drive.sh(`
    mkdir bins; cd bins; noise() { printf '\\0'; head -c $1 /dev/urandom; }
    for name in gone edited moved both chmod emptied to-text to-link $'odd\\xe9 name'; do noise 999 >"$name"; done
    : >filled; : >empty-gone; echo text >to-binary; ln -s a from-link; flexfs tag before
    rm gone empty-gone from-link; mv moved moved2; mv both both2; chmod +x chmod both2; : >emptied; : >empty-new
    for name in edited both2 filled to-binary from-link odd*; do noise 70 >>"$name"; done; echo text >to-text; ln -sf a to-link
    for size in {0..60}; do noise $size >new$size; done; noise 3M >large; truncate -s 65M holes; flexfs tag after
    check() { diff -r --no-dereference bins "$MOUNT/.versions/$1/bins"; is "$2" "$(stat -c %a bins/chmod bins/both* | xargs)"; }
    flexfs diff before after -p >~/forward; flexfs diff after before -p >~/backward
    rm -rf ~/work; cp -a ../.versions/before/ ~/work; cd ~/work
    git apply ~/forward; check after '755 755'; git apply ~/backward; check before '644 644'
    git apply ~/forward; git apply --reverse --exclude '*-link' ~/forward; cmp bins/edited "$MOUNT/.versions/before/bins/edited"`);
});
