// Repairing a store of 1 GiB with one zeroed sector, beside verifying the same store while it is sound.
import { closeSync, openSync, statSync, writeSync } from 'node:fs';
import { Drive, MIB, bigFile, flexfs, median, peakMemoryOf, sh, time } from './lab.js';
import { goal, mib, ms, table, times } from './report.js';

const SECTOR = 4096;

function zero(path, sector) {
  const fd = openSync(path, 'r+');
  writeSync(fd, Buffer.alloc(SECTOR), 0, SECTOR, sector * SECTOR);
  closeSync(fd);
}

export function measure() {
  const drive = new Drive('drive').mount();
  sh(`cat '${bigFile()}' >drive/big`);
  drive.unmount();
  sh(`cp '${drive.store}' sound; cp -a state sound-state`);
  const sectors = statSync(drive.store).size / SECTOR;
  const places = {
    'The first page': 0,
    'The root page of the blocks': 8,
    'A block in the middle': 2 * Math.floor(sectors / 4) + 1,
    'A block near the end': sectors - (8 * MIB) / SECTOR + 1,
  };
  const rows = Object.entries(places).map(([name, sector]) => {
    const rounds = Array.from({ length: 3 }, () => {
      sh(`rm -rf '${drive.store}'* state; cp sound '${drive.store}'; cp -a sound-state state; sync`);
      const verifying = time(() => flexfs('verify', drive.store));
      const copying = time(() => sh(`cp --reflink=never '${drive.store}' copy; sync copy`));
      zero(drive.store, sector);
      let peak;
      const repairing = time(() => (peak = peakMemoryOf('repair', drive.store)));
      sh(`ls '${drive.store}'.damaged-*; rm copy`);
      return { verifying, copying, repairing, peak };
    });
    const [verifying, copying, repairing] = ['verifying', 'copying', 'repairing'].map((field) =>
      median(rounds.map((round) => round[field])),
    );
    const peak = Math.max(...rounds.map((round) => round.peak));
    return [
      name,
      ms(verifying),
      `${ms(copying)}, ${times(copying / verifying)}`,
      `${ms(repairing)}, ${times(repairing / verifying)}`,
      goal('at most 3', repairing <= 3 * verifying),
      mib(peak),
      goal('under 400 MiB', peak < 400 * MIB),
    ];
  });
  sh(`rm -rf '${drive.store}'* sound sound-state`);
  return [
    table(
      [
        'The zeroed sector is in',
        'verify',
        '`cp` and `sync` of the store',
        'repair',
        'Goal',
        'Peak memory of repair',
        'Goal',
      ],
      rows,
    ),
  ];
}
