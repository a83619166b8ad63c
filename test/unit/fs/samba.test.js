import t from 'tap';
import { SambaFolder } from '../../../dist/fs/browsing/samba.js';
import { bytesFrom } from '../../helpers/data.js';
import { Workbench } from '../../helpers/volume.js';

const [MINUTE, DAY] = [60_000, 86_400_000];

t.test('the list for Samba is dense for today, sparser further back, and bounded', async (t) => {
  const now = Date.now();
  let clock = now - 3000 * DAY;
  t.capture(Date, 'now', () => clock);
  const bench = await Workbench.for(t);
  for (let count = 0; clock < now; count++) {
    clock += Math.ceil(Math.max(5000, (now - clock) / 250));
    bench.save('f', bytesFrom(count, 10));
  }
  const folder = new SambaFolder({ volume: bench.volume, path: '' });
  const entries = [...folder.entries(0)];
  const ages = entries.map(({ name }) => clock - folder.lookup(name).version.time);
  const between = (from, to) => ages.filter((age) => age >= from && age < to).length;
  t.ok(ages.length <= 500 && ages.at(-1) > 2900 * DAY, `${ages.length} entries reach back to the start`);
  t.ok(between(0, 60 * MINUTE) >= 60);
  t.ok(between(DAY / 24, DAY) >= 90 && between(DAY / 24, DAY) <= 94);
  t.ok(between(10 * DAY, 80 * DAY) >= 69 && between(10 * DAY, 80 * DAY) <= 71);
  t.same([...folder.entries(entries[99].position)], entries.slice(100));

  clock += 400 * DAY;
  t.ok(folder.lookup(entries[50].name), 'a name stays good after it has left the list');
  for (const name of ['@GMT-1971.01.01-00.00.00', '@GMT-2026.13.45-00.00.00', '2026-12-24', ''])
    t.equal(folder.lookup(name), undefined);
});
