// What an edit adds to the store, at the default block size. The benchmark measures the same on 1 GiB.
import t from 'tap';
import { Dice, bytesFrom } from '../../helpers/data.js';
import { CALLER, Workbench } from '../../helpers/volume.js';

const bench = await Workbench.for(t, 16384);
const dice = new Dice('space');
let data = bytesFrom('big', 64 * 2 ** 20);
bench.save('big', data);

async function averageGrowth(count, edit) {
  await bench.reopen();
  const before = bench.volume.store.space.storeBytes;
  for (let i = 0; i < count; i++) edit(i);
  await bench.reopen();
  return (bench.volume.store.space.storeBytes - before) / count;
}

t.test('rewriting a file by temp-and-rename with 15 KB inserted adds at most 100 KB', async (t) => {
  const growth = await averageGrowth(4, () => {
    const at = dice.below(data.length);
    data = Buffer.concat([data.subarray(0, at), dice.bytes(15_000), data.subarray(at)]);
    bench.save('temporary', data);
    bench.fs.rename(bench.place('temporary'), bench.place('big'), { flags: 0, caller: CALLER });
  });
  t.ok(growth <= 100_000, `${growth} bytes`);
  t.ok(bench.read('big').equals(data));
});

t.test('a 15 KB overwrite adds at most 24 KB', async (t) => {
  const growth = await averageGrowth(100, () =>
    bench.save('big', dice.bytes(15_000), dice.below(data.length - 15_000)),
  );
  t.ok(growth > 15_000 && growth <= 24_000, `${growth} bytes`);
});

t.test('a 100-byte append adds at most 4 KB', async (t) => {
  const growth = await averageGrowth(1000, (i) => bench.save('big', dice.bytes(100), data.length + 100 * i));
  t.ok(growth <= 4000, `${growth} bytes`);
});

t.test('a sparse file of 1 TiB costs next to nothing', async (t) => {
  t.ok((await averageGrowth(10, (i) => bench.save(`sparse-${i}`, Buffer.from('end'), 2 ** 40))) <= 4000);
});
