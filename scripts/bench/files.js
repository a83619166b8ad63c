// Everyday file work, on flexfs and on filesystems that keep no history.
import { mkdirSync, writeFileSync } from 'node:fs';
import { Drive, LAB, PROJECT, bigFile, median, noise, run, sh, time } from './lab.js';
import { barPlot, goal, ms, number, table, times } from './report.js';

const ROUNDS = 3;
const FILES = 10_000;

function plainPeer({ prepare = ':', mount, unmount = 'fusermount3 -u peer' }) {
  sh(`mkdir -p peer backing; ${prepare}`);
  return {
    dir: `${LAB}/peer`,
    mount: () => sh(mount),
    remount: () => sh(`${unmount}; ${mount}`),
    destroy: () => sh(`${unmount}; rm -rf peer backing`),
  };
}

const GOCRYPTFS = "gocryptfs -q -nosyslog -extpass 'echo bench'";
const SUBJECTS = {
  flexfs: () => new Drive('drive'),
  'flexfs, fuse-native': () => new Drive('drive', 'fuse-native'),
  gocryptfs: () =>
    plainPeer({
      prepare: `${GOCRYPTFS} -init -scryptn 10 backing`,
      mount: `${GOCRYPTFS} backing peer >/dev/null 2>&1`,
    }),
  bindfs: () => plainPeer({ mount: 'bindfs backing peer' }),
  ext4: () => plainPeer({ mount: ':', unmount: ':' }),
};

const speed = (milliseconds) => `${number(1024_000 / milliseconds)} MiB/s`;
const AS_FAST = { peer: 'gocryptfs', show: ms, most: 1.2 };
const WORK = {
  write: { label: 'Write 1 GiB, with fsync', peer: 'gocryptfs', show: speed, least: 1.2 },
  read: { label: 'Read it after a remount', peer: 'gocryptfs', show: speed, least: 0.7 },
  reread: { label: 'Read it again', peer: 'ext4', show: speed, least: 0.9 },
  create: { ...AS_FAST, label: 'Create a 4 KB file', show: (total) => ms(total / FILES) },
  untar: { ...AS_FAST, label: 'Untar the tree' },
  list: { ...AS_FAST, label: 'ls -lR after a remount' },
  status: { ...AS_FAST, label: 'git status after a remount' },
  remove: { ...AS_FAST, label: 'rm -rf' },
};

function round(subject) {
  const { dir } = subject;
  const result = {};
  const readBig = () => time(() => run('dd', `if=${dir}/big`, 'of=/dev/null', 'bs=1M'));
  subject.mount();
  sh(`cat '${bigFile()}' tree.tar >/dev/null; sync`);
  result.write = time(() => run('dd', `if=${bigFile()}`, `of=${dir}/big`, 'bs=1M', 'conv=fsync'));
  subject.remount();
  result.read = readBig();
  result.reread = median([readBig(), readBig(), readBig()]);

  const data = noise(4096 * FILES);
  mkdirSync(`${dir}/small`);
  result.create = time(() => {
    for (let i = 0; i < FILES; i++)
      writeFileSync(`${dir}/small/${i}`, data.subarray(4096 * i, 4096 * (i + 1)));
  });
  sh('sync');
  result.untar = time(() => run('tar', '-C', dir, '-xf', 'tree.tar'));
  run('git', '-C', `${dir}/tree`, 'status');
  subject.remount();
  result.list = time(() => run('ls', '-lR', `${dir}/tree`));
  subject.remount();
  result.status = time(() => run('git', '-C', `${dir}/tree`, 'status'));
  result.remove = time(() => run('rm', '-rf', `${dir}/tree`));
  subject.destroy();
  return result;
}

export function measure() {
  const entries = sh(`
    mkdir tree; cp -r '${PROJECT}'/node_modules/{eslint,chrono-node,@typescript-eslint} tree; cd tree
    git init -q; git add .; git -c gc.auto=0 -c user.name=Bench -c user.email=bench@example.invalid commit -qm tree; git gc -q
    cd ..; tar -cvf tree.tar tree | wc -l; rm -rf tree`);
  const names = Object.keys(SUBJECTS);
  const rounds = Object.fromEntries(names.map((name) => [name, []]));
  for (let i = 0; i < ROUNDS; i++) {
    for (const name of names)
      if (i === 0 || !name.includes('fuse-native')) rounds[name].push(round(SUBJECTS[name]()));
  }
  const result = (name, work) => median(rounds[name].map((each) => each[work]));
  const rows = Object.entries(WORK).map(([work, { label, peer, show, least, most }]) => {
    const ratio = result('flexfs', work) / result(peer, work);
    const against = least
      ? [`${times(1 / ratio)} ${peer}'s speed`, goal(`at least ${least}`, 1 / ratio >= least)]
      : [`${times(ratio)} ${peer}'s time`, goal(`at most ${most}`, ratio <= most)];
    return [label, ...names.map((name) => show(result(name, work))), ...against];
  });
  const groups = Object.entries(WORK).map(([work, { label, show }]) => ({
    label,
    bars: names.map((name) => {
      const value = result(name, work);
      return { name, value, text: show === speed ? ms(value) : show(value) };
    }),
  }));
  return [
    table(['Work', ...names, 'flexfs takes', 'Goal'], rows),
    `The tree has ${Number(entries).toLocaleString('en')} entries.`,
    barPlot('files', 'Time for everyday file work; shorter is better', groups),
  ];
}
