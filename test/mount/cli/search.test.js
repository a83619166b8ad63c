import t from 'tap';
import { Drive, NATIVE_ONLY, mountTest } from '../../helpers/drive.js';
import { withDatabase } from '../../helpers/sectors.js';

mountTest(
  t,
  'find and grep show every version, and keep odd text from the terminal',
  (drive, t) => {
    drive.sh(`mkdir d; printf 'one\\nTODO a\\n' >d/x.txt; printf 'TODO a\\nTODO b\\n' >d/x.txt; rm d/x.txt; flexfs tag mid
    printf 'todo \\033[2J\\n' >$'odd\\n.txt'; printf 'TODO\\0' >binary`);
    const json = (...words) => drive.json(...words, '-C', drive.dir);
    t.same(json('find', '*.txt'), [
      { path: 'd/x.txt', first: 1, last: 2, deleted: true },
      { path: 'odd\n.txt', first: 4, last: 5, deleted: false },
    ]);
    t.same(json('grep', 'TODO'), [
      { path: 'd/x.txt', first: 1, last: 2, line: 1, text: 'TODO a' },
      { path: 'd/x.txt', first: 2, last: 2, line: 2, text: 'TODO b' },
    ]);
    t.equal(drive.sh('flexfs grep -i todo --since mid'), 'odd\\n.txt:4..5:1:todo \\x1b[2J\n');
    t.equal(drive.sh('flexfs grep -il todo --since 1h'), 'd/x.txt\nodd\\n.txt\n');
    t.equal(
      drive.sh('cd d; flexfs grep -F "O b"; flexfs find "*"'),
      'x.txt:2:2:TODO b\n1..2  x.txt  (deleted)\n',
    );
    t.same([json('grep', 'absent'), json('find', 'absent'), json('grep', '-F', '[2J', 'd')], [[], [], []]);
    drive.sh(
      `fails 'not a regular expression' flexfs grep '[2J'; fails 'no version holds' flexfs grep x nowhere; fails 'any version' flexfs du nowhere`,
    );
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'du names the dearest history, and its advice can be followed',
  (drive, t) => {
    drive.sh(`echo text >notes; head -c 1M /dev/urandom >'-video [1].mp4'; rm ./-video*
    mkdir -p 'my app/node_modules/x'; for i in 1 2 3 4; do head -c 1M /dev/urandom >'my app/node_modules/x/blob'; done`);
    t.same(
      drive.json('du', drive.dir).map(({ historyBytes }) => Math.round(historyBytes / 2 ** 20)),
      [3, 1, 0],
    );
    t.match(drive.json('du', drive.dir), [
      { path: 'my app', liveBytes: 2 ** 20 },
      { path: '-video [1].mp4', liveBytes: 0, versions: 2 },
      { path: 'notes', liveBytes: 5, historyBytes: 0, versions: 1 },
    ]);
    const advice = drive
      .sh('flexfs du')
      .split('\n\n')[1]
      .split('\n')
      .filter((line) => line.startsWith('  '));
    t.same(advice.slice(0, -1), ['  /my app/node_modules/', '  /-video \\[1\\].mp4']);
    drive.sh(
      `printf '%s\\n' '${advice.slice(0, -1).join('\n').replaceAll('  /', '/')}' >.flexfsignore; ${advice.at(-1)} --yes; test -s my*/node_modules/x/blob`,
    );
    t.ok(drive.json('status', drive.dir).storeBytes < 1.5 * 2 ** 20);
    t.notMatch(drive.sh('flexfs du'), /purge/);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'du never advises ignoring a repository, a part of one, or a folder that holds one',
  (drive, t) => {
    drive.sh(`churn() { mkdir -p "$(dirname "$1")"; for i in 1 2; do head -c "$2" /dev/urandom >"$1"; done; }
    churn app/.git/objects/pack 400K; churn app/.github/big 400K; churn small/.git/index 40K; churn small/file 40K`);
    const adviceIn = (folder) => drive.sh(`cd ${folder}; flexfs du`).match(/^ {2}(\/|flexfs).*/gm);
    t.same(adviceIn('.'), ['  /app/.github/big', '  flexfs purge app/.github/big']);
    t.equal(adviceIn('app/.git'), null);
  },
  NATIVE_ONLY,
);

t.test('grep names a damaged file, and searches the rest', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo word 1 >a; echo word 22 >b');
  withDatabase(drive.unmount().store, (db) => db.exec('DELETE FROM blocks WHERE length(data) = 7'));
  t.match(drive.run('grep', 'word', '-C', drive.store), {
    status: 1,
    stdout: /^b:2:1:word 22\n$/,
    stderr: /kept a from being read; flexfs verify/,
  });
});

for (const options of ['', '--encrypt --passphrase-file pass']) {
  t.test(
    `grep over many small files, which several threads share, finds what grep -r does ${options}`,
    async (t) => {
      const drive = Drive.for(t);
      drive.sh(`echo words >pass; flexfs init $STORE ${options}`);
      drive.mount(...(options ? ['--passphrase-file', `${drive.home}/pass`] : []));
      drive.python(`
for i in range(6000):
    with open(f'f{i}', 'w') as file: file.write(''.join(f'line {i * 31 + n} of the text\\n' for n in range(i % 40)))`);
      const wanted = drive.sh(`grep -rnE 'line [0-9]*77 ' f* | sort`);
      t.ok(wanted.split('\n').length > 1000);
      t.equal(drive.sh(`flexfs grep 'line [0-9]*77 ' | cut -d: -f1,3- | sort`), wanted);
    },
  );
}
