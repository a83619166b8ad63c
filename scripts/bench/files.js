// Everyday file work, on flexfs and on filesystems that keep no history.
import { mkdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { Drive, bigFile, bigText, median, noise, run, sh, time } from './lab.js';
import { gocryptfs, makeTree, plainPeer } from './peers.js';
import { barPlot, goal, ms, number, table, times } from './report.js';

const ROUNDS = 3;
const FILES = 10_000;
const COMMITS = 1000;

const SUBJECTS = {
  flexfs: () => new Drive('drive'),
  'flexfs, encrypted': () => new Drive('drive').encrypt(),
  'flexfs, fuse-native': () => new Drive('drive', 'fuse-native'),
  gocryptfs,
  bindfs: () => plainPeer({ mount: 'bindfs backing peer' }),
  ext4: () => plainPeer({ mount: ':', unmount: ':' }),
};

const speed = (milliseconds) => `${number(1024_000 / milliseconds)} MiB/s`;
const AS_FAST = { peer: 'gocryptfs', show: ms, most: 1.2 };
const WRITE = { peer: 'gocryptfs', show: speed, least: 1.1 };
const WORK = {
  write: { ...WRITE, label: 'Write 1 GiB, with fsync', leastEncrypted: 0.9 },
  text: { ...WRITE, label: 'The same, of text', leastEncrypted: 0.9 },
  read: { label: 'Read 1 GiB after a remount', peer: 'gocryptfs', show: speed, least: 0.9 },
  reread: { label: 'Read it again', peer: 'ext4', show: speed, least: 0.9 },
  create: { ...AS_FAST, label: 'Create a 4 KB file', show: (total) => ms(total / FILES), most: 1.25 },
  commit: { ...AS_FAST, label: 'A commit of SQLite', show: (total) => ms(total / COMMITS), most: 1.3 },
  untar: { ...AS_FAST, label: 'Untar the tree', most: 1.1 },
  list: { ...AS_FAST, label: 'ls -lR after a remount' },
  status: { ...AS_FAST, label: 'git status after a remount' },
  remove: { ...AS_FAST, label: 'rm -rf' },
};

const COMMITS_SQL = `PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE t (data);
  ${'INSERT INTO t VALUES (randomblob(100));'.repeat(COMMITS)}`;

function round(subject) {
  const { dir } = subject;
  const result = {};
  // On flexfs, work that writes is over only when its last version can be read.
  const timeSaves = (work) =>
    time(() => {
      work();
      if (subject instanceof Drive) readlinkSync(`${dir}/.versions/latest`);
    });
  const write = (source, name) => {
    sh(`cat '${source}' >/dev/null; sync`);
    return timeSaves(() => run('dd', `if=${source}`, `of=${dir}/${name}`, 'bs=1M', 'conv=fsync'));
  };
  const readBig = () => time(() => run('dd', `if=${dir}/big`, 'of=/dev/null', 'bs=1M'));
  subject.mount();
  result.write = write(bigFile(), 'big');
  subject.remount();
  result.read = readBig();
  result.reread = median([readBig(), readBig(), readBig()]);
  result.text = write(bigText(), 'text');

  const data = noise(4096 * FILES);
  subject.remount();
  mkdirSync(`${dir}/small`);
  result.create = timeSaves(() => {
    for (let i = 0; i < FILES; i++)
      writeFileSync(`${dir}/small/${i}`, data.subarray(4096 * i, 4096 * (i + 1)));
  });
  sh('sync');
  result.commit = timeSaves(() => run('sqlite3', `${dir}/commits.db`, COMMITS_SQL));
  sh('cat tree.tar >/dev/null; sync');
  result.untar = timeSaves(() => run('tar', '-C', dir, '-xf', 'tree.tar'));
  run('git', '-C', `${dir}/tree`, 'status');
  subject.remount();
  result.list = time(() => run('ls', '-lR', `${dir}/tree`));
  subject.remount();
  result.status = time(() => run('git', '-C', `${dir}/tree`, 'status'));
  result.remove = timeSaves(() => run('rm', '-rf', `${dir}/tree`));
  subject.destroy();
  return result;
}

function comparison(ours, theirs, { peer, least, most }) {
  const ratio = ours / theirs;
  return least
    ? [`${times(1 / ratio)} ${peer}'s speed`, goal(`at least ${least}`, 1 / ratio >= least)]
    : [`${times(ratio)} ${peer}'s time`, goal(`at most ${most}`, ratio <= most)];
}

export function measure() {
  const entries = makeTree();
  const names = Object.keys(SUBJECTS);
  const rounds = Object.fromEntries(names.map((name) => [name, []]));
  for (let i = 0; i < ROUNDS; i++) {
    for (const name of names)
      if (i === 0 || !/fuse-native|bindfs/.test(name)) rounds[name].push(round(SUBJECTS[name]()));
  }
  const result = (name, work) => median(rounds[name].map((each) => each[work]));
  const rows = Object.entries(WORK).map(([work, aim]) => [
    aim.label,
    ...names.map((name) => aim.show(result(name, work))),
    ...comparison(result('flexfs', work), result(aim.peer, work), aim),
  ]);
  const encryptedRows = Object.entries(WORK).flatMap(([work, { label, peer, leastEncrypted: least }]) =>
    least
      ? [[label, ...comparison(result('flexfs, encrypted', work), result(peer, work), { peer, least })]]
      : [],
  );
  const groups = Object.entries(WORK).map(([work, { label, show }]) => ({
    label,
    bars: names.map((name) => {
      const value = result(name, work);
      return { name, value, text: show === speed ? ms(value) : show(value) };
    }),
  }));
  return [
    table(['Work', ...names, 'flexfs takes', 'Goal'], rows),
    table(['Work', 'flexfs, encrypted, takes', 'Goal'], encryptedRows),
    `The tree has ${entries.toLocaleString('en')} entries.`,
    barPlot('files', 'Time for everyday file work; shorter is better', groups),
  ];
}
