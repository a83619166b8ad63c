// Stores of many shapes, each with a plain model of what every version holds.
import { planPrune } from '../../dist/upkeep/retention/plan.js';
import { prune } from '../../dist/upkeep/retention/prune.js';
import { CALLER, interrupted } from './volume.js';

/** Makes versions in a workbench, and remembers each as `{ files, parent }`, where `files` maps paths to bytes. */
export class Author {
  versions = new Map([[0, { files: new Map() }]]);
  folders = new Set();
  tip = 0;

  constructor(bench, dice) {
    Object.assign(this, { bench, dice });
  }

  get files() {
    return this.versions.get(this.tip).files;
  }

  /** `data` may be a length, for that many new bytes. With an offset, it overwrites a part of the file. */
  save(path, data, offset) {
    if (typeof data === 'number') data = this.dice.bytes(data);
    for (let end = path.indexOf('/'); end > 0; end = path.indexOf('/', end + 1)) {
      if (!this.folders.has(path.slice(0, end))) this.bench.mkdir(path.slice(0, end));
      this.folders.add(path.slice(0, end));
    }
    const content = offset === undefined ? data : Buffer.from(this.files.get(path));
    if (offset !== undefined) data.copy(content, offset);
    return this.#add(this.bench.save(path, data, offset), { files: new Map(this.files).set(path, content) });
  }

  /** Changes a few bytes by writing the whole file under another name, and renaming that over it. */
  editByRename(path) {
    const { bench, dice } = this;
    const data = Buffer.from(this.files.get(path));
    dice.bytes(30).copy(data, dice.below(data.length - 30));
    const handle = bench.openFile('temporary');
    bench.fs.files.write({ handle, offset: 0, data, pid: 0 });
    bench.fs.rename(bench.place('temporary'), bench.place(path), { flags: 0, caller: CALLER });
    bench.fs.files.release(handle);
    return this.#add(bench.volume.tip.number, { files: new Map(this.files).set(path, data) });
  }

  async rollBack(source) {
    const { volume } = this.bench;
    await this.bench.apply({ name: 'rollback', to: source });
    return this.#add(volume.tip.number, { files: this.versions.get(source).files, source });
  }

  async switchTo(name, from) {
    const { bench } = this;
    if (from !== undefined) await bench.apply({ name: 'branch', label: name, from });
    await bench.apply({ name: 'switch', label: name });
    this.tip = bench.volume.tip.number;
  }

  async prune(numbers) {
    const { volume } = this.bench;
    const { doomed } = await planPrune(volume, interrupted(), { ranges: numbers.map((n) => [n, n]) }, []);
    await prune(this.bench.token, interrupted(), doomed, () => new Set());
    for (const number of doomed) {
      const { parent } = this.versions.get(number);
      for (const version of this.versions.values()) if (version.parent === number) version.parent = parent;
      this.versions.delete(number);
    }
  }

  #add(number, version) {
    this.versions.set(number, { ...version, parent: this.tip });
    return (this.tip = number);
  }
}

function project(author, count) {
  for (let i = 0; i < count; i++) author.save(`src/d${i % 7}/e${i % 3}/f${i}`, 20 + author.dice.below(3000));
}

function edits(author, count) {
  const paths = [...author.files.keys()].filter((path) => path !== 'huge');
  for (let i = 0; i < count; i++) author.save(author.dice.pick(paths), 20 + author.dice.below(3000));
}

export const SHAPES = {
  'one huge file beside many small ones'(author) {
    author.save('huge', 4e6);
    for (let i = 0; i < 500; i++) author.save(`d${i % 9}/f${i}`, 10 + author.dice.below(200));
  },

  'one huge file beside many saves of a note'(author) {
    author.save('huge', 4e6);
    for (let i = 0; i < 500; i++) author.save('notes', 10 + author.dice.below(200));
  },

  'a file that toggles between two contents'(author) {
    author.save('huge', 2e6);
    const contents = [author.dice.bytes(400), author.dice.bytes(400)];
    for (let i = 0; i < 600; i++) author.save('state', contents[i % 2]);
  },

  'partial overwrites'(author) {
    const { dice } = author;
    for (let i = 0; i < 40; i++) author.save(`db/t${i}`, 30_000);
    for (let i = 0; i < 500; i++)
      author.save(`db/t${dice.below(40)}`, 50 + dice.below(2000), dice.below(27_000));
  },

  'rewrites of large files'(author) {
    for (let i = 0; i < 90; i++) author.save(`f${i % 30}`, 60_000 + author.dice.below(40_000));
  },

  'small edits of large files, saved by rename'(author) {
    for (let i = 0; i < 5; i++) author.save(`f${i}`, 300_000);
    for (let i = 0; i < 100; i++) author.editByRename(`f${i % 5}`);
  },

  async rollbacks(author) {
    project(author, 100);
    for (let round = 0; round < 40; round++) {
      const before = author.tip;
      edits(author, 4);
      const after = author.tip;
      for (let i = 0; i < 7; i++) await author.rollBack(i % 2 ? after : before);
    }
  },

  async branches(author) {
    project(author, 100);
    const start = author.tip;
    for (let i = 0; i < 5; i++) {
      await author.switchTo(`side${i}`, start - i);
      edits(author, 80);
    }
    await author.switchTo('main');
    edits(author, 30);
  },

  async 'pruned history'(author) {
    author.save('huge', 1e6);
    project(author, 200);
    edits(author, 800);
    await author.prune(
      [...author.versions.keys()].filter((n) => n !== author.tip && author.dice.below(2) === 0),
    );
  },
};
