import t from 'tap';
import { Drive, NATIVE_ONLY, mountTest, until } from '../../helpers/drive.js';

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
      /^ 8 .* renamed \.\/ -> \.\.\/e\/\n 7 .* renamed f -> g\n 6 .* mv +deleted \.\.\/\.t, modified f$/m,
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
    fails 'no version as old' flexfs rollback yesterday; fails ambiguous flexfs log --since 3/4/2026`);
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

mountTest(
  t,
  'every change is credited to the program that made it',
  (drive, t) => {
    drive.sh(`
      echo v >victim; rm victim; echo a >a; mkdir d; mv a d; ln d/a hard; chmod 600 hard; setfattr -n user.a -v 1 d; rmdir d 2>/dev/null || seq 3 >d/b
      node -e 'require("fs").promises.writeFile("threaded", "x")'`);
    t.same(
      drive
        .json('log', '-C', drive.dir)
        .map(({ program }) => program)
        .reverse(),
      [null, 'bash', 'rm', 'bash', 'mkdir', 'mv', 'ln', 'chmod', 'setfattr', 'seq', 'node'],
    );
    t.match(drive.sh('flexfs log --deleted'), /^ 2 .* rm +deleted victim\n$/);
    const log = drive.sh('mkdir e; echo b >e/b; flexfs log -n 1');
    t.match(log, /^\d+ .* bash +added e\/, e\/b \(new folders by mkdir\)\n$/);
    t.match(drive.json('log', '-C', drive.dir)[0].changes.slice(-2), [
      { program: 'mkdir' },
      { program: 'bash' },
    ]);
    const apart = drive.sh('mkdir f; echo b >b; flexfs log -n 2');
    t.match(
      apart,
      /^\d+ .* bash +added b\n\d+ .* mkdir +added f\/\n$/,
      'a folder joins only a save inside it',
    );
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'the text log leaves out what lived only within a burst and changes of time, and --unfold and JSON do not',
  (drive, t) => {
    drive.sh(
      `echo a >f; touch -d 2001-01-01 f; python3 -c 'import os; open("t", "w").write("x"); os.unlink("t")'; latest`,
    );
    t.match(
      drive.sh('flexfs log; flexfs log f; flexfs log --deleted'),
      /^1 .* added f\n0 .*\n1 .* added f\n$/,
    );
    t.match(drive.sh('flexfs log --unfold'), /deleted t\n.* added t\n.* attributes f\n/);
    t.same([numbers(drive), numbers(drive, '--deleted')], [[4, 3, 2, 1, 0], [4]]);
    t.match(drive.sh('flexfs tag hidden 3; flexfs log -p'), /\[hidden at 3\][^]*\+\+\+ b\/f\n.*\n\+a\n/);
  },
  NATIVE_ONLY,
);

t.test('the log pages on a terminal, and only there', async (t) => {
  const drive = Drive.for(t).mount();
  drive.env.PAGER = 'sed s/^/paged:/';
  drive.sh('echo a >f');
  t.match(drive.sh(`script -qec 'flexfs log' /dev/null`), /^paged:.*added.* f\r\npaged:/);
  t.notMatch(drive.sh(`flexfs log; script -qec 'flexfs log --no-pager' /dev/null`), /paged/);
  t.equal(drive.sh(`seq 99999 >f; PAGER='head -1' script -qec 'flexfs log -p' /dev/null | wc -l`), '1\n');
});

t.test(
  'deletions are found in versions that were indexed without them, before and after the mount catches up',
  async (t) => {
    const drive = Drive.for(t).mount();
    drive.sh('for i in $(seq 40); do echo $i >f$i; done; rm f1; cp f2 g; rm f2; cp f3 h');
    const wanted = numbers(drive, '--deleted');
    const sql = (statement) => drive.sh(`sqlite3 "$STORE" "${statement}"`, drive.home);
    drive.unmount();
    sql(`DELETE FROM touches WHERE key >= ${2 ** 52}; DELETE FROM counters WHERE name = 'indexedSum'`);
    const deleted = () => drive.json('-C', drive.store, 'log', '--deleted').map(({ version }) => version);
    t.same([wanted.length, deleted()], [2, wanted]);
    drive.mount().sh('rm f3');
    await until(
      'the index has caught up',
      () => deleted() && sql(`SELECT count(*) FROM touches WHERE key = ${2 ** 52} AND version > 0`) === '3\n',
    );
    t.same(deleted(), [45, ...wanted]);
  },
);
