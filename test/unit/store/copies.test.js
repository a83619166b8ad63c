import assert from 'node:assert/strict';
import t from 'tap';
import { decodeBundle } from '../../../dist/store/tables/bundle.js';
import { Dice, runs } from '../../helpers/data.js';
import { rowsOf, withDatabase } from '../../helpers/sectors.js';
import { Workbench } from '../../helpers/volume.js';

function assertComplete(path) {
  const [bundles, body] = withDatabase(path, (db) =>
    ['data FROM copies ORDER BY last', 'body FROM head'].map((rest) =>
      db.prepare(`SELECT ${rest}`).pluck().all(),
    ),
  );
  const decoded = bundles.map(decodeBundle);
  const copies = decoded.flatMap(({ records }) => [...records].map(([id, data]) => [id, Buffer.from(data)]));
  assert.deepEqual(copies, [...rowsOf(path, 'records')]);
  assert.deepEqual(Buffer.from(decoded.at(-1).head.body), body[0]);
}

for (const workload of [undefined, 'mount']) {
  t.test(
    `a closed store has exactly one second copy of each record, and of its head [${workload ?? 'direct'}]`,
    async (t) => {
      const bench = await Workbench.for(t, 2048, { workload });
      const dice = new Dice(`${runs().seed} ${workload}`);
      const apply = (operation) => bench.apply(operation);
      const prune = async () => {
        await bench.fs.saver.catchUp();
        const versions = [...bench.volume.versions.from(0)]
          .map(({ number }) => number)
          .filter(() => dice.below(3) > 0);
        await apply({ name: 'prune', versions, branches: [] });
        await apply({ name: 'gc' });
      };
      const steps = [
        () => Array.from({ length: 90 }, () => bench.save(`file-${dice.below(60)}`, dice.bytes(50))),
        () => bench.save(`large-${dice.below(3)}`, dice.bytes(1_500_000)),
        () => apply({ name: 'settings', change: { policy: { every: 1 + dice.below(1e6) } } }),
        prune,
      ];
      for (let round = 0; round < 6; round++) {
        for (const step of [steps[round % 4], dice.pick(steps), dice.pick(steps)]) await step();
        if (round === 3 && !workload) await bench.kill();
        await bench.assembly.close();
        assertComplete(bench.path);
        await bench.open();
      }
      t.pass();
    },
  );
}
