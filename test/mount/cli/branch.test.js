import t from 'tap';
import { Drive, mountTest } from '../../helpers/drive.js';

mountTest(t, 'tags name versions, in commands and in .versions', (drive, t) => {
  drive.sh(`
    mkdir d; echo a >d/f; test ! -e .versions/v1.0; flexfs tag v1.0; echo b >d/f; flexfs tag 'día dos'
    is a $(cat .versions/v1.0/d/f); is a $(cat d/.versions/v1.0/f); is a $(flexfs cat d/f --at v1.0); ls .versions | grep -x v1.0
    flexfs log | grep -F '[v1.0]'
    fails 'already names version 1' flexfs tag v1.0; flexfs tag v1.0 0 --force; is 0 $(readlink .versions/v1.0)
    for name in 7 latest @x a/b a..b . '' $'a\\e'; do fails 'cannot be a name' flexfs tag "$name"; done
    fails 'already a branch' flexfs tag main; fails 'no version 9' flexfs tag nine 9; is 2 $(latest)`);
  t.match(drive.remount().json('-C', drive.dir, 'tag'), [
    { name: 'día dos', version: 2 },
    { name: 'v1.0', version: 0 },
  ]);
  drive.sh('flexfs tag -d v1.0; test ! -e .versions/v1.0; fails "no tag" flexfs tag -d v1.0');
});

mountTest(t, 'branches fork from any version, and switch changes the live mount', (drive, t) => {
  const log = (...words) => drive.json('-C', drive.store, 'log', ...words).map(({ version }) => version);
  drive.sh(`
    mkdir d; echo a >d/f; echo b >d/f; echo main >only; flexfs branch side 1; is b $(cat d/f)
    flexfs switch side; is a $(cat d/f); test ! -e only; is 1 $(latest); echo c >d/f; is 4 $(latest)
    is '1 4 @dates @files' "$(echo $(ls d/.versions))"; is b $(cat .versions/main/d/f)
    fails 'in use' flexfs branch -d side; fails 'no branch' flexfs switch nope; fails already flexfs branch side`);
  t.same(
    [log(), log('d/f', '--branch', 'main')],
    [
      [4, 1, 0],
      [2, 1],
    ],
  );
  t.equal(drive.remount().sh('cat d/f; flexfs branch | cut -c1-9'), 'c\n  main  3\n* side  4\n');
  t.equal(drive.remount('--branch', 'main').sh('echo d >d/f; cat only'), 'main\n');
  t.match(drive.json('status', drive.dir), { branch: 'main', version: 5, versions: 6 });
  drive.sh('flexfs branch -d side; is c $(cat .versions/4/d/f)');
  t.equal(drive.remount().sh('cat d/f'), 'd\n');
});

t.test('tags and branches work on an unmounted store', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo a >f; echo b >f');
  drive.unmount().sh('f() { flexfs -C store.db "$@"; }; f tag first 1; f branch side first; f switch side');
  t.equal(drive.mount().sh('cat f'), 'a\n');
});
