import fc from 'fast-check';
import assert from 'node:assert/strict';
import t from 'tap';
import { logEntries } from '../../../dist/history/log.js';
import { runs } from '../../helpers/data.js';
import {
  applyStep,
  checkLive,
  copyOf,
  describeModel,
  describeVersion,
  emptyModel,
  steps,
} from '../../helpers/model.js';
import { CALLER, Workbench } from '../../helpers/volume.js';

/** The log of a path must name every version in which the model of it changed. */
function checkLog(volume, models, path) {
  const part = (number) =>
    describeModel(models.get(number)).filter((line) => new RegExp(`^${path}[ /]`).test(line));
  const logged = new Set(
    [...logEntries(volume, { path, limit: Infinity })].map(({ version }) => version.number),
  );
  for (const number of [...models.keys()].slice(1)) {
    const [before, after] = [part(number - 1), part(number)];
    if (before.join() !== after.join()) assert.ok(logged.has(number), `the log of ${path} lacks ${number}`);
    if (before.length + after.length === 0)
      assert.ok(!logged.has(number), `the log of ${path} has ${number}`);
  }
}

t.test('the filesystem, its versions and its log agree with a model', async (t) => {
  const step = fc.tuple(steps(['rollback', 'reopen']), fc.boolean());
  const property = fc.asyncProperty(fc.array(step, { maxLength: 80, size: 'max' }), async (list) => {
    const bench = await Workbench.create();
    try {
      let model = emptyModel();
      const models = new Map([[0, copyOf(model)]]);
      const note = () =>
        models.has(bench.volume.tip.number) || models.set(bench.volume.tip.number, copyOf(model));
      for (const [step, settles] of list) {
        if (step.kind === 'reopen') {
          await bench.reopen();
        } else if (step.kind === 'rollback') {
          bench.fs.commitChanges();
          note();
          const target = bench.volume.versions.get(step.n % models.size);
          await bench.apply({ name: 'rollback', to: target.number });
          model = copyOf(models.get(target.number));
        } else {
          const [before, next] = [copyOf(model), bench.volume.tip.number + 1];
          const replacesFile = step.kind === 'rename' && model.get(step.other)?.data;
          applyStep(bench, model, step);
          // A removal first commits the new rights of what it removes. Replacing a file makes one more version.
          const isRemoval = ['unlink', 'rmdir', 'rename'].includes(step.kind);
          if (isRemoval && bench.volume.tip.number === (replacesFile ? next + 1 : next))
            models.set(next, before);
          if (settles) bench.fs.commitChanges();
        }
        note();
        checkLive(bench, model);
      }
      await bench.reopen();
      note();
      const { volume } = bench;
      assert.deepEqual(describeVersion(volume, volume.tip), describeModel(model));
      for (const [number, then] of models) {
        const version = volume.versions.get(number);
        assert.deepEqual(describeVersion(volume, version), describeModel(then));
        assert.equal(
          version.logicalBytes,
          [...new Set(then.values())].reduce((sum, file) => sum + (file.data?.length ?? 0), 0),
        );
      }
      for (const path of ['a', 'b', 'a/b', 'c/c/a']) checkLog(volume, models, path);
    } finally {
      await bench.destroy();
    }
  });
  await t.resolves(fc.assert(property, runs(60)));
});

t.test('no version holds a file that is being written, however it is moved about', async (t) => {
  const bench = await Workbench.for(t);
  const { fs, volume } = bench;
  const paths = () => describeVersion(volume, volume.tip).map((line) => line.split(' ')[0]);
  bench.mkdir('d');
  const [first, second] = [bench.openFile('d/first'), bench.openFile('d/second')];
  fs.files.write({ handle: first, offset: 0, data: Buffer.from('half'), pid: 0 });
  fs.link(bench.node('d/first'), bench.place('linked'));
  fs.rename(bench.place('d/second'), bench.place('d/moved'), { flags: 0, caller: CALLER });
  bench.save('d/other', Buffer.from('whole'));
  t.same(paths(), ['', 'd', 'd/other']);
  fs.files.release(first);
  t.same(paths(), ['', 'd', 'd/first', 'd/other', 'linked']);
  fs.remove(bench.place('d/moved'), false);
  fs.files.release(second);
  fs.commitChanges();
  t.same(paths(), ['', 'd', 'd/first', 'd/other', 'linked']);
});
