// Which path the alarm about a filling disk names.
import t from 'tap';
import { fastestGrowing } from '../../../dist/history/growth.js';
import { bytesFrom } from '../../helpers/data.js';
import { CALLER, Workbench } from '../../helpers/volume.js';

const database = (seed) => Buffer.concat([Buffer.from('SQLite format 3\0'), bytesFrom(seed, 20_000)]);

/** Saves `app/data` and two more files in turn, so that none of the three has half of the growth. */
async function growing(t, contentOf, [first, second]) {
  const bench = await Workbench.for(t);
  bench.mkdir('app');
  for (let i = 0; i < 10; i++) {
    bench.save('app/data', contentOf(i));
    for (const name of [first, second]) bench.save(`app/${name}`, bytesFrom(name + i, 20_000));
  }
  return fastestGrowing(bench.volume, 0);
}

t.test("a database's journals count as the database", async (t) => {
  t.equal(await growing(t, database, ['data-journal', 'other']), 'app/data');
  t.equal(await growing(t, database, ['data-wal', 'data-shm']), 'app/data');
  t.equal(
    await growing(t, (i) => bytesFrom(i, 20_000), ['data-wal', 'data-shm']),
    'app',
    'it is no database',
  );
});

t.test("an editor's files count as their document", async (t) => {
  t.equal(await growing(t, (i) => bytesFrom(i, 20_000), ['.data.swp', 'data~']), 'app/data');
});

t.test('the temporary file of a save counts as the file that it replaces', async (t) => {
  const bench = await Workbench.for(t);
  bench.mkdir('app');
  for (let i = 0; i < 10; i++) {
    bench.save(`app/tmp${i}`, bytesFrom(i, 20_000));
    bench.fs.rename(bench.place(`app/tmp${i}`), bench.place('app/data'), { flags: 0, caller: CALLER });
    bench.fs.commitChanges();
  }
  t.equal(fastestGrowing(bench.volume, 0), 'app/data');
});
