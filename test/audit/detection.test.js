import t from 'tap';
import { confidenceOf, samplesFor } from '../../dist/audit/challenge.js';
import { prove } from '../../dist/audit/prover.js';
import { verifyProof } from '../../dist/audit/verifier.js';
import { sha256 } from '../../dist/encoding/sha256.js';
import { holdingsOf } from '../../dist/volume/checks/auditing.js';
import { challengeFor } from '../helpers/audit.js';
import { Dice, bytesFrom } from '../helpers/data.js';
import { leavesOf } from '../helpers/lists.js';
import { Workbench } from '../helpers/volume.js';

const TRIALS = 1000;

/** Sample counts at which a miss is about as likely as a hit, which is where an error would show most. */
const CASES = [
  [0.001, 300],
  [0.01, 69],
  [0.1, 7],
];

t.test('the sample counts are those of the arithmetic', async (t) => {
  t.same(
    [0.01, 0.1].map((loss) => samplesFor({ confidence: 0.99, loss })),
    [459, 44],
  );
  t.ok(confidenceOf({ samples: 43, loss: 0.1 }) < 0.99);
});

/** Loses blocks of one version's file until they make up `loss` of `total` bytes, and audits many times. */
function measure(t, { volume }, { version, total, kind }) {
  const holdings = holdingsOf(volume, volume.head.layer2.hash);
  const slices = leavesOf(
    volume.versions.treeOf(volume.versions.get(version)).resolve('f').content,
    volume.nodes,
  );
  const blocks = new Map(volume.store.db.prepare('SELECT id, data FROM blocks').raw().all());
  for (const [loss, samples] of CASES) {
    const dice = new Dice(loss);
    const lost = new Set();
    let bytes = 0;
    while (bytes < loss * total) {
      const { block, rank } = dice.pick(slices);
      if (!lost.has(block.id) && lost.add(block.id)) bytes += rank;
    }
    const damaged = { ...holdings, blocks: { get: (id) => (lost.has(id) ? undefined : blocks.get(id)) } };
    let caught = 0;
    for (let trial = 0; trial < TRIALS; trial++) {
      const challenge = challengeFor(volume, trial, { treeSamples: 0, historySamples: 0, [kind]: samples });
      if (!verifyProof(challenge, prove(damaged, challenge), { hasher: sha256 }).ok) caught++;
    }
    const expected = 1 - (1 - bytes / total) ** samples;
    const deviation = Math.sqrt((expected * (1 - expected)) / TRIALS);
    const measured = `${((100 * bytes) / total).toFixed(2)}% lost, ${samples} samples: ${caught / TRIALS} caught, ${expected.toFixed(3)} expected`;
    t.ok(Math.abs(caught / TRIALS - expected) < 5 * deviation, measured);
  }
}

t.test('detection follows 1-(1-f)^r in the tree, beside a sparse file of 1 TiB', async (t) => {
  const bench = await Workbench.for(t);
  bench.save('f', bytesFrom('data', 6e6));
  bench.save('sparse', Buffer.from('end'), 2 ** 40);
  measure(t, bench, { version: 1, total: 6e6, kind: 'treeSamples' });
});

t.test('and in history, when the loss is only in an old version', async (t) => {
  const bench = await Workbench.for(t);
  for (let version = 1; version <= 3; version++) bench.save('f', bytesFrom(version, 2e6));
  bench.save('sparse', Buffer.from('end'), 2 ** 40);
  measure(t, bench, { version: 2, total: 6e6, kind: 'historySamples' });
});
