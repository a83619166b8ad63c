// A closed store with a source tree, many versions, tags and branches, and a model of what it holds.
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { unwrapSecrets } from '../../dist/encryption/keyring.js';
import { assembleSnapshot } from '../../dist/operations/assemble.js';
import { repairStore } from '../../dist/operations/client/repair.js';
import { DamageError } from '../../dist/util/errors.js';
import { verifyVolume } from '../../dist/upkeep/checks/verify.js';
import { history } from '../../dist/history/history.js';
import { Dice } from './data.js';
import { PROJECT } from './drive.js';
import { pagesOf, rowsOf } from './sectors.js';
import { Workbench, contentOf } from './volume.js';

function sourceFiles(most) {
  const root = join(PROJECT, 'src');
  return fs
    .readdirSync(root, { recursive: true })
    .filter((path) => path.endsWith('.ts'))
    .sort()
    .slice(0, most)
    .map((path) => [path, fs.readFileSync(join(root, path))]);
}

export class Specimen {
  /** For each version that was made by a save, its files by path. */
  trees = new Map();
  tags = new Map();

  static async make(t, { versions, passphrase, seed = 1 }) {
    const specimen = new Specimen();
    const bench = await Workbench.for(t, 16384, { passphrase });
    Object.assign(specimen, { path: bench.path, home: bench.home, pristine: `${bench.home}/pristine` });
    specimen.secrets = passphrase && unwrapSecrets(bench.volume.head, passphrase);
    await specimen.#fill(bench, versions, new Dice(seed));
    specimen.head = bench.volume.head;
    await bench.assembly.close();
    specimen.keep();
    return specimen;
  }

  async #fill(bench, versions, dice) {
    let tree = new Map();
    const save = (path, data) => {
      const folders = dirname(path).split('/');
      for (const folder of folders.map((_, index) => folders.slice(0, index + 1).join('/')))
        if (folder !== '.' && bench.node(folder) === undefined) bench.mkdir(folder);
      this.trees.set(bench.save(path, data), (tree = new Map(tree).set(path, data)));
    };
    for (const [path, data] of sourceFiles(versions / 4)) save(path, data);
    save('picture', dice.bytes(100_000));
    this.paths = [...tree.keys()];
    const tips = {};
    for (let count = 1; bench.volume.head.nextVersion <= versions; count++) {
      const path = count % 3 === 0 ? this.paths[0] : dice.pick(this.paths.slice(0, -1));
      save(path, Buffer.concat([tree.get(path).subarray(0, 400), Buffer.from(`// edit ${count}\n`)]));
      if (count % Math.floor(versions / 8) !== 0) continue;
      const [label, version, branch] = [`stage-${count}`, bench.volume.tip.number, bench.volume.branch];
      await bench.apply({ name: 'tag', label, version });
      this.tags.set(label, version);
      tips[branch] = tree;
      if (!tips.side && branch === 'main')
        await bench.apply({ name: 'branch', label: 'side', from: version });
      const other = branch === 'main' ? 'side' : 'main';
      await bench.apply({ name: 'switch', label: other });
      tree = tips[other] ?? tree;
    }
    await bench.apply({ name: 'prepareAudits', afresh: false });
  }

  /** Takes the store and its state directory, as they are now, for the sound ones. */
  keep() {
    fs.rmSync(this.pristine, { recursive: true, force: true });
    fs.cpSync(`${this.home}/flexfs`, `${this.pristine}/flexfs`, { recursive: true });
    fs.copyFileSync(this.path, `${this.pristine}/store`);
    this.pages = pagesOf(this.path);
    this.rows = { records: rowsOf(this.path, 'records'), blocks: rowsOf(this.path, 'blocks') };
  }

  reset() {
    process.env.XDG_STATE_HOME = this.home;
    for (const name of fs.readdirSync(this.home))
      if (name !== 'pristine') fs.rmSync(join(this.home, name), { recursive: true });
    fs.cpSync(`${this.pristine}/flexfs`, `${this.home}/flexfs`, { recursive: true });
    fs.copyFileSync(`${this.pristine}/store`, this.path);
  }

  frontend({ locked = false } = {}) {
    return {
      notify() {},
      unlock: () => () => (locked ? undefined : this.secrets),
      withProgress: (_, work) => work(),
    };
  }

  repair({ locked, ...request } = {}) {
    return repairStore(this.frontend({ locked }), { store: this.path, onProgress() {}, ...request });
  }

  async read(use) {
    const snapshot = await assembleSnapshot(this.path, { unlock: () => this.secrets });
    try {
      return await use(snapshot.volume);
    } finally {
      await snapshot.close();
    }
  }

  verify() {
    return this.read((volume) => verifyVolume(volume));
  }

  /** The versions of the branch in use that changed the busiest file, from the path index. */
  logOf(volume) {
    const query = { path: this.paths[0], tip: volume.tip, backward: true };
    return Array.from(history(volume, query), ({ number }) => number);
  }

  /** Reads every file of a version by its path, and returns those that fail. Throws if a read gives a wrong byte. */
  unreadableIn(volume, number) {
    const tree = volume.versions.treeOf(volume.versions.get(number));
    const fails = ([path, data]) => {
      try {
        if (contentOf(volume, tree.resolve(path)).equals(data)) return false;
      } catch (error) {
        if (error instanceof DamageError) return true;
        throw error;
      }
      throw new Error(`${path} in version ${number} has wrong bytes`);
    };
    return [...this.trees.get(number)].filter(fails).map(([path]) => path);
  }
}
