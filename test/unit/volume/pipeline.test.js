import fc from 'fast-check';
import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import t from 'tap';
import { contextOf } from '../../../dist/operations/context.js';
import { OperationQueue } from '../../../dist/operations/queue.js';
import { verifyVolume } from '../../../dist/upkeep/checks/verify.js';
import { logEntries } from '../../../dist/history/log.js';
import { PIPELINED } from '../../helpers/crashed.js';
import { bytesFrom, runs } from '../../helpers/data.js';
import { applyStep, checkLive, describeVersion, emptyModel, steps } from '../../helpers/model.js';
import { Workbench } from '../../helpers/volume.js';

const run = (bench, operation) =>
  new OperationQueue(contextOf(bench.assembly), bench.assembly.anchored).run(operation);

/** Steps that only move the pipeline along, or hand the store to and fro. */
const MOVES = {
  catchUp: (bench) => bench.fs.saver.catchUp(),
  index: (bench) => bench.fs.saver.catchUp({ indexed: true }),
  sync: (bench) => bench.fs.saver.sync(),
  takeBack: (bench) =>
    void (bench.work = Promise.all([bench.work, bench.fs.saver.exclusively(() => setImmediate())])),
  gc: (bench) => run(bench, { name: 'gc' }),
  stream: (bench, n) => {
    const handle = bench.fs.create(
      { parent: 1, name: '' },
      { mode: 0o600, flags: 1 },
      { uid: 0, gid: 0, pid: 0 },
    ).handle;
    for (let i = 0; i < 3; i++)
      bench.fs.files.write({ handle, offset: i * 2 ** 20, data: bytesFrom(n + i, 2 ** 20), pid: 0 });
    bench.fs.files.release(handle);
  },
  rollback: async (bench, n) => {
    await bench.fs.catchUp();
    await run(bench, { name: 'rollback', to: n % bench.volume.head.nextVersion });
  },
};

function summaryOf({ volume }) {
  const versions = [...volume.versions.from(0)];
  return {
    versions: versions.map((version) => [
      version.number,
      version.cause,
      version.logicalBytes,
      describeVersion(volume, version),
    ]),
    logs: ['a', 'b/a', 'c'].map((path) =>
      [...logEntries(volume, { path, limit: Infinity })].map(({ version }) => version.number),
    ),
  };
}

t.test(
  'the pipeline makes the versions that saving at once makes, whenever the committer gets to them',
  async (t) => {
    const step = fc.tuple(steps(Object.keys(MOVES)), fc.boolean());
    let wasBehind = 0;
    const property = fc.asyncProperty(
      fc.array(step, { minLength: 30, maxLength: 150, size: 'max' }),
      async (list) => {
        const benches = [await Workbench.create(), await Workbench.create(2048, PIPELINED)];
        try {
          for (const bench of benches) {
            process.env.XDG_STATE_HOME = bench.home;
            let model = emptyModel();
            for (const [step, settles] of list) {
              if (step.kind in MOVES) await MOVES[step.kind](bench, step.n);
              else applyStep(bench, model, step);
              if (step.kind === 'rollback') model = modelOfTip(bench);
              if (settles) bench.fs.commitChanges();
              if (!bench.fs.saver.isCaughtUp) wasBehind++;
              checkLive(bench, model);
            }
            await bench.work;
            await bench.reopen();
            assert.deepEqual((await verifyVolume(bench.volume, () => {})).findings, []);
          }
          assert.deepEqual(summaryOf(benches[1]), summaryOf(benches[0]));
        } finally {
          for (const bench of benches) await bench.destroy();
        }
      },
    );
    await t.resolves(fc.assert(property, runs(8)));
    t.ok(wasBehind > 50, `the committer was behind at ${wasBehind} steps`);
  },
);

function modelOfTip(bench) {
  const { volume } = bench;
  const tree = volume.versions.treeOf(volume.tip);
  const files = new Map();
  const fileOf = ({ number, mode, content }) => {
    const data = mode & 0o40000 ? undefined : volume.files.bytes(content, 0, Infinity);
    if (!files.has(number)) files.set(number, { mode: mode & 0o7777, data });
    return files.get(number);
  };
  return new Map([...tree.walk(tree.resolve(''), '')].map(({ path, inode }) => [path, fileOf(inode)]));
}

t.test('a folder that always has a file open keeps its names while the log starts afresh', async (t) => {
  const bench = await Workbench.for(t, 2048, PIPELINED);
  const { fs, volume } = bench;
  const open = bench.openFile('open');
  for (let i = 0; i < 1500; i++) {
    bench.save(`file-${i}`, Buffer.from([i]));
    await (i % 700 === 0 || i === 1200 ? fs.saver.exclusively(() => {}) : fs.pressure());
  }
  const saved = async () => (await fs.catchUp(), volume.versions.treeOf(volume.tip).resolve('').content.rank);
  t.same([[...fs.entries(1, 2)].length, await saved()], [1501, 1500]);
  t.ok(fs.tree.get(1).nameEdits < 1024, 'its edited list was given up on the way');
  fs.files.release(open);
  t.same([await saved(), volume.tip.number], [1501, 1501]);
});
