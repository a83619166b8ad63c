// Keeping a small edit of a large file, and checking the result, with flexfs and with tools that keep history.
import { writeFileSync } from 'node:fs';
import {
  Drive,
  GIB,
  LAB,
  below,
  bigFile,
  bytesIn,
  flexfs,
  median,
  medianTime,
  noise,
  run,
  sh,
  time,
} from './lab.js';
import { barPlot, goal, kb, ms, table, times } from './report.js';

const EDIT = 15_000;

function edit(path) {
  const where = [`seek=${below(GIB - EDIT)}`, 'oflag=seek_bytes', `bs=${EDIT}`];
  run('dd', 'if=edit', `of=${path}`, ...where, 'conv=notrunc,fsync');
}

/** The median time of `count` edits with their snapshots, and the bytes that each added. */
function saves(count, path, { keep = () => {}, size }) {
  const before = size();
  const durations = Array.from({ length: count }, (_, i) => {
    writeFileSync(`${LAB}/edit`, noise(EDIT));
    return time(() => (edit(path), keep(i)));
  });
  return { save: median(durations), bytes: (size() - before) / count };
}

function withFlexfs(driver) {
  const drive = new Drive('drive', driver).mount();
  sh(`cat '${bigFile()}' >drive/big`);
  const result = saves(100, 'drive/big', { size: () => flexfs('status', drive.dir).storeBytes });
  drive.remount();
  const [audit, check] = [
    medianTime(9, () => flexfs('audit', drive.dir)),
    time(() => flexfs('verify', drive.dir)),
  ];
  drive.destroy();
  return { ...result, audit, check };
}

function withBtrfs() {
  sh(`truncate -s 4G image; mkfs.btrfs -q image; mkdir btrfs; mount -o loop image btrfs
    btrfs -q subvolume create btrfs/live; cp '${bigFile()}' btrfs/live/big`);
  const size = () => Number(sh('sync -f btrfs; df -B1 --output=used btrfs | tail -1'));
  const keep = (i) => run('btrfs', 'subvolume', 'snapshot', '-r', 'btrfs/live', `btrfs/${i}`);
  const result = {
    ...saves(100, 'btrfs/live/big', { keep, size }),
    check: time(() => sh('btrfs scrub start -B btrfs')),
  };
  sh('umount btrfs; rm image');
  return result;
}

function withBackups({ init, keep, check, repository = 'repository' }) {
  sh(`mkdir work; cp '${bigFile()}' work/big; ${init}; ${keep('first')}; sync`);
  const result = saves(3, 'work/big', { keep: (i) => sh(keep(i)), size: () => bytesIn(repository) });
  result.check = medianTime(3, () => sh(check));
  sh('rm -rf work repository');
  return result;
}

const RESTIC = 'RESTIC_PASSWORD=bench restic -q -r repository';
const BORG = 'BORG_PASSPHRASE=bench borg';
const GIT = 'git -C work -c core.compression=0 -c user.name=Bench -c user.email=bench@example.invalid';

export function measure() {
  const results = {
    flexfs: withFlexfs('native'),
    'flexfs, fuse-native': withFlexfs('fuse-native'),
    ...(process.getuid() === 0 ? { btrfs: withBtrfs() } : {}),
    restic: withBackups({
      init: `${RESTIC} init`,
      keep: () => `${RESTIC} backup work`,
      check: `${RESTIC} check --read-data`,
    }),
    borg: withBackups({
      init: `${BORG} init -e repokey repository`,
      keep: (name) => `${BORG} create repository::${name} work`,
      check: `${BORG} check --verify-data repository`,
    }),
    git: withBackups({
      init: `${GIT} init -q`,
      keep: (name) => `${GIT} add big; ${GIT} commit -qm ${name}`,
      check: `${GIT} fsck`,
      repository: 'work/.git',
    }),
  };
  const { flexfs: ours, btrfs, restic } = results;
  const all = Object.entries(results);
  const bars = (field, show) =>
    all.map(([name, result]) => ({ name, value: result[field], text: show(result[field]) }));
  return [
    table(
      ['', 'Save a 15 KB edit in 1 GiB', 'Space for it', 'Check everything', 'Audit'],
      all.map(([name, { save, bytes, check, audit }]) => [
        name,
        ms(save),
        kb(bytes),
        ms(check),
        audit ? ms(audit) : '',
      ]),
    ),
    table(
      ['flexfs takes', 'Goal'],
      [
        btrfs
          ? [
              `${times(ours.save / btrfs.save)} the time of btrfs's edit and snapshot`,
              goal('at most a third', ours.save <= btrfs.save / 3),
            ]
          : ['btrfs was left out: it needs root', ''],
        [
          `${times(ours.check / restic.check)} the time of restic's check, to check everything`,
          goal('at most a half', ours.check <= restic.check / 2),
        ],
        [
          `${times(ours.audit / restic.check)} the time of restic's check, for an audit`,
          goal('at most a tenth', ours.audit <= restic.check / 10),
        ],
      ],
    ),
    barPlot('snapshots', 'Keeping a 15 KB edit in a file of 1 GiB; shorter is better', [
      { label: 'Time', bars: bars('save', ms) },
      { label: 'Space', bars: bars('bytes', kb) },
    ]),
  ];
}
