// Fills a store through the filesystem's own code, with no kernel in between.
// As a program: builder.js STORE files|versions|names COUNT
import { constants } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { assembleWriter } from '../../dist/operations/assemble.js';
import { createVolume } from '../../dist/volume/opening/create.js';
import { MIB, below, noise } from './lab.js';

const CALLER = { uid: process.getuid(), gid: process.getgid(), pid: 0 };
export const ROOT = 1;

export class Builder {
  static async create(store, blockSize) {
    await createVolume(store, blockSize);
    const builder = new Builder();
    builder.assembly = await assembleWriter(store, { workload: 'writing' });
    builder.volume = builder.assembly.volume;
    builder.fs = builder.assembly.fs;
    return builder;
  }

  mkdir(name) {
    return this.fs.make({ parent: ROOT, name }, { mode: 0o40755 }, CALLER).node;
  }

  /** Makes an empty file, and no version. */
  touch(parent, name) {
    const { node } = this.fs.make({ parent, name }, { mode: 0o100644 }, CALLER);
    this.fs.forget(node, 1);
    return node;
  }

  /** Writes to a file and closes it, which makes a version. */
  save(node, data, offset = 0) {
    const { handle } = this.fs.open(node, constants.O_WRONLY, CALLER);
    this.fs.files.write({ handle, offset, data, pid: 0 });
    this.fs.files.release(handle);
  }

  async addGibibyte(name) {
    const node = this.touch(ROOT, name);
    const { handle } = this.fs.open(node, constants.O_WRONLY, CALLER);
    for (let i = 0; i < 1024; i++) {
      this.fs.files.write({ handle, offset: i * MIB, data: noise(MIB), pid: 0 });
      await this.rest();
    }
    this.fs.files.release(handle);
    return node;
  }

  async rest() {
    await new Promise(setImmediate);
    await this.fs.pressure();
  }

  /** Files of 100 bytes, a thousand to a folder and to a version. */
  async files(count) {
    for (let folder = 0; folder < count / 1000; folder++) {
      const [parent, data] = [this.mkdir(`d${folder}`), noise(100_000)];
      for (let i = 0; i < 1000; i++) {
        const inode = this.fs.tree.get(this.touch(parent, `f${i}`));
        this.fs.saves.write(inode, undefined, 0, data.subarray(100 * i, 100 * (i + 1)));
        this.fs.saves.publish(inode);
      }
      this.fs.commitChanges();
      await this.rest();
    }
  }

  /** Empty files in one folder. */
  async names(count) {
    const parent = this.mkdir('d0');
    for (let i = 0; i < count; i++) this.touch(parent, `f${i}`);
  }

  /** A file of 1 GiB that is then deleted, and saves of a hundred small files in turn, in bursts of 1 to 30. */
  async versions(count) {
    await this.addGibibyte('big');
    this.fs.remove({ parent: ROOT, name: 'big' }, false);
    const parent = this.mkdir('d0');
    const nodes = Array.from({ length: 100 }, (_, i) => this.touch(parent, `f${i}`));
    let [author, left] = [undefined, 0];
    this.fs.authors.of = () => author;
    for (let i = 1; i < count; i++) {
      if (left-- === 0) [author, left] = [{ program: `writer-${i}` }, below(30)];
      this.save(nodes[i % 100], Buffer.from(`This is save ${String(i).padStart(9)}\n`));
      if (i % 50 === 0) await this.rest();
    }
  }

  close() {
    this.fs.saveAll();
    return this.assembly.close();
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const [store, kind, count] = process.argv.slice(2);
  const builder = await Builder.create(store);
  await builder[kind](Number(count));
  await builder.close();
}
