// What every benchmark needs: a scratch directory, a clock, shell commands and flexfs drives.
import { spawn, spawnSync } from 'node:child_process';
import { createCipheriv, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = join(PROJECT, 'dist/bin/flexfs.cjs');
export const MIB = 2 ** 20;
export const GIB = 2 ** 30;

/** The directory that `run.js` has made for this run. It holds the anchors too. */
export const LAB = process.env.FLEXFS_LAB;

export function run(program, ...words) {
  const options = {
    cwd: LAB,
    encoding: 'utf8',
    timeout: 1_200_000,
    killSignal: 'SIGKILL',
    maxBuffer: 2 ** 28,
  };
  const { status, stdout, stderr, error } = spawnSync(program, words.map(String), options);
  if (status !== 0) throw new Error(`${program} ${words.join(' ')}: ${error?.message ?? stderr + stdout}`);
  return stdout;
}

export const sh = (script) => run('bash', '-ec', script);
export const flexfs = (...words) => JSON.parse(run(process.execPath, CLI, ...words, '--json'));

/** Starts a command of flexfs. `ended` resolves to its exit code. */
export function start(...words) {
  const child = spawn(process.execPath, [CLI, ...words.map(String)], {
    cwd: LAB,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  return Object.assign(child, { ended: once(child, 'exit').then(([code]) => code) });
}

/** Prints the peak memory of a command in KiB. The command may fail, as a repair does that finds a loss. */
const PEAK = `import resource, subprocess, sys
assert subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode in (0, 1)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)`;

/** Runs a command of flexfs, and returns its peak memory in bytes. */
export const peakMemoryOf = (...words) => 1024 * run('python3', '-c', PEAK, process.execPath, CLI, ...words);

export const bytesIn = (path) => parseInt(run('du', '-sb', path));

/** Milliseconds. */
export function time(work) {
  const start = performance.now();
  work();
  return performance.now() - start;
}

export function quantile(values, share) {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(share * values.length))];
}

export const median = (values) => quantile(values, 0.5);
export const medianTime = (count, work) =>
  median(Array.from({ length: count }, (_, i) => time(() => work(i))));
export const below = (bound) => Math.floor(Math.random() * bound);

/** Incompressible bytes, much faster than the system's generator gives them. */
export function noise(length) {
  return createCipheriv('aes-128-ctr', randomBytes(16), randomBytes(16)).update(Buffer.alloc(length));
}

/** A file of 1 GiB of noise, made once. */
export function bigFile() {
  const path = join(LAB, 'big');
  if (!fs.existsSync(path)) for (let i = 0; i < 64; i++) fs.appendFileSync(path, noise(16 * MIB));
  return path;
}

/** A file of 1 GiB of text, made once. Its lines are real source code in random order, so it compresses and has no equal blocks. */
export function bigText() {
  const path = join(LAB, 'text');
  if (fs.existsSync(path)) return path;
  const lines = fs
    .readFileSync(join(PROJECT, 'node_modules/typescript/lib/typescript.js'), 'latin1')
    .split('\n');
  for (let size = 0; size < GIB; size = fs.statSync(path).size) {
    const part = Array.from({ length: 100_000 }, () => lines[below(lines.length)]).join('\n');
    fs.appendFileSync(path, part.slice(0, GIB - size), 'latin1');
  }
  return path;
}

/** Opens, writes and closes. */
export function writeAt(path, data, offset) {
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, data, 0, data.length, offset);
  fs.closeSync(fd);
}

export class Drive {
  constructor(name, driver = 'native') {
    Object.assign(this, { driver, secrets: [], store: join(LAB, `${name}.flexfs`), dir: join(LAB, name) });
  }

  /** Creates the store as an encrypted one. */
  encrypt() {
    fs.writeFileSync(`${this.store}.passphrase`, 'bench');
    this.secrets = ['--passphrase-file', `${this.store}.passphrase`];
    flexfs('init', this.store, '--encrypt', ...this.secrets);
    return this;
  }

  mount(...options) {
    flexfs('mount', this.store, this.dir, '--driver', this.driver, ...this.secrets, ...options);
    return this;
  }

  unmount() {
    flexfs('unmount', this.dir);
    return this;
  }

  remount() {
    return this.unmount().mount();
  }

  get version() {
    return Number(fs.readlinkSync(`${this.dir}/.versions/latest`));
  }

  /** A file of /proc about the daemon. */
  proc(name, pid = flexfs('status', this.dir).pid) {
    return fs.readFileSync(`/proc/${pid}/${name}`, 'utf8');
  }

  get peakMemory() {
    return 1024 * Number(/VmHWM:\s*(\d+)/.exec(this.proc('status'))[1]);
  }

  destroy() {
    this.unmount();
    sh(`rm -f '${this.store}'*`);
  }
}
