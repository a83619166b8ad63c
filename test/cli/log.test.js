import t from 'tap';
import { Drive, NATIVE_ONLY, mountTest } from '../helpers/drive.js';

const numbers = (drive, ...words) =>
  drive.json('-C', drive.dir, 'log', ...words).map(({ version }) => version);

mountTest(
  t,
  'log lists what changed a path, across deletion, renames and a rollback',
  (drive, t) => {
    drive.sh(`
      mkdir d; echo 1 >d/f; echo 2 >other; rm d/f; latest; printf 4444 >d/f; echo 5 >.t; mv .t d/f
      mv d/f d/g; latest; mv d e; latest; echo 9 >e/g; flexfs rollback 4`);
    for (const store of [drive.dir, drive.store]) {
      const log = (...words) => drive.json('-C', store, 'log', ...words).map(({ version }) => version);
      t.same(log('d/f'), [10, 7, 6, 4, 3, 1]);
      t.same(log('e/g'), [10, 9, 8]);
      t.same(log('e/g', '--follow', '--limit', 5), [10, 9, 8, 7, 6]);
      t.same(log('e'), [10, 9, 8]);
      t.same(log('--deleted'), [10, 3]);
      t.same(log('never'), []);
      if (drive.isMounted) drive.unmount();
    }
    drive.mount();
    t.match(drive.json('log', `${drive.dir}/d/f`)[3], {
      version: 4,
      time: /^\d{4}-.*Z$/,
      program: 'bash',
      addedBytes: 4,
      changes: [{ change: 'added', path: 'd/f', newSize: 4 }],
    });
    t.match(
      drive.sh('cd d; flexfs log'),
      /^ 8 .* renamed d\/ -> e\/\n 7 .* renamed d\/f -> d\/g\n 6 .* mv +deleted .t, modified d\/f$/m,
    );
    t.match(drive.run('log', `${drive.dir}/never`), { status: 3, stderr: /no version holds never/ });
  },
  NATIVE_ONLY,
);

mountTest(t, 'times choose versions, in commands and in .versions', (drive, t) => {
  drive.env.TZ = 'America/St_Johns';
  const between = drive.remount().sh('echo a >f; sleep 1.1; date +%FT%T; sleep 1.1; echo b >f').trim();
  t.same(numbers(drive, 'f', '--since', between), [2]);
  t.same(numbers(drive, 'f', '--until', `@${between}`), [1]);
  t.same(numbers(drive, '--since', 'yesterday', '--until', 'today'), [2, 1, 0]);
  drive.sh(`
    is a $(cat .versions/@${between}/f); is 1 $(readlink .versions/@${between}); is b $(cat .versions/@now/f)
    is a $(flexfs cat f --at @${between}); is a $(flexfs cat f --at "@$(flexfs log f | tail -1 | cut -c4-22)")
    test ! -e '.versions/@2 days ago'; test ! -e .versions/@nonsense
    fails 'no version as old' flexfs cat f --at '@2 days ago'; fails 'in the future' flexfs rollback @tomorrow
    fails 'a time starts with @' flexfs rollback yesterday; fails ambiguous flexfs log --since 3/4/2026`);
});

t.test('a burst folds into one line, but not in JSON, for one file, or with --unfold', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh(
    'mkdir ~/d; for i in $(seq 30); do echo $i >~/d/$i; done; tar -C ~ -c d | tar -x; for i in $(seq 12); do echo $i >f; done',
  );
  t.match(
    drive.sh('flexfs log'),
    /^\d+ .* bash +\(12 versions from \d+\) .*added f\n\d+ .* tar +\(3\d versions from 1\) added d\/, .* and 28 more\n 0 .*new volume\n$/,
  );
  t.ok(numbers(drive).length >= 43);
  drive.sh(
    `is 12 $(flexfs log f | wc -l); is 25 $(flexfs log --unfold -n 25 | wc -l); flexfs log --unfold | head -1`,
  );
});
