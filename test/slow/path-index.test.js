// Damage to the history index must never change an answer, though SQLite passes over it with no error. Where a path's rows lie follows from the volume's salt.
import { readFileSync } from 'node:fs';
import t from 'tap';
import { logEntries } from '../../dist/history/log.js';
import { stepsOf } from '../../dist/history/steps.js';
import { Dice } from '../helpers/data.js';
import { PAGE, flipByte, zeroSector } from '../helpers/sectors.js';
import { Specimen } from '../helpers/specimen.js';

for (const round of [1, 2, 3, 4]) {
  t.test(
    `whichever sector of the path index is zeroed, the log has every version, in volume ${round}`,
    async (t) => {
      const specimen = await Specimen.make(t, { versions: 2000 });
      specimen.keep();
      const log = () => specimen.read((volume) => specimen.logOf(volume).join());
      const [wanted, wrong] = [await log(), []];
      const leaves = specimen.pages.filter(({ kind }) => kind === 'touches leaf');
      for (const sector of leaves.flatMap(({ number }) => [2 * number - 2, 2 * number - 1])) {
        specimen.reset();
        zeroSector(specimen.path, sector);
        if ((await log()) !== wanted) wrong.push(sector);
      }
      t.ok(leaves.length > 5);
      t.same(wrong, []);
    },
  );
}

t.test('a flipped byte in the history index changes no answer, and verify notices it', async (t) => {
  const dice = new Dice(process.env.FLEXFS_SEED ?? 'flips');
  const specimen = await Specimen.make(t, { versions: 700 });
  specimen.keep();
  const answers = () =>
    specimen.read((volume) => {
      const log = (query) =>
        Array.from(logEntries(volume, { limit: Infinity, ...query }), ({ version }) => version.number);
      const paths = specimen.paths
        .filter((_, index) => index % 8 === 0)
        .flatMap((path) => [path, path.split('/')[0]]);
      const logs = [...[...new Set(paths)].map((path) => log({ path })), log({ path: '', deleted: 'any' })];
      const steps = Array.from(stepsOf(volume), ({ changes }) => changes.map(({ path }) => path).sort());
      return { text: JSON.stringify([logs, steps]), isNoticed: volume.store.faults.all.length > 0 };
    });
  const [{ text: wanted }, bytes] = [await answers(), readFileSync(specimen.path)];
  const pages = specimen.pages.filter(({ kind }) => /^(touches|changes|counters)/.test(kind));
  const [wrong, unreported] = [[], []];
  let noticed = 0;
  for (let flip = 0; flip < Number(process.env.FLEXFS_FLIPS ?? 120); flip++) {
    const { number, kind } = dice.pick(pages);
    // A page's header and cell pointers are few bytes, and hide the most rows.
    const offsets = Array.from(
      { length: dice.below(3) ? PAGE : 32 },
      (_, index) => (number - 1) * PAGE + index,
    );
    const at = dice.pick(offsets.filter((offset) => bytes[offset] !== 0));
    specimen.reset();
    flipByte(specimen.path, at, 1 << dice.below(8));
    const { text, isNoticed } = await answers();
    if (text !== wanted) wrong.push([kind, at]);
    if (isNoticed && noticed++ < 10 && (await specimen.verify()).findings.length === 0)
      unreported.push([kind, at]);
  }
  t.same([wrong, unreported], [[], []]);
  t.ok(noticed >= 5, `${noticed} flips were met by a query`);
});
