// A model of a drive with ignore rules and a history, and the steps that only such a drive has.
import assert from 'node:assert/strict';
import { isDirectory } from '../../dist/format/inode.js';
import { findPaths } from '../../dist/history/search/find.js';
import { planPurge } from '../../dist/upkeep/purge/plan.js';
import {
  applyStep,
  checkLive,
  copyOf,
  describeModel,
  describeTree,
  describeVersion,
  emptyModel,
  parentOf,
  under,
} from './model.js';

const RULE_FILE = '.flexfsignore';
const RULES = ['a', 'b/', '/c', 'a\nc', '*\n!b', '!a', 'a/b', '# none'];

const join = (folder, name) => (folder === '' ? name : `${folder}/${name}`);
const filtered = (model, keeps) => new Map([...model].filter(([path]) => keeps(path)));

/** Git's rules, for the few patterns above. */
function isRuledOut(model, path, isFolder = !model.get(path).data) {
  if (path === '') return false;
  if (isRuledOut(model, parentOf(path), true)) return true;
  if (path.endsWith(RULE_FILE) && !isFolder) return false;
  for (let folder = path; folder !== '';) {
    folder = parentOf(folder);
    const rest = folder === '' ? path : path.slice(folder.length + 1);
    for (const line of (model.get(join(folder, RULE_FILE))?.data?.toString().split('\n') ?? []).reverse()) {
      const pattern = line.replace(/^!|\/$/g, '');
      const subject = pattern.includes('/') ? rest : rest.split('/').at(-1);
      if (['*', subject, `/${subject}`].includes(pattern) && (isFolder || !line.endsWith('/')))
        return line[0] !== '!';
    }
  }
  return false;
}

export class IgnoreModel {
  live = emptyModel();
  /** What each version holds. */
  versions = new Map([[0, emptyModel()]]);
  /** The paths of the drive that the tip lacks. */
  ignored = new Set();
  /** Those of them that are not just folders which were kept for what they hold. */
  keptFiles = new Set();
  /** True if a rollback or the like may have left files ignored that no rule matches. */
  isStale = false;
  /** The renames, of ignored paths too, with the version before each. */
  renames = [];
  /** The paths that were given a second name. Removing the first afterwards amounts to a rename. */
  linked = [];
  seen = { ignored: 0, stale: 0, linked: 0, purged: 0, followed: 0 };

  constructor(bench) {
    this.bench = bench;
  }

  /** Most random paths do not exist, so most steps are aimed at ones that do. */
  aim(step) {
    const paths = [...this.live.keys()].filter((path) => !path.endsWith(RULE_FILE)).sort();
    const folders = paths.filter((path) => !this.live.get(path).data && path.length < 5);
    const fresh = (path, n) => join(folders[n % folders.length], path.at(-1));
    const isOfOld = paths.length > 1 && !['save', 'mkdir'].includes(step.kind);
    const path = isOfOld ? paths[1 + ((step.n >> 2) % (paths.length - 1))] : fresh(step.path, step.n >> 2);
    return step.n % 7 === 0 ? step : { ...step, path, other: fresh(step.other, step.n >> 5) };
  }

  async apply(given) {
    const step = this.aim(given);
    const { volume } = this.bench;
    const [tip, before] = [volume.tip.number, describeModel(this.versions.get(volume.tip.number))];
    const isPlain = !this[step.kind];
    const isDone = isPlain ? applyStep(this.bench, this.live, step) : await this[step.kind](step);
    await this.bench.fs.catchUp({ indexed: true });
    const touchesVersioned = [step.path, step.other].some(
      (path) => this.live.has(path) && !this.ignored.has(path),
    );
    this.check();
    if (step.kind === 'link' && isDone) this.linked.push(step.path);
    if (step.kind === 'rename' && isDone && !this.live.has(step.path))
      this.renames.push({ from: step.path, to: step.other, before: tip, after: volume.tip.number });
    const isSame = String(before) === String(describeModel(this.versions.get(this.bench.volume.tip.number)));
    if (
      ['save', 'mkdir'].includes(step.kind) &&
      isSame &&
      !touchesVersioned &&
      !this.isLinkedAcross(step.path)
    )
      assert.equal(this.bench.volume.tip.number, tip, 'a change of ignored files alone makes no version');
  }

  /** Writes a rule file. */
  rules({ path, n }) {
    const folder = n % 2 && this.live.has(path) && !this.live.get(path).data ? path : '';
    const [file, data] = [
      join(folder, RULE_FILE),
      Buffer.from(`${RULES[(n >> 1) % RULES.length]}\n#${this.versions.size}`),
    ];
    this.bench.save(file, data);
    this.live.set(file, { mode: 0o644, data });
    if (folder === '') this.isStale = false;
  }

  unrule({ n }) {
    const files = [...this.live.keys()].filter((path) => path.endsWith(RULE_FILE));
    if (files.length > 0) applyStep(this.bench, this.live, { kind: 'unlink', path: files[n % files.length] });
  }

  async rollback({ n }) {
    const to = this.pick(n);
    await this.bench.apply({ name: 'rollback', to });
    this.become(this.versions.get(to));
  }

  async switch({ n }) {
    const { bench } = this;
    const label = ['main', 'side'][n % 2];
    if (label === 'side' && bench.volume.head.branches.length === 1)
      await bench.apply({ name: 'branch', label, from: this.pick(n >> 1) });
    const { tip } = bench.volume.branchNamed(label);
    const { previous } = await bench.apply({ name: 'switch', label });
    if (tip !== previous) this.become(this.versions.get(tip));
  }

  async restore({ n }) {
    const from = this.pick(n);
    await this.bench.apply({ name: 'restore', requests: [{ from, path: '', to: '' }] });
    this.become(this.versions.get(from));
  }

  async purge({ path, n }) {
    const { bench, versions, seen } = this;
    const isOfIgnored = n % 4 === 0;
    const plan = planPurge(bench.volume, { paths: isOfIgnored ? [] : [path], ignored: isOfIgnored });
    const tip = versions.get(bench.volume.tip.number);
    const isNamed = (each, isFolder) =>
      isOfIgnored ? isRuledOut(tip, each, isFolder) || this.keptFiles.has(each) : under(each, path);
    const followed = plan.paths.filter(({ reason }) => reason === 'earlier name');
    for (const { path: name } of followed)
      assert.ok(
        this.renames.some(({ from }) => under(name, from)) || this.linked.includes(name),
        `${name} was renamed`,
      );
    const isFollowed = (each, number) =>
      followed.some(
        (top) => under(each, top.path) && top.versions.some(([a, b]) => a <= number && number <= b),
      );
    for (const { from, to, before, after } of isOfIgnored ? [] : this.renames) {
      if (under(to, path) && versions.get(before).has(from) && versions.get(after).has(to))
        assert.ok(under(from, path) || isFollowed(from, before), `the earlier name ${from} goes too`);
    }
    let count = 0;
    for (const [number, model] of versions) {
      const isGone = (each) =>
        each !== '' &&
        (isNamed(each, !model.get(each).data) || isFollowed(each, number) || isGone(parentOf(each)));
      versions.set(
        number,
        filtered(model, (each) => !isGone(each)),
      );
      count += Number(versions.get(number).size < model.size);
    }
    const result = await bench.apply({ name: 'purge', ...plan.request });
    assert.deepEqual([plan.versions, result.versions, result.erased], [count, count, true]);
    seen.purged += count;
    seen.followed += followed.length;
    if (count > 0) this.become(versions.get(bench.volume.tip.number));
  }

  gc() {
    return this.bench.apply({ name: 'gc' });
  }

  reopen() {
    return this.bench.reopen();
  }

  async kill() {
    await (this.bench.options.workload ? this.bench.reopen() : this.bench.kill());
  }

  /** Compares every version, and what a search finds, with the model. */
  checkHistory() {
    const { volume } = this.bench;
    const spans = new Map();
    for (const [number, model] of this.versions) {
      const version = volume.versions.get(number);
      assert.deepEqual(describeVersion(volume, version), describeModel(model), `version ${number}`);
      assert.equal(
        version.logicalBytes,
        [...new Set(model.values())].reduce((sum, { data }) => sum + (data?.length ?? 0), 0),
      );
      for (const path of model.keys())
        if (path !== '') spans.set(path, [spans.get(path)?.[0] ?? number, number]);
    }
    assert.deepEqual(
      findPaths(volume, () => true, {}).map(({ path, first, last, isDeleted }) => [
        path,
        first,
        last,
        isDeleted,
      ]),
      [...spans.keys()].sort().map((path) => [path, ...spans.get(path), !this.live.has(path)]),
    );
  }

  pick(n) {
    return [...this.versions.keys()][n % this.versions.size];
  }

  isLinkedAcross(path) {
    return [...this.live].some(([other, file]) => file === this.live.get(path) && !this.ignored.has(other));
  }

  /** Makes the drive hold `target`, except that every ignored file stays, with the folders above it. */
  become(target) {
    const { live, bench, ignored } = this;
    const tops = [...ignored].filter((path) => this.keptFiles.has(path));
    const next = copyOf(filtered(target, (path) => !tops.some((top) => under(path, top))));
    for (const path of tops) {
      next.set(path, live.get(path));
      for (let above = parentOf(path); !next.has(above) || next.get(above).data; above = parentOf(above))
        next.set(above, live.get(above));
    }
    // A hard link across the line survives only if the versioned file is unchanged.
    for (const [path, file] of filtered(next, (each) => !tops.includes(each))) {
      const twin = file.data && tops.find((top) => bench.node(top) === bench.node(path));
      if (!twin) continue;
      assert.ok(this.isLinkedAcross(twin));
      assert.deepEqual(live.get(twin), file);
      next.set(path, live.get(twin));
    }
    this.live = next;
    this.isStale = true;
  }

  check() {
    const { bench, live, seen } = this;
    const { volume } = bench;
    checkLive(bench, live);
    bench.fs.tree.dropCache();
    checkLive(bench, live);
    const tip = volume.versions.treeOf(volume.tip);
    const ignored = new Set([...live.keys()].filter((path) => !tip.resolve(path)));
    const ruledOut = [...live.keys()].filter((path) => isRuledOut(live, path));
    assert.deepEqual(
      [...ignored].filter((path) => !this.isStale || ruledOut.includes(path)),
      ruledOut,
    );
    const versioned = filtered(live, (path) => !ignored.has(path));
    assert.deepEqual(describeVersion(volume, volume.tip), describeModel(versioned));
    // Removing a rule file makes one version without it, before the one that takes in what it ignored.
    const between = filtered(live, (path) => !this.ignored.has(path));
    for (const { number } of volume.versions.from(this.versions.size))
      this.versions.set(number, copyOf(number === volume.tip.number ? versioned : between));

    const tree = volume.drive.ignored;
    if (tree) describeTree(volume, tree);
    const entries = tree
      ? [...tree.walk(tree.resolve(''), '')].filter(({ inode }) => !isDirectory(inode) || inode.device === 0)
      : [];
    const files = [...new Set(entries.map(({ path }) => live.get(path)))];
    const { count = 0, bytes = 0 } = volume.head.ignored ?? {};
    assert.deepEqual(
      [count, bytes],
      [files.length, files.reduce((sum, { data }) => sum + (data?.length ?? 0), 0)],
    );
    [this.ignored, this.keptFiles] = [ignored, new Set(entries.map(({ path }) => path))];
    seen.ignored += ignored.size;
    seen.stale += ignored.size - ruledOut.length;
    seen.linked += [...ignored].filter((path) => live.get(path).data && this.isLinkedAcross(path)).length;
  }
}
