import { copyFileSync, statSync } from 'node:fs';
import t from 'tap';
import { Store } from '../../../dist/store/store.js';
import { bytesFrom } from '../../helpers/data.js';
import { Workbench } from '../../helpers/volume.js';

t.test('a WAL that a crash has left counts towards its limit', async (t) => {
  const bench = await Workbench.for(t);
  bench.save('f', bytesFrom(1, 3e6));
  const crashed = `${bench.path}.crashed`;
  for (const end of ['', '-wal']) copyFileSync(bench.path + end, crashed + end);
  t.ok(statSync(crashed).size < 1e6);
  const store = await Store.openToWrite(crashed, { walLimit: 2 ** 20, checkpointsInBackground: true });
  try {
    await store.pressure();
    t.ok(statSync(crashed).size > 3e6);
  } finally {
    await store.close();
  }
});
