// Ignored files, importing, and searching and purging a long history.
import { mkdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { Builder, ROOT } from './builder.js';
import {
  CLI,
  Drive,
  LAB,
  PROJECT,
  below,
  flexfs,
  median,
  medianTime,
  noise,
  peakMemoryOf,
  run,
  sh,
  time,
} from './lab.js';
import { gocryptfs, makeTree } from './peers.js';
import { goal, mib, ms, table, times } from './report.js';

const ROUNDS = 5;
const FILES = 10_000;
const VERSIONS = 100_000;
const PROJECT_FILES = 1000;
const TEXT_BYTES = 4000;

function compare(label, peer, rounds, most) {
  const [ours, theirs] = [0, 1].map((column) => median(rounds.map((round) => round[column])));
  return [
    label,
    ms(ours),
    `${peer}: ${ms(theirs)}`,
    times(ours / theirs),
    goal(`at most ${most}`, ours <= most * theirs),
  ];
}

function timeCreating(subject, work) {
  subject.mount();
  writeFileSync(`${subject.dir}/.flexfsignore`, 'node_modules/\n.git/\n*.o\n/ignored\n');
  mkdirSync(`${subject.dir}/ignored`);
  sh('cat tree.tar >/dev/null; sync');
  const milliseconds = time(() => {
    work(`${subject.dir}/ignored`);
    if (subject instanceof Drive && readlinkSync(`${subject.dir}/.versions/latest`) !== '1')
      throw new Error('not ignored');
  });
  subject.destroy();
  return milliseconds;
}

function ignoring() {
  const data = noise(4096 * FILES);
  const works = {
    'Create 10,000 ignored files of 4 KB'(folder) {
      for (let i = 0; i < FILES; i++)
        writeFileSync(`${folder}/${i}`, data.subarray(4096 * i, 4096 * (i + 1)));
    },
    'Untar the tree into an ignored folder': (folder) => run('tar', '-C', folder, '-xf', 'tree.tar'),
  };
  return Object.entries(works).map(([label, work]) => {
    const round = () => [new Drive('drive'), gocryptfs()].map((subject) => timeCreating(subject, work));
    return compare(label, 'gocryptfs', Array.from({ length: ROUNDS }, round), 1);
  });
}

/** Two drives, of which one has many ignored files, take turns at a run that changes one file. */
function running() {
  const drives = [100_000, 0].map((count) => {
    const drive = new Drive(`runs-${count}`);
    drive.mount();
    writeFileSync(`${drive.dir}/.flexfsignore`, 'node_modules/\n');
    for (let i = 0; i < count; i++) {
      if (i % 100 === 0) mkdirSync(`${drive.dir}/node_modules/${i / 100}`, { recursive: true });
      writeFileSync(`${drive.dir}/node_modules/${Math.floor(i / 100)}/${i}`, String(i));
    }
    return drive;
  });
  const timeRun = ({ dir }) =>
    time(() => sh(`'${process.execPath}' '${CLI}' run -C ${dir} -- sh -c 'date +%N >${dir}/f' 2>/dev/null`));
  const rounds = Array.from({ length: 5 * ROUNDS }, () => drives.map(timeRun));
  for (const drive of drives) drive.destroy();
  return compare('Start and end a `run` beside 100,000 ignored files', 'Beside none', rounds, 1.1);
}

function importing() {
  const restic = 'RESTIC_PASSWORD=bench restic -q -r repository';
  sh('tar -xf tree.tar');
  const rounds = Array.from({ length: ROUNDS }, () => {
    sh(`rm -rf repository imported*; ${restic} init; sync`);
    flexfs('init', 'imported');
    return [time(() => flexfs('import', 'tree', '-C', 'imported')), time(() => sh(`${restic} backup tree`))];
  });
  sh('rm -rf repository imported* tree');
  return compare('`import` of the tree', '`restic backup`', rounds, 1);
}

/** Each version changes one of a thousand files to a new part of real source code, which is also written to `contents`. */
async function buildHistory(store) {
  const source = readFileSync(`${PROJECT}/node_modules/typescript/lib/typescript.js`);
  const builder = await Builder.create(store);
  builder.save(builder.touch(ROOT, 'secret'), noise(100));
  const folders = Array.from({ length: 50 }, (_, i) => builder.mkdir(`d${i}`));
  const nodes = Array.from({ length: PROJECT_FILES }, (_, i) => builder.touch(folders[i % 50], `f${i}.js`));
  for (let i = 2; i < VERSIONS; i++) {
    const start = below(source.length - TEXT_BYTES);
    const text = Buffer.concat([Buffer.from(`// ${i}\n`), source.subarray(start)], TEXT_BYTES);
    builder.save(nodes[below(PROJECT_FILES)], text);
    mkdirSync(`${LAB}/contents/${i >> 10}`, { recursive: true });
    writeFileSync(`${LAB}/contents/${i >> 10}/${i}`, text);
    if (i % 50 === 0) await builder.rest();
  }
  await builder.close();
}

async function searching() {
  const store = `${LAB}/history.flexfs`;
  await buildHistory(store);
  const timed = (...words) => medianTime(3, () => flexfs(...words, '-C', store));
  const quick = (label, milliseconds) => [
    label,
    ms(milliseconds),
    '',
    '',
    goal('under 2 s', milliseconds < 2000),
  ];
  const grepping = (label, ...words) => {
    const round = () => [
      time(() => flexfs('grep', ...words, '-C', store)),
      time(() => run('grep', '-rnE', ...words, 'contents')),
    ];
    return compare(label, '`grep -r`', Array.from({ length: ROUNDS }, round), 2);
  };
  const rows = [
    quick('`find`', timed('find', 'f1*.js')),
    quick('`du`', timed('du')),
    grepping('`grep` for a word', 'createWatchProgram'),
    grepping('`grep -i` for a pattern', '-i', 'create(watch|solution)[a-z]*host'),
  ];
  let peak;
  const purging = time(() => (peak = peakMemoryOf('purge', 'secret', '--yes', '-C', store)));
  if (flexfs('find', 'secret', '-C', store).length > 0) throw new Error('the purge has failed');
  sh(`rm -rf '${store}'* contents`);
  return [
    ...rows,
    [
      '`purge` of a file in every version',
      `${ms(purging)}, in ${mib(peak)}`,
      '',
      '',
      goal('under 60 s', purging < 60_000),
    ],
  ];
}

export async function measure() {
  makeTree();
  const rows = [...ignoring(), running(), importing(), ...(await searching())];
  return [table(['Work', 'flexfs', 'Peer', 'Ratio', 'Goal'], rows)];
}
