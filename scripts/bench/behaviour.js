// What flexfs costs in space, and how it behaves as files grow old, large and scattered.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import {
  CLI,
  Drive,
  GIB,
  LAB,
  MIB,
  below,
  bigFile,
  median,
  medianTime,
  noise,
  quantile,
  run,
  sh,
  time,
  writeAt,
} from './lab.js';
import { goal, kb, mib, ms, table, times } from './report.js';

function growth(drive, count, work) {
  const size = () => fs.statSync(drive.unmount().store).size;
  const before = size();
  drive.mount();
  for (let i = 0; i < count; i++) work(i);
  const after = size();
  drive.mount();
  return (after - before) / count;
}

function space(drive) {
  const big = `${drive.dir}/big`;
  const row = (label, bytes, most) => [label, kb(bytes), goal(`at most ${kb(most)}`, bytes <= most)];
  const rewrite = () => {
    const at = below(GIB);
    sh(
      `(head -c ${at} '${big}'; head -c 15000 /dev/urandom; tail -c +${at + 1} '${big}') | dd of='${big}.new' bs=1M iflag=fullblock; mv '${big}.new' '${big}'`,
    );
  };
  return [
    row('Rewrite 1 GiB by temp-and-rename, with 15 KB inserted', growth(drive, 3, rewrite), 100_000),
    row(
      'Overwrite 15 KB of 1 GiB',
      growth(drive, 1500, () => writeAt(big, noise(15_000), below(GIB - 15_000))),
      24_000,
    ),
    row(
      'Append 100 bytes to it, and close',
      growth(drive, 2000, () => fs.appendFileSync(big, noise(100))),
      4000,
    ),
    row(
      'Make a sparse file of 1 TiB',
      growth(drive, 20, (i) => run('truncate', '-s', '1T', `${drive.dir}/sparse-${i}`)),
      4000,
    ),
  ];
}

/** The median time to read each file, in turns, from a fresh daemon. */
function readTimes(drive, paths) {
  const read = (path) => (
    drive.remount(),
    time(() => run('dd', `if=${drive.dir}/${path}`, 'of=/dev/null', 'bs=1M'))
  );
  const rounds = [0, 1, 2].map(() => paths.map(read));
  return paths.map((_, index) => median(rounds.map((round) => round[index])));
}

/** Each name is new, so the kernel has to ask the daemon. */
async function statsDuring(drive, program, words) {
  const child = spawn(program, words, { cwd: LAB, stdio: 'ignore' });
  const ended = once(child, 'exit');
  const durations = [];
  while (child.exitCode === null) {
    durations.push(time(() => fs.existsSync(`${drive.dir}/missing-${Math.random()}`)));
    await (durations.length % 2 ? sleep(1) : setImmediate());
  }
  if ((await ended)[0] !== 0) throw new Error(`${program} failed`);
  return quantile(durations, 0.99);
}

async function idleTicks(drive) {
  const pid = JSON.parse(run(process.execPath, CLI, 'status', drive.dir, '--json')).pid;
  const ticks = () =>
    drive
      .proc('stat', pid)
      .split(' ')
      .slice(13, 15)
      .reduce((sum, field) => sum + Number(field), 0);
  // V8 tidies its heap for a while after a burst.
  await sleep(45_000);
  const before = ticks();
  await sleep(10_000);
  return ticks() - before;
}

export async function measure() {
  const drive = new Drive('drive').mount();
  const big = `${drive.dir}/big`;
  const writing = await statsDuring(drive, 'dd', [`if=${bigFile()}`, `of=${big}`, 'bs=1M', 'conv=fsync']);
  const auditing = await statsDuring(drive, process.execPath, [
    CLI,
    'audit',
    drive.dir,
    '--samples',
    '20000',
  ]);
  const spaceRows = space(drive);
  const [oldest, newest] = readTimes(drive, ['.versions/1/big', `.versions/${drive.version - 2020}/big`]);

  fs.writeFileSync(`${drive.dir}/small`, noise(Math.floor(GIB / 100)));
  const editTime = (path, size) => medianTime(1000, () => writeAt(path, noise(15_000), below(size - 15_000)));
  editTime(big, GIB);
  const edits = editTime(big, GIB) / editTime(`${drive.dir}/small`, GIB / 100);

  const fd = fs.openSync(big, 'r+');
  for (let i = 0; i < 100_000; i++) fs.writeSync(fd, noise(4096), 0, 4096, 4096 * below(GIB / 4096));
  fs.closeSync(fd);
  const [fresh, scattered] = readTimes(drive, ['.versions/1/big', 'big']);
  const idle = await idleTicks(drive);
  drive.destroy();

  const huge = fs.openSync(`${drive.mount().dir}/huge`, 'w');
  for (let i = 0; i < 10 * 1024; i++) fs.writeSync(huge, noise(MIB));
  fs.closeSync(huge);
  const memory = drive.peakMemory;
  drive.destroy();

  return [
    table(['Adds to the store', 'On average', 'Goal'], spaceRows),
    table(
      ['Work', 'Measured', 'Goal'],
      [
        [
          'Read the oldest of 1,500 versions of 1 GiB',
          `${times(oldest / newest)} the time of the newest`,
          goal('at most 1.1', oldest <= 1.1 * newest),
        ],
        [
          'Read 1 GiB after 100,000 random writes of 4 KB',
          `${times(fresh / scattered)} its first speed`,
          goal('at least 0.5', scattered <= 2 * fresh),
        ],
        [
          'Edit a file of 1 GiB',
          `${times(edits)} the time at a hundredth of the size`,
          goal('at most 2', edits <= 2),
        ],
        ['A stat during a large write, p99', ms(writing), goal('under 10 ms', writing < 10)],
        ['A stat during an audit, p99', ms(auditing), goal('under 10 ms', auditing < 10)],
        ['Peak memory while 10 GiB is written', mib(memory), goal('under 400 MiB', memory < 400 * MIB)],
        ['CPU of an idle daemon in 10 s', `${idle} ticks`, goal('none', idle === 0)],
      ],
    ),
  ];
}
