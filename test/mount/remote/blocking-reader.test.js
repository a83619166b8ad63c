import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import t from 'tap';
import { BlockingReader } from '../../../dist/remote/cache/blocking-reader.js';
import { connect } from '../../../dist/remote/connect.js';
import { push } from '../../../dist/remote/push.js';
import { Job } from '../../../dist/util/job.js';
import { bytesFrom } from '../../helpers/data.js';
import { Served, TOKEN } from '../../helpers/server.js';
import { Workbench } from '../../helpers/volume.js';

const WAKER = `
  const { parentPort, workerData } = require('node:worker_threads');
  const pause = new Int32Array(new SharedArrayBuffer(4));
  parentPort.postMessage('ready');
  for (;;) { Atomics.notify(workerData, 0); Atomics.wait(pause, 0, 0, 0.2); }`;

t.test('the late wake-up of an earlier answer does not end a read', async (t) => {
  const [served, bench] = [await Served.start(t), await Workbench.for(t)];
  const remote = await connect({ url: `${served.endpoint}/volume`, token: TOKEN, timeoutMs: 30_000 });
  const reader = new BlockingReader(remote);
  t.teardown(() => [reader, remote].forEach((each) => each.close()));
  bench.save('f', bytesFrom('f', 2e6));
  await push(bench.volume, remote, { job: new Job() });
  const { blocks } = bench.volume.store;
  const check = (id) => assert.deepEqual(reader.read({ table: 'blocks', ids: [id] })[0].data, blocks.get(id));

  check(1);
  const waker = new Worker(WAKER, { eval: true, workerData: reader.thread.signal });
  t.teardown(() => waker.terminate());
  await once(waker, 'message');
  t.ok(blocks.nextId > 50);
  for (let id = 1; id < blocks.nextId; id++) check(id);
});
