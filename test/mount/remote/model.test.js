import t from 'tap';
import { runRemoteModel } from '../../helpers/remote-model.js';
import { Served, TOKEN } from '../../helpers/server.js';

const RUNS = Number(process.env.FLEXFS_RUNS ?? 4);
t.setTimeout(120_000 * RUNS);
const served = await Served.start(t);

for (let run = 0; run < RUNS; run++) {
  const options = {
    seed: `${process.env.FLEXFS_SEED ?? 'remote'} ${run}`,
    partial: run % 2 === 1,
    steps: 60,
  };
  const access = { url: `${served.endpoint}/run-${run}`, token: TOKEN, timeoutMs: 30_000 };
  await t.test(`two writers and a remote agree with a model: ${options.seed}`, { timeout: 120_000 }, (t) =>
    runRemoteModel(t, access, options),
  );
}
