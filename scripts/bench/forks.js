// Making a writable copy of a tree with a fork and with other tools; and merging, idling and working in forks.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { Drive, LAB, MIB, PROJECT, flexfs, median, medianTime, noise, run, sh, time } from './lab.js';
import { goal, kb, mib, ms, table, times } from './report.js';

const SIZES = [1000, 1_000_000];
const FORKS = 32;
const CHANGED = 100;
const ROUNDS = 9;

const GIT = 'git -C plain -c user.name=Bench -c user.email=bench@example.invalid';

/** The file's size would hide what fits into its free pages. */
const USED_BYTES =
  'SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size';

const diskBytes = (path) => parseInt(run('du', '-sB1', path));

/** The median time of `count` copies, and the bytes that each added. */
function copies(count, copy, size) {
  const before = size();
  return { ready: medianTime(count, copy), bytes: (size() - before) / count };
}

/** The time of the same work in a fork, over that in the drive. They take turns to go first. */
function slowdown(drive, fork) {
  const work = (dir) =>
    time(() =>
      sh(
        `cp -r plain/d0 '${dir}/work'; cd '${dir}'; cat work/* >/dev/null; rm -r work; ls .versions/latest/`,
      ),
    );
  const ratios = Array.from({ length: ROUNDS + 1 }, (_, round) => {
    const taken = new Map((round % 2 ? [drive, fork] : [fork, drive]).map((dir) => [dir, work(dir)]));
    return taken.get(fork) / taken.get(drive);
  });
  return median(ratios.slice(1));
}

function withFlexfs(files) {
  const drive = new Drive('drive');
  run(process.execPath, `${PROJECT}/scripts/bench/builder.js`, drive.store, 'files', files);
  const { pid } = flexfs('status', drive.mount().dir);
  const memory = () => 1024 * Number(/VmRSS:\s*(\d+)/.exec(drive.proc('status', pid))[1]);
  const fork = (i) => readFileSync(`${flexfs('fork', `f${i}`, '-C', drive.dir).path}/d0/f0`);
  const before = memory();
  const made = copies(FORKS, fork, () => Number(run('sqlite3', '-readonly', drive.store, USED_BYTES)));
  const idle = memory() - before;
  const merges = [0, 1, 2, 3, 4].map((i) => {
    for (let n = 0; n < CHANGED; n++)
      writeFileSync(
        `${drive.dir}@f${i}/d${Math.floor((n * files) / 1000 / CHANGED)}/f${CHANGED * i + n}`,
        noise(100),
      );
    return time(() => flexfs('merge', `f${i}`, '-C', drive.dir));
  });
  const work = slowdown(drive.dir, `${drive.dir}@f${FORKS - 1}`);
  drive.destroy();
  sh('rm -df drive@*');
  return { ...made, idle, merge: median(merges), work };
}

function withBtrfs() {
  sh(`truncate -s 1G image; mkfs.btrfs -q image; mkdir btrfs; mount -o loop image btrfs
    btrfs -q subvolume create btrfs/live; cp -a plain/d0 btrfs/live`);
  const result = copies(
    FORKS,
    (i) => run('btrfs', 'subvolume', 'snapshot', 'btrfs/live', `btrfs/${i}`),
    () => Number(sh('sync -f btrfs; df -B1 --output=used btrfs | tail -1')),
  );
  sh('umount btrfs; rm image');
  return result;
}

function withPeers() {
  sh(
    `mkdir copies; cp '${PROJECT}'/package{,-lock}.json plain; ${GIT} init -q; ${GIT} add .; ${GIT} commit -qm all`,
  );
  const size = () => diskBytes('copies');
  const worktree = (name) => sh(`${GIT} worktree add -q --detach ../copies/${name}`);
  // The user's own home has npm's settings and its cache.
  const install = `HOME='${userInfo().homedir}' npm ci --prefer-offline --ignore-scripts --no-audit --no-fund`;
  return {
    ...(process.getuid() === 0 ? { 'A btrfs snapshot': withBtrfs() } : {}),
    '`cp -a`': copies(5, (i) => run('cp', '-a', 'plain/d0', `copies/cp${i}`), size),
    '`git worktree add`': copies(5, (i) => worktree(`git${i}`), size),
    'The same, with `npm ci`': copies(1, () => (worktree('npm'), sh(`cd copies/npm; ${install}`)), size),
  };
}

export function measure(sizes = SIZES) {
  mkdirSync(`${LAB}/plain/d0`, { recursive: true });
  for (let i = 0; i < 1000; i++) writeFileSync(`${LAB}/plain/d0/f${i}`, noise(100));
  const ours = sizes.map(withFlexfs);
  const row = (label, field, show, text, isMet) => [
    label,
    ...ours.map((result) => show(result[field])),
    goal(
      text,
      ours.every((result) => isMet(result[field])),
    ),
  ];
  return [
    table(
      ['', ...sizes.map((files) => `${files.toLocaleString('en')} files`), 'Goal'],
      [
        row('A fork is ready', 'ready', ms, 'under 0.5 s', (value) => value < 500),
        row('Space for it', 'bytes', kb, 'under 20 KB', (value) => value < 20_000),
        row(`Merge ${CHANGED} changed files`, 'merge', ms, 'under 1 s', (value) => value < 1000),
        row(`Memory for ${FORKS} idle forks`, 'idle', mib, 'under 100 MiB', (value) => value < 100 * MIB),
        row("Work in a fork, over the drive's time", 'work', times, 'at most 1.1', (value) => value <= 1.1),
      ],
    ),
    table(
      ['A copy of 1,000 files', 'Ready', 'Space'],
      Object.entries({ '`flexfs fork`': ours[0], ...withPeers() }).map(([name, { ready, bytes }]) => [
        name,
        ms(ready),
        kb(bytes),
      ]),
    ),
  ];
}
