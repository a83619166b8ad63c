// Measures how often audits of damaged stores fail, and holds that against what their reports claim.
import Sqlite from 'better-sqlite3';
import { copyFileSync } from 'node:fs';
import t from 'tap';
import { confidenceOf, samplesFor } from '../../dist/audit/challenge.js';
import { claimsOf } from '../../dist/audit/claims.js';
import { prove } from '../../dist/audit/prover.js';
import { verifyProof } from '../../dist/audit/verifier.js';
import { sha256 } from '../../dist/encoding/sha256.js';
import { DamageError } from '../../dist/util/errors.js';
import { Cursor } from '../../dist/flexlist/search.js';
import { holdingsOf } from '../../dist/upkeep/checks/auditing.js';
import { openToRead } from '../../dist/volume/opening/open.js';
import { challengeFor } from '../helpers/audit.js';
import { Dice, runs } from '../helpers/data.js';
import { changesOf, measureLoss } from '../helpers/ground-truth.js';
import { Author, SHAPES } from '../helpers/shapes.js';
import { Workbench } from '../helpers/volume.js';

const TRIALS = Number(process.env.FLEXFS_TRIALS ?? 100);
const SEED = runs().seed;
const WAYS = {
  tree: 'treeSamples',
  history: 'historySamples',
  byVersion: 'versionSamples',
  byFile: 'fileSamples',
};
const everyWay = (samples) => Object.fromEntries(Object.values(WAYS).map((name) => [name, samples]));

/** At a loss of 5%, so few samples miss about as often as they hit, which is where a wrong claim shows most. */
const FEW = 14;
const DEFAULT = 459;

/** The chance that a detection rate of `rate` catches no more than `caught` in `trials`. */
function chanceOfSoFew(caught, trials, rate) {
  if (rate >= 1) return Number(caught === trials);
  let [logTerm, sum] = [trials * Math.log1p(-rate), 0];
  for (let k = 0; k <= caught; k++) {
    sum += Math.exp(logTerm);
    logTerm += Math.log(((trials - k) / (k + 1)) * (rate / (1 - rate)));
  }
  return sum;
}

const BEYOND_CHANCE = 1e-7;

function blocksIn({ versions, nodes }, number, { path, from = 0, to = Infinity }) {
  const cursor = new Cursor(nodes, versions.treeOf(versions.get(number)).resolve(path).content, 'rank', from);
  const ids = [];
  for (let leaf = cursor.next(); leaf && cursor.rank < to; leaf = cursor.next()) ids.push(leaf.block.id);
  return ids;
}

/** Each gives the rows to lose, for about a share `loss` of what it is named after. */
function damagesOf(volume, model, changes, dice) {
  const some = (items, loss) =>
    Array.from({ length: Math.ceil(loss * items.length) }, () => dice.pick(items));
  const idsOf = (table) => volume.store.db.prepare(`SELECT id FROM ${table}`).pluck().all();
  const saves = [...changes].filter(([, stretches]) => stretches.length > 0 && stretches[0].path !== 'huge');
  const small = [...model.files.keys()].filter((path) => path !== 'huge');
  const tip = volume.versions.treeOf(volume.tip);
  return {
    bytes: (loss) => ({ blocks: some(idsOf('blocks'), loss) }),
    versions: (loss) => ({
      blocks: some(saves, loss).flatMap(([number, all]) =>
        all.flatMap((each) => blocksIn(volume, number, each)),
      ),
    }),
    files: (loss) => ({ blocks: some(small, loss).flatMap((path) => blocksIn(volume, model.tip, { path })) }),
    records: (loss) => ({ records: some(idsOf('records'), loss / 5) }),
    folders: () => ({
      records: some([...model.folders], 0.01).map((path) => tip.resolve(path).content.record),
    }),
  };
}

async function withDamagedCopy({ home, path }, rows, work) {
  const copy = `${home}/damaged.db`;
  copyFileSync(path, copy);
  const db = new Sqlite(copy);
  for (const [table, ids] of Object.entries(rows)) db.exec(`DELETE FROM ${table} WHERE id IN (${ids})`);
  db.close();
  const { volume } = await openToRead(copy, { judged: false });
  try {
    return work(volume);
  } finally {
    await volume.store.close();
  }
}

function audit(volume, challenge) {
  try {
    return verifyProof(challenge, prove(holdingsOf(volume, challenge.root), challenge).bytes, {
      hasher: sha256,
    });
  } catch (error) {
    if (error instanceof DamageError) return { ok: false };
    throw error;
  }
}

function caughtIn(trials, volume, asked) {
  let caught = 0;
  for (let trial = 0; trial < trials; trial++)
    if (!audit(volume, challengeFor(volume, `${SEED} ${trial}`, asked)).ok) caught++;
  return caught;
}

async function build(t, shape) {
  const bench = await Workbench.for(t);
  const model = new Author(bench, new Dice(`${SEED} ${shape}`));
  await SHAPES[shape](model);
  await bench.reopen();
  return { bench, model, changes: changesOf(model) };
}

t.test('the sample counts are those of the arithmetic', async (t) => {
  t.same(
    [0.01, 0.1].map((loss) => samplesFor({ confidence: 0.99, loss })),
    [DEFAULT, 44],
  );
  t.ok(confidenceOf({ samples: 43, loss: 0.1 }) < 0.99);
});

for (const shape of Object.keys(SHAPES)) {
  t.test(`no audit notices less than it claims: ${shape}`, async (t) => {
    const { bench, model, changes } = await build(t, shape);
    const challenge = (samples) => ({ version: model.tip, ...everyWay(0), ...samples });

    /** What the report of a passed audit would say of a loss. */
    const reportOf = (asked) => {
      const { ok, walk } = audit(bench.volume, challengeFor(bench.volume, 'sound', asked));
      if (!ok) throw new Error('the sound store fails its audit');
      return (loss) => claimsOf(asked, [walk], loss);
    };
    const check = (what, volume, asked, trials, claimed) => {
      if (claimed === 0) return;
      const caught = caughtIn(trials, volume, asked);
      const message = `${what}: caught ${caught} of ${trials}, claimed ${(claimed * trials).toFixed(1)}`;
      t.ok(chanceOfSoFew(caught, trials, claimed) > BEYOND_CHANCE, message);
    };
    const checkWhole = (what, volume, truth, samples, trials) => {
      const asked = challenge(everyWay(samples));
      const report = reportOf(asked);
      const claims = Object.entries(truth).map(
        ([way, { lost, total }]) => lost && report(lost / total)[way].confidence,
      );
      check(`${what}, ${samples} samples in every way`, volume, asked, trials, Math.max(...claims));
    };

    for (const [kind, rowsFor] of Object.entries(damagesOf(bench.volume, model, changes, model.dice))) {
      await withDamagedCopy(bench, rowsFor(0.05), (volume) => {
        const truth = measureLoss(volume, model, changes);
        checkWhole(`lost ${kind}`, volume, truth, FEW, TRIALS);
        // Each way must also keep its claim alone, of the total that the report gives.
        for (const [way, { lost, total }] of Object.entries(truth)) {
          const asked = challenge({ [WAYS[way]]: FEW });
          const report = reportOf(asked);
          const { bytes, count = bytes } = report(0)[way];
          if (bytes === undefined) t.equal(count, total);
          check(
            `lost ${kind}, ${way} alone`,
            volume,
            asked,
            TRIALS,
            lost && report(lost / count)[way].confidence,
          );
        }
      });
      await withDamagedCopy(bench, rowsFor(0.012), (volume) =>
        checkWhole(
          `lost ${kind}`,
          volume,
          measureLoss(volume, model, changes),
          DEFAULT,
          Math.ceil(TRIALS / 30),
        ),
      );
    }
  });
}

t.test('the measure finds out a claim that is too strong', async (t) => {
  const { bench, model, changes } = await build(t, 'a file that toggles between two contents');
  await withDamagedCopy(bench, { blocks: blocksIn(bench.volume, model.tip, { path: 'state' }) }, (volume) => {
    const { lost, total } = measureLoss(volume, model, changes).history;
    const claimed = confidenceOf({ samples: 60, loss: lost / total });
    const taken = { treeSamples: 0, historySamples: 1, fileSamples: 0, versionSamples: 0 };
    t.ok(chanceOfSoFew(caughtIn(50, volume, taken), 50, claimed) < BEYOND_CHANCE);
  });
});

t.test('a sparse file of 1 TiB draws no samples from the rest', async (t) => {
  const bench = await Workbench.for(t);
  bench.save('f', new Dice(SEED).bytes(1e6));
  bench.save('sparse', Buffer.from('end'), 2 ** 40);
  const { treeWeight, historyWeight } = audit(bench.volume, challengeFor(bench.volume, 'sparse')).walk;
  t.ok(Math.max(treeWeight, historyWeight) < 1.01e6);
});
