// After a purge, or a prune and a collection, no file of the store has the removed bytes or names.
import assert from 'node:assert/strict';
import t from 'tap';
import { assembleSnapshot } from '../../../dist/operations/assemble.js';
import { verifyVolume } from '../../../dist/upkeep/checks/verify.js';
import { planPurge } from '../../../dist/upkeep/purge/plan.js';
import { Dice, runs } from '../../helpers/data.js';
import { samplesOf, tracesIn } from '../../helpers/traces.js';
import { Workbench, interrupted } from '../../helpers/volume.js';

/** Saves a secret among other files, in a way that makes SQLite move rows about, and removes it again. */
async function withSecret(t, dice) {
  const bench = await Workbench.for(t, 2 ** (11 + dice.below(4)));
  const [name, data] = [dice.bytes(12).toString('hex'), dice.bytes(dice.pick([600, 3000, 9000, 70_000]))];
  const others = (count) => {
    for (let i = 0; i < count; i++)
      bench.save(`f${dice.below(40)}`, dice.bytes(1 + dice.below(dice.pick([300, 12_000]))));
  };
  others(150);
  const first = bench.save(name, data);
  others(200);
  const early = Array.from({ length: 100 }, (_, index) => 1 + index).filter(() => dice.below(2));
  await bench.apply({ name: 'prune', versions: early, branches: [] });
  await bench.apply({ name: 'gc', quick: true });
  const last = bench.volume.tip.number;
  bench.fs.remove(bench.place(name), false);
  others(200);
  await bench.reopen();
  const needles = [name, ...samplesOf(data)];
  assert.ok(
    ['store.db', 'second copies', 'change index'].every((part) =>
      tracesIn(bench.path, ...needles).includes(part),
    ),
  );
  const holding = Array.from({ length: last + 1 - first }, (_, index) => first + index);
  return { bench, name, needles, holding, others };
}

const purge = (bench, name, job) =>
  bench.apply({ name: 'purge', ...planPurge(bench.volume, { paths: [name], ignored: false }).request }, job);

for (let round = 0; round < Number(process.env.FLEXFS_RUNS ?? 6); round++) {
  t.test(`store ${round}`, async (t) => {
    const { bench, name, needles, holding, others } = await withSecret(
      t,
      new Dice(`${runs().seed} ${round}`),
    );
    const busy = round % 3 === 0 ? interrupted((turn) => turn % 40 === 0 && others(1)) : undefined;
    if (round % 2) await bench.apply({ name: 'prune', versions: holding, branches: [] });
    t.match(await (round % 2 ? bench.apply({ name: 'gc' }, busy) : purge(bench, name, busy)), {
      erased: true,
    });
    t.same(tracesIn(bench.path, ...needles), []);
    others(50);
    await bench.reopen();
    t.same(tracesIn(bench.path, ...needles), []);
    t.same((await verifyVolume(bench.volume)).findings, []);
  });
}

t.test('a reader that holds the WAL is reported, and the next collection erases', async (t) => {
  const { bench, name, needles } = await withSecret(t, new Dice('reader'));
  const reader = await assembleSnapshot(bench.path, { isMounted: true });
  t.match(await purge(bench, name), { erased: false });
  t.ok(
    reader.volume.versions.treeOf(reader.volume.versions.get(200)).resolve(name),
    'the reader keeps its snapshot',
  );
  await reader.close();
  t.match(await bench.apply({ name: 'gc', quick: true }), { erased: true });
  t.same(tracesIn(bench.path, ...needles), []);
});
