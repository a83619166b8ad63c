// The same work on small and large volumes.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  CLI,
  Drive,
  MIB,
  PROJECT,
  below,
  flexfs,
  median,
  medianTime,
  noise,
  quantile,
  sh,
  start,
  time,
} from './lab.js';
import { goal, mib, ms, table, times } from './report.js';

const build = (kind, count) =>
  `'${process.execPath}' '${PROJECT}/scripts/bench/builder.js' ${kind}-${count}.flexfs ${kind} ${count}`;

function createTime(drive) {
  const data = noise(100 * 600);
  const create = (i) =>
    writeFileSync(`${drive.dir}/d0/new-${Math.random()}`, data.subarray(100 * i, 100 * i + 100));
  medianTime(300, create);
  return medianTime(300, (i) => create(300 + i));
}

const UNDO = '`undo` of a run that changed 1,000 files';

function historyCommands(drive) {
  const { version } = drive;
  const command = (...words) =>
    medianTime(5, (i) => flexfs('-C', drive.dir, ...words.map((word) => word.replace('#', i))));
  const middle = version >> 1;
  const inMount = (script) =>
    sh(`cd '${drive.dir}'; flexfs() { '${process.execPath}' '${CLI}' "$@"; }; ${script}`);
  const firstScreen = (words) => medianTime(5, () => inMount(`flexfs ${words} | head -50`));
  const screens = {
    'The first 50 lines of `log`': firstScreen('log'),
    'The first 50 lines of `log --deleted`': firstScreen('log --deleted'),
  };
  inMount('mkdir project; for i in $(seq 1000); do seq $i $((i + 200)) >project/$i; done');
  const undoTime = () => {
    inMount("flexfs run -- sh -c 'sed -i s/0/o/ project/*' 2>/dev/null");
    const taken = time(() => inMount('flexfs undo'));
    inMount('! grep -q o project/*');
    return taken;
  };
  return {
    ...screens,
    [UNDO]: median([0, 1, 2].map(undoTime)),
    '`log FILE --limit 20`': command('log', 'd0/f7', '--limit', '20'),
    '`diff` of neighbours': command('diff', `${middle}`, `${middle + 1}`),
    '`restore` of 1 GiB': command('restore', 'big', '--to', 'big-#'),
  };
}

/** Restores the whole tree into an empty one, and meanwhile times a look-up that the kernel cannot answer itself. */
async function restoreAll(count) {
  const drive = new Drive(`files-${count}`).mount();
  const { version } = drive;
  flexfs('-C', drive.dir, 'rollback', 0);
  const begun = performance.now();
  const { ended } = start('-C', drive.dir, 'restore', '.', '--from', version);
  const waits = [];
  for (let code; code === undefined; code = await Promise.race([ended, sleep(5)])) {
    waits.push(time(() => existsSync(`${drive.dir}/missing-${waits.length}`)));
  }
  if ((await ended) !== 0) throw new Error('the restore failed');
  const taken = performance.now() - begun;
  drive.destroy();
  return `${ms(taken)}; a stat meanwhile takes ${ms(quantile(waits, 0.99))} at p99, and ${ms(quantile(waits, 1))} at most`;
}

function work(kind, count) {
  const drive = new Drive(`${kind}-${count}`);
  const result = { mount: median([0, 1, 2].map(() => [time(() => drive.mount()), drive.unmount()][0])) };
  const { version, dir } = drive.mount();
  // No version is read twice: a volume of 100,000 files has only a hundred, and would answer from its caches.
  const old = (i) => Math.min(version, 2 + Math.floor((i * version) / 90));
  result.open = medianTime(90, (i) => readFileSync(`${dir}/.versions/${old(i)}/d0/f${below(100)}`));
  result.save = createTime(drive);
  result.audit = medianTime(5, () => flexfs('audit', dir));
  if (kind === 'versions') result.commands = historyCommands(drive);
  // With every name in the kernel's cache, each rollback takes all the files away or brings them all back.
  sh(`find '${dir}' -size +1G >/dev/null`);
  result.rollback = medianTime(5, (i) => flexfs('-C', dir, 'rollback', i % 2 ? version : 0));
  result.memory = drive.peakMemory;
  drive.destroy();
  return result;
}

function compare(small, large) {
  return `${ms(small)} → ${ms(large)}, ${times(large / small)}`;
}

export async function measure() {
  const others = [
    ['versions', 1e5],
    ['files', 1e6],
    ['files', 1e5],
    ['files', 1e3],
    ['names', 1e5],
    ['names', 1e3],
  ];
  sh(`${build('versions', 1e6)} & ${others.map((each) => build(...each)).join('; ')}; wait $!; sync`);
  const [few, files, moreFiles] = [1e3, 1e5, 1e6].map((count) => work('files', count));
  sh(build('files', 1e5));
  const restoring = await restoreAll(1e5);
  const [versions, moreVersions] = [1e5, 1e6].map((count) => work('versions', count));
  const [narrow, wide] = [1e3, 1e5].map((count) => {
    const drive = new Drive(`names-${count}`).mount();
    return [createTime(drive), drive.destroy()][0];
  });

  const labels = {
    mount: 'Mount',
    save: 'Save a file',
    open: 'Read a file of an old version',
    rollback: 'Roll back',
    audit: 'Audit',
  };
  const rows = Object.entries(labels).map(([field, label]) => {
    const met = moreFiles[field] <= 2 * files[field] && moreVersions[field] <= 2 * versions[field];
    const quick = field !== 'mount' || Math.max(moreFiles.mount, moreVersions.mount) < 1000;
    const wanted = field === 'mount' ? 'at most 2, and under 1 s' : 'at most 2';
    return [
      label,
      compare(files[field], moreFiles[field]),
      compare(versions[field], moreVersions[field]),
      goal(wanted, met && quick),
    ];
  });
  const peak = Math.max(moreFiles.memory, moreVersions.memory);
  const memory = [files, versions].map(
    (small, i) => `${mib(small.memory)} → ${mib([moreFiles, moreVersions][i].memory)}`,
  );
  return [
    table(
      ['', '100,000 → 1,000,000 files', '100,000 → 1,000,000 versions', 'Goal'],
      [
        ...rows,
        ['Peak memory, after a `find` of it all', ...memory, goal('under 400 MiB', peak < 400 * MIB)],
      ],
    ),
    table(
      ['Work', 'Measured', 'Goal'],
      [
        [
          'Create a file among 1,000 → 100,000 names',
          compare(narrow, wide),
          goal('at most 2', wide <= 2 * narrow),
        ],
        [
          'Roll back 1,000 → 100,000 files',
          compare(few.rollback, files.rollback),
          goal('at most 2', files.rollback <= 2 * few.rollback),
        ],
        ['`restore` of 100,000 files', restoring, ''],
        ...Object.entries(moreVersions.commands).map(([label, taken]) => [
          `${label}, at 1,000,000 versions`,
          ms(taken),
          label === UNDO ? goal('under 2 s', taken < 2000) : goal('within 0.5 s', taken <= 500),
        ]),
      ],
    ),
  ];
}
