// Two writers make random changes, and then a range or a run is undone. The model is the same steps without those undone.
import assert from 'node:assert/strict';
import t from 'tap';
import { burstOfRun } from '../../dist/history/bursts.js';
import { passesAudit } from '../helpers/audit.js';
import { Dice, runs } from '../helpers/data.js';
import {
  KINDS as ALL_KINDS,
  applyStep,
  checkLive,
  copyOf,
  describeModel,
  describeVersion,
  emptyModel,
} from '../helpers/model.js';
import { Workbench, interrupted } from '../helpers/volume.js';

const RUNS = Number(process.env.FLEXFS_RUNS ?? 150);
// Two files that are cut to one length can have the same content.
const KINDS = ALL_KINDS.filter((kind) => kind !== 'truncate');
const RUN = { id: 7, start: 1, command: 'first writer' };

const overlap = (a, b) => a === b || a.startsWith(`${b}/`) || b.startsWith(`${a}/`);

class Session {
  model = emptyModel();
  count = 0;

  static async start(seed) {
    const session = Object.assign(new Session(), {
      bench: await Workbench.create(),
      dice: new Dice(`${runs().seed} ${seed}`),
    });
    session.bench.fs.authors.of = () => session.author;
    return session;
  }

  get tree() {
    return describeVersion(this.bench.volume, this.bench.volume.tip);
  }

  randomStep(names, kinds = KINDS) {
    const { dice } = this;
    const path = () =>
      [
        dice.pick(names),
        ...Array.from({ length: dice.below(3) >> dice.below(2) }, () => dice.pick(['a', 'b'])),
      ].join('/');
    // No two saves have the same content.
    return { kind: dice.pick(kinds), path: path(), other: path(), n: 300 + 7 * this.count++ };
  }

  /** Makes a step as a writer, and returns the paths that it changed, with every name of the files that it changed. */
  make(step, author) {
    const before = describeModel(this.model);
    const names = (model) =>
      [step.path, step.other].flatMap((path) =>
        [...model].flatMap(([name, file]) => (file === model.get(path) ? name : [])),
      );
    const links = names(this.model);
    this.author = author;
    applyStep(this.bench, this.model, step);
    const hasChanged = String(describeModel(this.model)) !== String(before);
    return hasChanged
      ? [step.path, ...(['rename', 'link'].includes(step.kind) ? [step.other] : []), ...links]
      : [];
  }

  undo(ranges, more = {}, job = interrupted()) {
    this.author = undefined;
    return this.bench.apply(
      { name: 'undo', ranges, under: [''], force: false, skipsSwapFiles: false, ...more },
      job,
    );
  }
}

/** Makes the same steps in another volume, whose model is then what an undo should leave. */
async function modelAfter(steps) {
  const other = await Session.start('model');
  for (const step of steps) other.make(step);
  await other.bench.destroy();
  return other.model;
}

const contentsOf = (lines) => new Set(lines.map((line) => line.split(' ')[2]).filter(Boolean));

for (const kind of ['range', 'run']) {
  t.test(`undoing a ${kind} gives the model's tree, or lists conflicts and changes nothing`, async (t) => {
    const seen = { apart: 0, merged: 0, refused: 0 };
    for (let seed = 0; seed < RUNS; seed++) {
      const session = await Session.start(`${kind} ${seed}`);
      const { bench, dice } = session;
      const kept = [];
      const touched = { undone: [], kept: [] };
      const [ownNames, otherNames] =
        seed % 2
          ? [
              ['a', 'b'],
              ['c', 'd'],
            ]
          : [
              ['a', 'b', 'c'],
              ['b', 'c', 'd'],
            ];
      for (let i = 0; i < 30; i++)
        session.make(kept[kept.push(session.randomStep(['a', 'b', 'c', 'd'])) - 1], { program: 'setup' });
      bench.fs.commitChanges();
      const first = bench.volume.head.nextVersion;
      let last;
      for (let i = 0; i < 24; i++) {
        const isUndone = kind === 'run' ? dice.below(2) === 0 : i < 12;
        const step = session.randomStep(isUndone ? ownNames : otherNames);
        const paths = session.make(
          step,
          isUndone ? { program: 'first', runs: [RUN] } : { program: 'second' },
        );
        touched[isUndone ? 'undone' : 'kept'].push(...paths);
        if (!isUndone && paths.length > 0) kept.push(step);
        if (i === 11) last = (bench.fs.commitChanges(), bench.volume.tip.number);
      }
      bench.fs.commitChanges();
      const spans = burstOfRun(bench.volume, RUN, bench.volume.tip)?.spans ?? [];
      const ranges =
        kind === 'run' ? spans.map((span) => [span.first.number, span.last.number]) : [[first, last]];
      if (spans.length > 0) {
        const [before, model, where] = [session.tree, copyOf(session.model), `seed ${seed}`];
        const versionsOfSecond = [...bench.volume.versions.from(first)].filter(
          ({ program }) => program === 'second',
        );
        const { previous, version, conflicts } = await session.undo(ranges);
        if (!touched.undone.some((a) => touched.kept.some((b) => overlap(a, b)))) {
          seen.apart++;
          const wanted = await modelAfter(kept);
          assert.deepEqual([session.tree, conflicts], [describeModel(wanted), []], where);
          checkLive(bench, wanted);
        } else if (conflicts.length > 0) {
          seen.refused++;
          assert.deepEqual([session.tree, version], [before, previous], where);
        } else {
          seen.merged++;
          // All content that the second writer saved last is still there.
          const after = contentsOf(session.tree);
          for (const each of versionsOfSecond) {
            const older = contentsOf(describeVersion(bench.volume, bench.volume.versions.parentOf(each)));
            for (const content of contentsOf(describeVersion(bench.volume, each)))
              assert.ok(older.has(content) || !contentsOf(before).has(content) || after.has(content), where);
          }
        }
        const done =
          conflicts.length > 0 ? await session.undo(ranges, { force: true }) : { previous, version };
        if (done.version !== done.previous) {
          assert.equal(done.version, done.previous + 1, where);
          assert.ok(
            session.tree.length > 0 &&
              passesAudit(bench.volume, seed, { treeSamples: 40, historySamples: 40 }),
            where,
          );
          assert.deepEqual((await session.undo([[done.version, done.version]])).conflicts, [], where);
          assert.deepEqual(session.tree, before, where);
          checkLive(bench, model);
        }
      }
      await bench.destroy();
    }
    t.ok(Math.min(...Object.values(seen)) > RUNS / 20, JSON.stringify(seen));
  });
}

t.test(
  'what another program saves during an undo is kept, and a kill in the middle leaves a whole version',
  async (t) => {
    let saved = 0;
    for (let seed = 0; seed < RUNS / 3; seed++) {
      const session = await Session.start(`beside ${seed}`);
      const { bench, dice } = session;
      const kinds = KINDS.filter((kind) => kind !== 'link');
      const steps = Array.from({ length: 30 }, () =>
        session.randomStep(seed % 2 ? ['a', 'b', 'c'] : dice.pick([['a', 'b'], ['c']]), kinds),
      );
      for (const step of steps) session.make(step, { program: 'setup' });
      bench.fs.commitChanges();
      const first = bench.volume.head.nextVersion;
      for (let i = 0; i < 20; i++) session.make(session.randomStep(['a', 'b'], kinds), { program: 'first' });
      bench.fs.commitChanges();
      const ranges = [[first, bench.volume.tip.number]];
      if (first <= bench.volume.tip.number) {
        const before = session.tree;
        await assert.rejects(
          session.undo(
            ranges,
            {},
            interrupted((turn) => assert.ok(turn < seed % 2, 'killed')),
          ),
          /killed/,
        );
        await bench.kill();
        bench.fs.authors.of = () => session.author;
        assert.deepEqual(session.tree, before);
        const beside = interrupted((turn) => {
          if (
            turn < 30 &&
            session.make(steps[steps.push(session.randomStep(['c', 'd'], kinds)) - 1], { program: 'second' })
              .length > 0
          )
            saved++;
        });
        assert.deepEqual((await session.undo(ranges, {}, beside)).conflicts, []);
        const wanted = await modelAfter(steps);
        assert.deepEqual(session.tree, describeModel(wanted), `seed ${seed}`);
        checkLive(bench, wanted);
        assert.equal(
          bench.volume.tip.logicalBytes,
          [...wanted.values()].reduce((sum, { data }) => sum + (data?.length ?? 0), 0),
        );
      }
      await bench.destroy();
    }
    t.ok(saved > RUNS / 3);
  },
);
