// Random saves, renames and links under ignore rules that change, with purges, rollbacks, switches and kills.
import fc from 'fast-check';
import assert from 'node:assert/strict';
import t from 'tap';
import { localProver, runAudit } from '../../../dist/upkeep/checks/auditing.js';
import { verifyVolume } from '../../../dist/upkeep/checks/verify.js';
import { runs } from '../../helpers/data.js';
import { IgnoreModel } from '../../helpers/ignore-model.js';
import { steps } from '../../helpers/model.js';
import { Workbench } from '../../helpers/volume.js';

const KINDS = [
  ...['rules', 'rules', 'unrule', 'mkdir', 'mkdir', 'save', 'rename', 'link'],
  ...['rollback', 'switch', 'restore', 'purge', 'gc', 'kill'],
  ...['mkdir', 'mkdir', 'save', 'save', 'rename', 'link'],
];
const RUNS = Number(process.env.FLEXFS_RUNS ?? 20);

async function checkSound(volume) {
  assert.deepEqual((await verifyVolume(volume)).findings, []);
  const { layer2, publicKey, sequence } = volume.head;
  const samples = { treeSamples: 20, historySamples: 20, fileSamples: 20, versionSamples: 20 };
  const scope = { root: layer2.hash, ...samples, headKey: publicKey, headSequence: sequence };
  const { outcomes } = await runAudit(localProver(volume), scope);
  assert.deepEqual(
    outcomes.flatMap(({ failures }) => failures),
    [],
  );
}

for (const [name, options, share] of [
  ['saved at once', {}, 1],
  ['saved through the committer', { workload: 'mount' }, 0.15],
  ['encrypted', { passphrase: 'secret' }, 0.03],
]) {
  t.test(name, async (t) => {
    const seen = {};
    const property = async (script) => {
      const bench = await Workbench.create(2048, options);
      try {
        const model = new IgnoreModel(bench);
        for (const [index, step] of script.entries()) {
          await model.apply(step).catch((error) => {
            throw new Error(`step ${index}, ${JSON.stringify(step)}: ${error.stack}`);
          });
        }
        await bench.reopen();
        model.check();
        model.checkHistory();
        await checkSound(bench.volume);
        for (const [what, count] of Object.entries(model.seen)) seen[what] = (seen[what] ?? 0) + count;
      } finally {
        await bench.destroy();
      }
    };
    const scripts = fc.array(steps(KINDS), { minLength: 120, maxLength: 250, size: 'max' });
    await fc.assert(fc.asyncProperty(scripts, property), {
      ...runs(Math.ceil(share * RUNS)),
      endOnFailure: true,
    });
    t.comment(JSON.stringify(seen));
    t.ok(
      share < 1 ? seen.ignored > 0 : Object.values(seen).every((count) => count > 0),
      'the scripts reached every case',
    );
  });
}
