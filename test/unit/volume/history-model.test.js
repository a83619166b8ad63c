// Saves, branches, rollbacks, restores, prunes, collections and kills in random order, against a model.
import fc from 'fast-check';
import assert from 'node:assert/strict';
import t from 'tap';
import { leavesFrom, search } from '../../../dist/flexlist/search.js';
import { rangesOf } from '../../../dist/format/version.js';
import { Losses } from '../../../dist/format/losses.js';
import { Marker } from '../../../dist/store/garbage/marker.js';
import { logEntries } from '../../../dist/history/log.js';
import { planPrune } from '../../../dist/upkeep/retention/plan.js';
import { passesAudit } from '../../helpers/audit.js';
import { bytesFrom, runs } from '../../helpers/data.js';
import { leavesOf } from '../../helpers/lists.js';
import {
  applyStep,
  checkLive,
  copyOf,
  describeModel,
  describeVersion,
  emptyModel,
  steps,
} from '../../helpers/model.js';
import { Workbench, interrupted } from '../../helpers/volume.js';

const KILLED = new Error('killed');

/** The hashes of the blocks that a history audit can land on, and of those that any version uses. */
function blockCoverage({ nodes, versions }) {
  const [reached, used] = [new Set(), new Set()];
  for (const { tree, changes } of versions.from(0)) {
    for (const inode of leavesOf(tree, nodes))
      for (const { block } of leavesOf(inode.weighedList, nodes)) used.add(block?.hash);
    for (const { start, length } of [...leavesFrom(nodes, changes)].flatMap(rangesOf)) {
      for (let at = start; at < start + length;) {
        const inode = search(nodes, tree, 'weight', at);
        const content = inode.weight + inode.leaf.ownWeight;
        const part = at < content ? undefined : search(nodes, inode.leaf.weighedList, 'weight', at - content);
        reached.add(part?.leaf.block?.hash);
        at = content + (part ? part.weight + part.leaf.ownWeight : 0);
      }
    }
  }
  return [reached, used].map((set) => [...set].filter(Boolean).sort());
}

class Run {
  model = emptyModel();
  /** By version number: the model then, and the version before it. */
  versions = new Map([[0, { model: emptyModel() }]]);
  tip = 0;

  constructor(bench) {
    this.bench = bench;
  }

  get volume() {
    return this.bench.volume;
  }

  pick(n) {
    return [...this.versions.keys()][n % this.versions.size];
  }

  operate(operation, job = interrupted()) {
    return this.bench.apply(operation, job);
  }

  note() {
    this.bench.fs.commitChanges();
    const { number } = this.volume.tip;
    if (!this.versions.has(number))
      this.versions.set(number, { model: copyOf(this.model), parent: this.tip });
    this.tip = number;
  }

  /** Lets long work run for some turns, while a writer saves data that may be garbage by now; then kills it. */
  async beside(operation, { n }) {
    const job = interrupted((turn) => {
      if (n % 3 === 0 && turn === n % 23) throw KILLED;
      if (turn % 4 !== 0) return;
      applyStep(this.bench, this.model, { kind: 'save', path: 'c', n: 1000 * ((n + turn) % 9) });
      this.note();
    });
    try {
      await this.operate(operation, job);
      return true;
    } catch (error) {
      if (error !== KILLED) throw error;
      await this.bench.kill();
      return false;
    }
  }

  async prune(step) {
    const { n } = step;
    const [a, b] = [this.pick(n), this.pick(n >> 5)].sort((x, y) => x - y);
    const selection = n % 4 === 0 ? { rules: { last: 1 + (n % 7) } } : { ranges: [[a, b + 0.5]] };
    const { doomed } = await planPrune(this.volume, interrupted(), selection, []);
    const whole = await this.beside({ name: 'prune', versions: doomed, branches: [] }, step);
    if (!whole) await this.operate({ name: 'prune', versions: doomed, branches: [] });
    for (const number of doomed) {
      for (const other of this.versions.values())
        if (other.parent === number) other.parent = this.versions.get(number).parent;
      this.versions.delete(number);
    }
  }

  async restore({ path, n }) {
    const from = this.pick(n);
    const top = path[0];
    const inside = ([each]) => each.split('/')[0] === top;
    const old = [...copyOf(this.versions.get(from).model)].filter(inside);
    if (old.length === 0) return;
    // What a restore does to a file that also has names elsewhere has a test of its own.
    const linkedOut = (model) =>
      [...model].some((a) => inside(a) && [...model].some((b) => !inside(b) && a[1] === b[1]));
    if (linkedOut(this.model)) return;
    await this.operate({ name: 'restore', requests: [{ from, path: top, to: top }] });
    this.model = new Map([...[...this.model].filter((entry) => !inside(entry)), ...old]);
  }

  async step(step) {
    const { kind, n } = step;
    const { branches } = this.volume.head;
    if (kind === 'rollback') {
      await this.operate({ name: 'rollback', to: this.pick(n) });
      this.model = copyOf(this.versions.get(this.pick(n)).model);
    } else if (kind === 'switch') {
      this.tip = (await this.operate({ name: 'switch', label: branches[n % branches.length].name })).version;
      this.model = copyOf(this.versions.get(this.tip).model);
    } else if (kind === 'branch')
      await this.operate({ name: 'branch', label: `b${branches.length}`, from: this.pick(n) });
    else if (kind === 'tag')
      await this.operate({ name: 'tag', label: `t${n % 2}`, version: this.pick(n), force: true });
    else if (kind === 'restore') await this.restore(step);
    else if (kind === 'prune') await this.prune(step);
    else if (kind === 'gc') await this.beside({ name: 'gc' }, step);
    else if (kind === 'kill') await this.bench.kill();
    // Few distinct contents, so that saves keep deduplicating to blocks that were pruned.
    else applyStep(this.bench, this.model, kind === 'save' ? { ...step, n: 1000 * (n % 9) } : step);
    this.note();
  }

  async check() {
    checkLive(this.bench, this.model);
    await this.bench.kill();
    const { volume } = this;
    assert.deepEqual(
      [...volume.versions.from(0)].map(({ number }) => number),
      [...this.versions.keys()],
    );
    for (const [number, { model, parent }] of this.versions) {
      assert.deepEqual(describeVersion(volume, volume.versions.get(number)), describeModel(model));
      assert.equal(volume.versions.get(number).parent, parent);
    }
    const lineage = [];
    for (let number = this.tip; number !== undefined; number = this.versions.get(number).parent)
      lineage.push(number);
    const logged = (path) =>
      [...logEntries(volume, { path, limit: Infinity })].map(({ version }) => version.number);
    assert.deepEqual(logged(''), lineage);
    const stateOf = (number) =>
      describeModel(this.versions.get(number)?.model ?? new Map())
        .filter((line) => line[0] === 'c')
        .join();
    const changedC = lineage.filter((number, i) => stateOf(number) !== stateOf(lineage[i + 1]));
    assert.deepEqual(
      logged('c').filter((number) => changedC.includes(number)),
      changedC,
    );
    assert.deepEqual(...blockCoverage(volume));
    assert.ok(passesAudit(volume, 'seed', { treeSamples: 50, historySamples: 50 }));
  }
}

t.test('every kept version stays exact, and the audit still reaches every block', async (t) => {
  const kinds = [
    'save',
    'save',
    'rollback',
    'restore',
    'branch',
    'switch',
    'tag',
    'prune',
    'prune',
    'gc',
    'gc',
    'kill',
  ];
  const property = fc.asyncProperty(fc.array(steps(kinds), { maxLength: 70, size: 'max' }), async (list) => {
    const run = new Run(await Workbench.create());
    try {
      for (const step of list) await run.step(step);
      await run.check();
      await run.operate({ name: 'gc' });
      await run.check();
      const stored = run.volume.store.db.prepare('SELECT count(DISTINCT data) FROM blocks').pluck().get();
      assert.equal(stored, blockCoverage(run.volume)[1].length, 'no garbage is left');
    } finally {
      await run.bench.destroy();
    }
  });
  await t.resolves(fc.assert(property, runs(Number(process.env.FLEXFS_RUNS ?? 40))));
});

t.test('a writer that deduplicates to garbage, at any turn of a collection, keeps its data', async (t) => {
  const data = bytesFrom('garbage', 600_000);
  for (let moment = 0, reached = true; reached; moment += 2) {
    const run = new Run(await Workbench.create());
    const { bench } = run;
    bench.save('old', data);
    bench.save('old', Buffer.from('new'));
    await run.operate({ name: 'prune', versions: [1], branches: [] });
    reached = false;
    await run.operate(
      { name: 'gc' },
      interrupted((turn) => turn === moment && (reached = bench.save('again', data))),
    );
    bench.save('after', data);
    await bench.kill();
    for (const path of reached ? ['again', 'after'] : ['after'])
      assert.ok(bench.read(path).equals(data), `turn ${moment}`);
    await bench.destroy();
    if (!reached) t.ok(moment > 10, `${moment} turns`);
  }
});

t.test('a collection spares what only open files hold', async (t) => {
  const run = new Run(await Workbench.for(t));
  const { bench } = run;
  const [saved, unsaved] = [bytesFrom('saved', 300_000), bytesFrom('unsaved', 9_000_000)];
  bench.save('unlinked', saved);
  await bench.reopen();
  const [reader, writer] = [bench.openFile('unlinked', 0), bench.openFile('unsaved')];
  bench.fs.remove(bench.place('unlinked'), false);
  for (let at = 0; at < unsaved.length; at += 1e6) {
    bench.fs.files.write({ handle: writer, offset: at, data: unsaved.subarray(at, at + 1e6), pid: 0 });
  }
  bench.fs.commitChanges();
  await run.operate({ name: 'prune', versions: [0, 1], branches: [] });
  await run.operate({ name: 'gc' });
  t.ok(Buffer.concat(bench.fs.files.read({ handle: reader, offset: 0 }, 1e6)).equals(saved));
  bench.fs.files.release(writer);
  await bench.reopen();
  t.ok(bench.read('unsaved').equals(unsaved));
});

t.test('marking gives the same answer when its frontier spills to disk, and refuses damage', async (t) => {
  const bench = await Workbench.for(t);
  for (let i = 0; i < 200; i++) bench.save(`file-${i % 70}`, bytesFrom(i, 3000));
  const mark = (limit) => {
    const marker = new Marker(bench.volume.store, Losses.NONE, limit);
    marker.addRoot(bench.volume.tip.tree);
    while (marker.next > 0) marker.step();
    marker.close();
    return marker.bytes.at(-1);
  };
  t.equal(mark(3), mark(1e6));
  const { db } = bench.volume.store;
  // Some records hold only superseded nodes, and damage there harms nothing.
  const { record } = bench.volume.versions.get(100).tree;
  const count = () => db.prepare('SELECT count(*) FROM blocks').pluck().get();
  const before = count();
  // The second begins like a thinned record.
  for (const damaged of ['substr(data, 2)', "x'00ff'"]) {
    bench.volume.store.transact(0, () =>
      db.exec(`UPDATE records SET data = ${damaged} WHERE id = ${record}`),
    );
    await t.rejects(
      new Run(bench).operate({ name: 'gc' }),
      new RegExp(`cannot collect, because record ${record} `),
    );
    t.equal(count(), before);
  }
});
