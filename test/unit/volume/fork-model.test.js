// A drive and its forks against a model in which each branch knows a set of changes, and a merge joins two such sets.
import assert from 'node:assert/strict';
import t from 'tap';
import { isFile } from '../../../dist/format/inode.js';
import { FOREVER } from '../../../dist/format/losses.js';
import { assembleBranch } from '../../../dist/operations/assemble.js';
import { verifyVolume } from '../../../dist/upkeep/checks/verify.js';
import { basesOf } from '../../../dist/volume/merge-bases.js';
import { Dice } from '../../helpers/data.js';
import { CALLER, contentOf, Workbench } from '../../helpers/volume.js';

// For a long run: FLEXFS_RUNS=1000 node test/unit/volume/fork-model.test.js
const RUNS = Number(process.env.FLEXFS_RUNS ?? 12);
const STEPS = 120;

/** Each file has an id, with which its content starts. The NUL keeps a merge from joining lines. */
function filesOf({ bench: { fs, volume } }) {
  fs.commitChanges();
  const { drive } = volume;
  const files = new Map();
  for (const { path, inode } of drive.walk(drive.inode(1), '')) {
    if (!isFile(inode) || path === '.flexfsignore') continue;
    const [id, stamp] = contentOf(volume, inode).toString().split('\0');
    files.set(id, { path, stamp, isTwice: files.has(id) });
  }
  return files;
}

class World {
  branches = [];
  trace = [];
  #count = 0;
  #split = new Set();
  /** A purge drops the ignored files of all merge bases, so the model cannot say what becomes of the older ones. */
  #purgedAt = -1;

  constructor(bench, dice, counts) {
    Object.assign(this, { bench, dice, counts });
    bench.save('.flexfsignore', Buffer.from('*.ignored\n'));
    bench.mkdir('folder');
    this.branches.push({ name: 'main', bench, known: new Set() });
  }

  #note(branch, id, kind) {
    branch.known.add({ id, kind });
    this.trace.push(`${branch.name}: ${kind} ${id}`);
  }

  #newPath(id) {
    return `${this.dice.pick(['', 'folder/'])}${this.#count++}${id.endsWith('i') ? '.ignored' : ''}`;
  }

  #anyFile(branch) {
    const files = [...filesOf(branch)].sort(([a], [b]) => parseInt(b) - parseInt(a)).slice(0, 6);
    return files.length > 0 ? this.dice.pick(files) : [];
  }

  create(branch) {
    const id = `${this.#count++}${this.dice.pick(['', '', 'i'])}`;
    branch.bench.save(this.#newPath(id), Buffer.from(`${id}\0${this.#count++}`));
    this.#note(branch, id, 'save');
  }

  save(branch, [id, file] = this.#anyFile(branch)) {
    if (!file) return;
    branch.bench.save(file.path, Buffer.from(`${id}\0${this.#count++}`));
    this.#note(branch, id, 'save');
  }

  rename(branch, [id, file] = this.#anyFile(branch)) {
    if (!file) return;
    const { bench } = branch;
    bench.fs.rename(bench.place(file.path), bench.place(this.#newPath(id)), { flags: 0, caller: CALLER });
    this.#note(branch, id, 'rename');
  }

  remove(branch, [id, file] = this.#anyFile(branch)) {
    if (!file) return;
    branch.bench.fs.remove(branch.bench.place(file.path), false);
    this.#note(branch, id, 'remove');
  }

  async fork(parent) {
    if (this.branches.length > 3) return;
    const name = `fork${this.#count++}`;
    this.trace.push(`${parent.name}: fork ${name}`);
    await parent.bench.apply({ name: 'fork', label: name });
    const { assembly } = this.bench;
    const own = await assembleBranch(assembly, name, {});
    assembly.drives.add(own.fs, async () => {});
    const bench = Object.assign(new Workbench(), own, { assembly: { ...assembly, ...own } });
    this.branches.push({ name, bench, known: new Set(parent.known) });
    assert.deepEqual(filesOf(this.branches.at(-1)), filesOf(parent));
  }

  async delete(branch) {
    if (branch.name === 'main') return;
    this.trace.push(`delete ${branch.name}`);
    this.branches = this.branches.filter((each) => each !== branch);
    branch.bench.fs.saveAll();
    await branch.bench.fs.saver.close();
    this.bench.assembly.drives.remove(branch.bench.fs);
    await this.bench.apply({ name: 'deleteBranch', label: branch.name });
  }

  async merge(ours) {
    const { dice, counts } = this;
    const theirs = dice.pick(this.branches);
    if (theirs === ours) return;
    const [before, other] = [ours, theirs].map(filesOf);
    const request = { name: 'merge', label: theirs.name, under: [''] };
    this.trace.push(`${ours.name}: merge ${theirs.name}`);
    let done = await ours.bench.apply(request);
    const listed = new Set(done.conflicts.map(({ path }) => path));
    if (listed.size > 0) {
      counts.conflicts++;
      assert.deepEqual(filesOf(ours), before, 'a conflict changes nothing');
      done = await ours.bench.apply({ ...request, onConflict: 'force' });
    }
    const after = filesOf(ours);
    assert.deepEqual(filesOf(theirs), other);
    const joined = [];
    for (const id of new Set([...before.keys(), ...other.keys(), ...after.keys()])) {
      const only = (a, b) => [...a.known].filter((change) => change.id === id && !b.known.has(change));
      const [mine, news] = [only(ours, theirs), only(theirs, ours)];
      const [old, their, now] = [before, other, after].map((files) => files.get(id));
      if (id.endsWith('i') && parseInt(id) < this.#purgedAt) continue;
      const isListed = listed.has(old?.path) || listed.has(their?.path);
      // If both sides have brought a deleted file back, each has made a new one.
      if (now?.isTwice && [...ours.known].some((each) => each.id === id && each.kind === 'join'))
        this.#split.add(id);
      if (this.#split.has(id)) continue;
      assert.ok(!now?.isTwice, `${id} is there once`);
      if (news.length === 0) assert.deepEqual(now, old, `${id} is not merged twice`);
      else if (mine.length === 0) assert.deepEqual(now, their, `${id} is taken`);
      if (news.length === 0 || mine.length === 0) {
        assert.ok(!isListed, `${id} is no conflict`);
        continue;
      }
      joined.push(id);
      if (isListed || [...mine, ...news].some(({ kind }) => kind === 'join')) continue;
      for (const [changes, file] of [
        [mine, old],
        [news, their],
      ])
        if (file && changes.some(({ kind }) => kind === 'save'))
          assert.equal(now?.stamp, file.stamp, `the save of ${id} is not lost`);
    }
    if (dice.below(4) === 0) {
      const again = await ours.bench.apply(request);
      assert.deepEqual([again.version, again.conflicts], [done.version, []], 'nothing is left to merge');
    }
    if (done.version !== done.previous && dice.below(6) === 0) {
      this.trace.push(`${ours.name}: undo`);
      counts.undone++;
      await ours.bench.apply({ name: 'undo', ranges: [[done.version, done.version]], under: [''] });
      return assert.deepEqual(filesOf(ours), before, 'an undo takes the merge back');
    }
    counts.merges++;
    for (const change of theirs.known) ours.known.add(change);
    for (const id of joined) this.#note(ours, id, 'join');
  }

  async #keepingFiles(branch, operation, expect = () => {}) {
    this.trace.push(`${branch.name}: ${operation.name}`);
    const before = this.branches.map(filesOf);
    await branch.bench.apply(operation);
    before.forEach(expect);
    assert.deepEqual(this.branches.map(filesOf), before);
  }

  prune(branch) {
    const versions = [...Array(this.bench.volume.head.nextVersion).keys()].filter(() => this.dice.below(4));
    return this.#keepingFiles(branch, { name: 'prune', versions, branches: [] });
  }

  gc(branch) {
    return this.#keepingFiles(branch, { name: 'gc' });
  }

  purge(branch) {
    branch.bench.save('secret', Buffer.from('secret\0'));
    this.#purgedAt = this.#count;
    const doomed = [{ path: 'secret', versions: [[0, FOREVER]] }];
    return this.#keepingFiles(branch, { name: 'purge', doomed }, (files) => files.delete('secret'));
  }
}

const ODDS = {
  create: 12,
  save: 12,
  rename: 6,
  remove: 6,
  merge: 40,
  fork: 8,
  delete: 3,
  prune: 3,
  gc: 1,
  purge: 1,
};
const ACTS = Object.entries(ODDS).flatMap(([act, odds]) => Array(odds).fill(act));

t.setTimeout(RUNS * 30_000);
t.test('merges lose nothing, and take no change twice', { timeout: RUNS * 30_000 }, async (t) => {
  const counts = { merges: 0, conflicts: 0, undone: 0 };
  for (let run = 0; run < RUNS; run++) {
    const dice = new Dice(`${process.env.FLEXFS_SEED ?? 'forks'} ${run}`);
    const bench = await Workbench.create();
    const world = new World(bench, dice, counts);
    try {
      for (let step = 0; step < STEPS; step++) await world[dice.pick(ACTS)](dice.pick(world.branches));
      assert.deepEqual((await verifyVolume(bench.volume)).findings, []);
      for (const branch of world.branches) await world.delete(branch);
      assert.deepEqual(basesOf(bench.volume), [], 'no base outlives the forks');
    } catch (error) {
      t.fail(`run ${run}: ${error.message}`, { trace: world.trace.join('; '), stack: error.stack });
    } finally {
      await bench.destroy();
    }
  }
  t.ok(Object.values(counts).every(Boolean), JSON.stringify(counts));
});
