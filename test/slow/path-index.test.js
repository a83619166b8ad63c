// SQLite can pass over zeroed rows of the path index with no error. Where a path's rows lie follows from the volume's salt.
import t from 'tap';
import { zeroSector } from '../helpers/sectors.js';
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
