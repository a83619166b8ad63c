// Copies of a store as a killed mount would leave it, with saves waiting in its intent log.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { assembleWriter } from '../../dist/operations/assemble.js';
import { LogReader } from '../../dist/volume/pipeline/log-reader.js';

export const PIPELINED = { workload: 'mount' };

export class Crashed {
  /** Takes the files of a `Workbench` as they are now. The committer must not be at work. */
  constructor(bench) {
    this.home = bench.home;
    this.folder = mkdtempSync(join(bench.home, 'crashed-'));
    // Closing a descriptor of the store in this process would drop SQLite's locks on it.
    execFileSync('cp', [...['', '-wal', '-intents'].map((end) => bench.path + end), this.folder]);
    const read = (end) => readFileSync(join(this.folder, `store.db${end}`));
    [this.store, this.wal, this.log] = ['', '-wal', '-intents'].map(read);
    this.frames = LogReader.with(join(this.folder, 'store.db-intents'), ({ frames }) => frames);
  }

  /** The bytes of one frame of the log. */
  frame(index) {
    const { position, size } = this.frames[index];
    return this.log.subarray(position, position + size);
  }

  get header() {
    return this.log.subarray(0, this.frames[0].position);
  }

  /** Lays out a fresh copy with `log` as its intent log, and returns the path of the store. */
  layOut(log = this.log) {
    const folder = join(this.folder, 'copy');
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder);
    const path = join(folder, 'store.db');
    writeFileSync(path, this.store);
    writeFileSync(`${path}-wal`, this.wal);
    if (typeof log === 'function') log(`${path}-intents`);
    else writeFileSync(`${path}-intents`, log);
    // Each copy is judged by the original's anchor, and not by that of the copy before it.
    const state = join(this.home, 'flexfs');
    for (const name of readdirSync(state).filter((each) => each.endsWith('.anchor')))
      if (JSON.parse(readFileSync(join(state, name))).path === path) rmSync(join(state, name));
    return path;
  }

  /** Opens a fresh copy as a writer. Resolves to the time and tree of each version, the notices, and the files left. */
  async replay(log, options) {
    process.env.XDG_STATE_HOME = this.home;
    const { volume, notices, close } = await assembleWriter(this.layOut(log), options);
    const versions = historyOf(volume);
    await close();
    const files = readdirSync(join(this.folder, 'copy'));
    return { versions, notices: notices.filter((notice) => !notice.includes('is a copy of')), files };
  }
}

export function historyOf(volume) {
  return [...volume.versions.from(0)].map(({ number, time, cause, addedBytes, tree }) =>
    [number, time, cause, addedBytes, Buffer.from(tree.hash, 'latin1').toString('hex')].join(' '),
  );
}
