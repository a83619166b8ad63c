// A volume and its filesystem in this process, with no kernel in between.
import { constants, rmSync } from 'node:fs';
import { join } from 'node:path';
import { unwrapSecrets } from '../../dist/encryption/keyring.js';
import { assembleWriter } from '../../dist/operations/assemble.js';
import { contextOf } from '../../dist/operations/context.js';
import { apply } from '../../dist/operations/operations.js';
import { Job } from '../../dist/util/job.js';
import { createVolume } from '../../dist/volume/opening/create.js';
import { WriterToken } from '../../dist/volume/writer-token.js';
import { scratchDirectory } from './drive.js';

export const CALLER = { uid: 0, gid: 0, pid: 0 };
const ROOT = 1;

export function contentOf(volume, inode) {
  return Buffer.concat(volume.files.read(inode.content, 0, Infinity));
}

/** A job for long work that stops at every chance, and calls `onTurn` there. */
export function interrupted(onTurn = () => {}) {
  let turn = 0;
  return Object.create(new Job(), {
    shouldYield: { value: true },
    yield: { value: async () => void onTurn(turn++) },
  });
}

export class Workbench {
  /** With `workload: 'mount'` among the options, saves go through the pipeline. */
  static async create(blockSize = 2048, { passphrase, ...options } = {}) {
    const bench = new Workbench();
    bench.options = { ...options, unlock: passphrase && ((head) => unwrapSecrets(head, passphrase)) };
    bench.home = scratchDirectory();
    bench.path = join(bench.home, 'store.db');
    process.env.XDG_STATE_HOME = bench.home;
    await createVolume(bench.path, blockSize, passphrase);
    await bench.open();
    return bench;
  }

  static async for(t, blockSize, options) {
    const bench = await Workbench.create(blockSize, options);
    t.teardown(() => bench.destroy());
    return bench;
  }

  async open(options = this.options) {
    process.env.XDG_STATE_HOME = this.home;
    this.assembly = await assembleWriter(this.path, options);
    this.volume = this.assembly.volume;
    this.fs = this.assembly.fs;
  }

  /** Applies an operation, as a command does. */
  apply(operation, job) {
    return apply({ ...contextOf(this.assembly), ...(job && { job }) }, operation);
  }

  /** The writer's token. It works only while no committer has the store. */
  get token() {
    return new WriterToken(this.volume);
  }

  /** Commits a transaction that `work` has filled. */
  change(work) {
    return this.token.change(work);
  }

  /** Drops every cache. */
  async reopen() {
    this.fs.saveAll();
    await this.assembly.close();
    await this.open();
  }

  /** Forgets all that is not in the store, as a killed daemon does. */
  async kill() {
    await this.volume.store.close();
    await this.open();
  }

  async destroy() {
    if (this.volume.store.isOpen) await this.fs.saver.close();
    await this.volume.store.close();
    rmSync(this.home, { recursive: true });
  }

  node(path) {
    return path === '' ? ROOT : this.fs.lookup(this.place(path), CALLER)?.node;
  }

  place(path) {
    const slash = path.lastIndexOf('/');
    return { parent: this.node(path.slice(0, Math.max(0, slash))), name: path.slice(slash + 1) };
  }

  mkdir(path) {
    this.fs.make(this.place(path), { mode: 0o40755 }, CALLER);
  }

  openFile(path, flags = constants.O_WRONLY) {
    const node = this.node(path);
    if (node !== undefined) return this.fs.open(node, flags, CALLER).handle;
    return this.fs.create(this.place(path), { mode: 0o644, flags }, CALLER).handle;
  }

  /** Writes at an offset, or with none replaces the content, and closes the file. */
  save(path, data, offset) {
    const handle = this.openFile(path, constants.O_WRONLY | (offset === undefined ? constants.O_TRUNC : 0));
    for (let at = 0; at < data.length; at += 2 ** 17) {
      this.fs.files.write({
        handle,
        offset: (offset ?? 0) + at,
        data: data.subarray(at, at + 2 ** 17),
        pid: 0,
      });
    }
    this.fs.files.flush(handle, 0);
    this.fs.files.release(handle);
    return this.volume.tip.number;
  }

  read(path) {
    const handle = this.openFile(path, constants.O_RDONLY);
    try {
      return Buffer.concat(this.fs.files.read({ handle, offset: 0 }, Infinity));
    } finally {
      this.fs.files.release(handle);
    }
  }
}
