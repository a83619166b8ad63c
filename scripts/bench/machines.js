// Two machines that are each 50 ms from their server, beside two Syncthing instances that are 50 ms from each other.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { text } from 'node:stream/consumers';
import { SlowLine } from '../../test/helpers/slow-line.js';
import {
  Drive,
  GIB,
  LAB,
  MIB,
  below,
  bigFile,
  flexfs,
  median,
  noise,
  quantile,
  sh,
  start,
  time,
  writeAt,
} from './lab.js';
import { goal, kb, ms, table, times } from './report.js';
import { withSyncthing } from './syncthing.js';

const LINE = { roundTripMs: 50 };
const [SAVES, OFFLINE_SAVES, MERGES] = [9, 100, 5];

const pause = (milliseconds) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);

/** Waits until a file has some bytes at an offset. */
function awaitBytes(path, bytes, offset = 0) {
  const seen = Buffer.alloc(bytes.length);
  for (const end = Date.now() + 600_000; !seen.equals(bytes); pause(5)) {
    if (Date.now() > end) throw new Error(`${path} never arrived`);
    if (!fs.existsSync(path)) continue;
    const fd = fs.openSync(path, 'r');
    fs.readSync(fd, seen, 0, seen.length, offset);
    fs.closeSync(fd);
  }
}

function latencyOf({ a, b }, count = SAVES) {
  const save = (index) => {
    const bytes = noise(15_000);
    pause(1000 + below(1000));
    return time(() => (fs.writeFileSync(`${a}/${index}`, bytes), awaitBytes(`${b}/${index}`, bytes)));
  };
  save('first');
  return median(Array.from({ length: count }, (_, index) => save(index)));
}

function editOf({ a, b, line }) {
  sh(`cp '${bigFile()}' '${a}/big.part'; mv '${a}/big.part' '${a}/big'`);
  const [bytes, offset] = [noise(15_000), below(GIB - 15_000)];
  awaitBytes(`${b}/big`, Buffer.from(sh(`tail -c 32 '${bigFile()}' | base64`), 'base64'), GIB - 32);
  pause(15_000);
  let milliseconds;
  const moved = line.during(() => {
    milliseconds = time(() => (writeAt(`${a}/big`, bytes, offset), awaitBytes(`${b}/big`, bytes, offset)));
    pause(3000);
  });
  return { milliseconds, bytes: moved.bytes };
}

/** The second machine has its own anchors. */
function onSecond(work) {
  const own = process.env.XDG_STATE_HOME;
  process.env.XDG_STATE_HOME = `${LAB}/second-state`;
  try {
    return work();
  } finally {
    process.env.XDG_STATE_HOME = own;
  }
}

function shareKey(drive) {
  flexfs('key', 'export', `${drive.dir}.key`, '-C', drive.dir);
  onSecond(() => flexfs('key', 'import', `${drive.dir}.key`));
}

function measureLive(line) {
  const [url, a, b] = [`${line.url}/live`, new Drive('live-a'), new Drive('live-b')];
  flexfs('push', '-C', a.mount('--push', url).dir);
  shareKey(a);
  onSecond(() => b.mount('--push', url));
  try {
    const sides = { a: a.dir, b: b.dir, line };
    return { latency: latencyOf(sides), edit: editOf(sides) };
  } finally {
    a.destroy();
    onSecond(() => b.destroy());
  }
}

/** Each name is new, so that no cache of the kernel answers. It prints the times when its input ends. */
const STATS = `import os, select, sys, time
times = []; print(flush=True)
while not select.select([sys.stdin], [], [], 0.002)[0]:
    start = time.perf_counter(); os.path.exists(f'{sys.argv[1]}/none-{start}'); times.append(1000 * (time.perf_counter() - start))
print(times)`;

/** A whole store of this size saves offline, while another machine saves as often. */
async function measureMerge(line, bytes) {
  const url = `${line.url}/merge-${bytes}`;
  const [offline, other] = [
    new Drive(`merge-${bytes}`).mount(),
    Object.assign(new Drive(`other-${bytes}`), { store: url }),
  ];
  for (let index = 0; index < bytes / MIB; index++) {
    if (index % 100 === 0) fs.mkdirSync(`${offline.dir}/${index / 100}`);
    fs.writeFileSync(`${offline.dir}/${Math.floor(index / 100)}/${index}`, noise(MIB));
  }
  flexfs('push', url, '-C', offline.dir);
  shareKey(offline);
  onSecond(() => other.mount());
  const [merges, pushes, stats] = [[], [], []];
  try {
    for (let round = 0; round < MERGES; round++) {
      for (const [side, { dir }] of [other, offline].entries()) {
        for (let count = 0; count < OFFLINE_SAVES; count++) {
          const index = 2 * below(bytes / MIB / 2) + side;
          writeAt(`${dir}/${Math.floor(index / 100)}/${index}`, noise(15_000), below(MIB - 15_000));
        }
      }
      onSecond(() => flexfs('push', '-C', other.dir));
      const watcher = spawn('python3', ['-c', STATS, offline.dir], { stdio: ['pipe', 'pipe', 'inherit'] });
      await once(watcher.stdout, 'data');
      const said = text(watcher.stdout);
      merges.push(time(() => flexfs('pull', '--merge', '-C', offline.dir)));
      pushes.push(time(() => flexfs('push', '-C', offline.dir)));
      watcher.stdin.end();
      stats.push(...JSON.parse(await said));
      onSecond(() => flexfs('pull', '-C', other.dir));
    }
  } finally {
    onSecond(() => other.unmount());
    offline.destroy();
  }
  return {
    merge: median(merges),
    push: median(pushes),
    stat: quantile(stats, 0.99),
    longest: Math.max(...stats),
  };
}

export async function measure() {
  process.env.FLEXFS_TOKEN = 'bench';
  const server = start('serve', `${LAB}/machines`, '--listen', '127.0.0.1:0', '--json');
  const line = await SlowLine.start(JSON.parse((await once(server.stdout, 'data'))[0]).url, LINE);
  let own, small, large;
  try {
    own = measureLive(line);
    [small, large] = [await measureMerge(line, 100 * MIB), await measureMerge(line, 10 * GIB)];
  } finally {
    await line.stop();
    server.kill();
    await server.ended;
    sh(`rm -r '${LAB}/machines'`);
  }
  const quickest = await withSyncthing(LINE, 1, (sides) => ({
    latency: latencyOf(sides),
    edit: editOf(sides),
  }));
  const usual = await withSyncthing(LINE, 10, (sides) => latencyOf(sides, 3));
  const whole = ({ merge, push }) => merge + push;
  return [
    table(
      ['', 'flexfs', 'Syncthing, at its shortest delay of 1 s', 'Syncthing, by default', 'Goal'],
      [
        [
          'A save of 15 KB appears on the other machine',
          ms(own.latency),
          ms(quickest.latency),
          ms(usual),
          goal('Under 1 s, and sooner', own.latency < Math.min(1000, quickest.latency)),
        ],
        ['A 15 KB edit of 1 GiB appears', ms(own.edit.milliseconds), ms(quickest.edit.milliseconds), '', ''],
        [
          'It moves, in all',
          kb(own.edit.bytes),
          kb(quickest.edit.bytes),
          '',
          goal('Under 300 KB', own.edit.bytes < 300_000),
        ],
      ],
    ),
    table(
      [`${OFFLINE_SAVES} saves on each side`, 'A store of 100 MiB', 'A store of 10 GiB', 'Goal'],
      [
        ['Fetch and merge', ms(small.merge), ms(large.merge), ''],
        [
          'With the push after it',
          ms(whole(small)),
          `${ms(whole(large))}, ${times(whole(large) / whole(small))}`,
          goal(
            'Under 3 s, and at most 2 ×',
            Math.max(whole(small), whole(large)) < 3000 && whole(large) <= 2 * whole(small),
          ),
        ],
        [
          'A `stat` meanwhile, p99',
          ms(small.stat),
          ms(large.stat),
          goal('Under 50 ms', Math.max(small.stat, large.stat) < 50),
        ],
        ['The longest', ms(small.longest), ms(large.longest), ''],
      ],
    ),
  ];
}
