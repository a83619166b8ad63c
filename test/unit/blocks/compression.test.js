import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import t from 'tap';
import { WorkBoard } from '../../../dist/blocks/work-board.js';
import { Zstd } from '../../../dist/blocks/zstd.js';
import { Dice } from '../../helpers/data.js';
import { until } from '../../helpers/drive.js';

t.test('the helper thread gives what this one would, however the two overlap', async (t) => {
  const dice = new Dice(process.env.FLEXFS_SEED ?? 'board');
  const [board, zstd] = [new WorkBoard(), new Zstd()];
  const helper = new Worker(new URL('../../../dist/blocks/compression-thread.js', import.meta.url), {
    workerData: board.memory,
    execArgv: [],
  });
  t.teardown(() => helper.terminate());
  await once(helper, 'online');
  const chunk = () => {
    const noise = dice.bytes(200 + dice.below(8000));
    return dice.below(8) ? Buffer.from(noise.toString('hex')) : noise;
  };
  let [helped, own] = [0, 0];
  for (let round = 0; round < 100 || (helped < 100 && round < 5000); round++) {
    const chunks = Array.from({ length: 1 + dice.below(64) }, chunk);
    await until('the helper has left the last round', () => board.post(chunks));
    for (const [job, plain] of chunks.entries()) {
      const theirs = board.collect(job);
      const ours = zstd.compress(plain) ?? Buffer.alloc(0);
      if (theirs) assert.ok(ours.equals(theirs));
      if (theirs) helped++;
      else own++;
    }
  }
  t.ok(helped >= 100 && own > 0, `${helped} chunks by the helper, and ${own} here`);
});

t.test('without a helper, every job is left to this thread and no second round is put up', async (t) => {
  const board = new WorkBoard();
  const chunks = [Buffer.alloc(500), Buffer.alloc(500)];
  t.same(
    [board.post(chunks), board.collect(0), board.collect(1), board.post(chunks)],
    [true, undefined, undefined, false],
  );
});
