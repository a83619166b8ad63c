// A store, a mount point and a state directory of their own, driven through the real CLI and real shells.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = join(PROJECT, 'dist/bin/flexfs.cjs');
export const DRIVERS = process.arch === 'x64' ? ['native', 'fuse-native'] : ['native'];

/** For tests that only root can set up. In CI they run regardless, and so fail without it. */
export const NEEDS_ROOT = { skip: process.getuid() !== 0 && !process.env.CI && 'needs root' };

// Tests expect the modes that this gives. Debian and Ubuntu give users 002.
process.umask(0o022);

const TIMEOUT = { timeout: 120_000, killSignal: 'SIGKILL' };

/**
 * Shell functions for tests: `is WANTED ACTUAL`, `fails MESSAGE COMMAND…`, `exits STATUS COMMAND…`, `soon CONDITION`
 * and `latest`.
 *
 * Bash drops the status of `$(…)` in an argument, of `<(…)` and of `(…) &`. So every subshell inherits the trap, and
 * one that fails kills the script's shell. As with `set -e`, a command that `if`, `until`, `||` or `&&` tests may fail.
 * `is` starts with the status of its last substitution, and so notices that one's failure even there.
 */
const PRELUDE = `
  die() { echo "$*" >&2; ((BASHPID == $$)) || kill $$; exit 1; }
  is() {
    local status=$? line=\${BASH_LINENO[0]}
    ((status == 0)) || die "line $line: a command ended with status $status"
    [[ $# == 2 && $1 == "$2" ]] || die "line $line: wanted '\${1-}', got '\${*:2}' ($# arguments)"
  }
  fails() {
    local wanted=$1 said; shift
    [[ $wanted ]] || die "any failure would pass, so give a message or use exits: $*"
    if said=$(trap - ERR; "$@" 2>&1); then die "succeeded: $*"; fi
    [[ $said == *"$wanted"* ]] || die "$*: wanted '$wanted', got '$said'"
  }
  exits() { local got=0; "\${@:2}" || got=$?; ((got == $1)) || die "\${*:2}: wanted status $1, got $got"; }
  soon() { local end=$((SECONDS + 60)); until eval "$1"; do ((SECONDS < end)) || die "never: $1"; sleep 0.02; done; }
  latest() { readlink "$MOUNT/.versions/latest"; }
  failed() { [[ $- != *e* ]] || die "failed with status $1: $2"; }
  set -Eeuo pipefail; shopt -s inherit_errexit
  trap 'failed $? "$BASH_COMMAND"' ERR;`;

/** A command that starts with `!`, and whose status no `||` takes up. */
const BARE_NEGATION = /(?:^|;|\b(?:do|then) ) *! (?:(?!\|\|)[^;\n])*(?:;|$)/m;

function bashWords(script, cwd) {
  const [negation] = BARE_NEGATION.exec(script) ?? [];
  if (negation) throw new Error(`set -e ignores a negated command, so use fails or exits: ${negation}`);
  return ['-c', `${PRELUDE} cd "$0"\n${script}`, cwd];
}

/** The same for Python, which reaches the system calls that a shell cannot. */
const PYTHON_PRELUDE = `
import ctypes, errno, fcntl, mmap, os, stat, subprocess, sys, time
libc = ctypes.CDLL(None, use_errno=True)
def call(name, *args):
    if getattr(libc, name)(*args) < 0: raise OSError(ctypes.get_errno(), name)
def fails(code, function, *args):
    try: function(*args)
    except OSError as error: assert error.errno == code, error
    else: assert False, 'it succeeded'
def read(path):
    with open(path, 'rb') as file: return file.read()
def write(path, data):
    with open(path, 'wb') as file: file.write(data)
def latest(): return int(os.readlink(os.environ['MOUNT'] + '/.versions/latest'))
def flexfs(*words): return subprocess.run(['flexfs', *map(str, words)], check=True, stdout=subprocess.PIPE).stdout
`;

/** Preloaded modules and extra certificates slow the start of every Node process. */
export function plain(program, words) {
  return ['env', ['-u', 'NODE_OPTIONS', '-u', 'NODE_EXTRA_CA_CERTS', program, ...words]];
}

/** A script for `background` that writes a line to a file, and closes it only when its input ends. */
export function holding(file) {
  return `python3 -uc 'import sys; file = open("${file}", "a", 1); print("unsaved", file=file); print(); sys.stdin.read()'`;
}

export function scratchDirectory() {
  const directory = fs.realpathSync(
    fs.mkdtempSync(join(process.env.FLEXFS_TEST_ROOT ?? tmpdir(), 'flexfs-')),
  );
  fs.chmodSync(directory, 0o755);
  return directory;
}

export function isRunning(pid) {
  try {
    const dead = /^State:\s+[ZX]/m.test(fs.readFileSync(`/proc/${pid}/status`, 'utf8'));
    return !dead || fs.readdirSync(`/proc/${pid}/task`).length > 1;
  } catch {
    return false;
  }
}

export async function until(what, condition, milliseconds = 90_000) {
  for (const end = Date.now() + milliseconds; !condition(); await sleep(10)) {
    if (Date.now() > end) throw new Error(`timed out waiting until ${what}`);
  }
}

export class Drive {
  #children = [];
  timeout = TIMEOUT.timeout;

  constructor(driver = 'native') {
    this.driver = driver;
    this.home = scratchDirectory();
    this.store = join(this.home, 'store.db');
    this.dir = join(this.home, 'mount');
    this.state = join(this.home, 'state');
    fs.mkdirSync(join(this.home, 'bin'));
    for (const name of ['flexfs', 'git-remote-flexfs']) {
      const script = `#!/bin/sh\nexec '${process.execPath}' '${join(PROJECT, 'dist/bin', name)}.cjs' "$@"\n`;
      fs.writeFileSync(join(this.home, 'bin', name), script, { mode: 0o755 });
    }
    const inherited = Object.entries(process.env).filter(
      ([name]) => !/^(NODE_|TAP|_TAP|GIT_|FLEXFS_(TOKEN|PASS))/.test(name),
    );
    this.env = {
      ...Object.fromEntries(inherited),
      PATH: `${this.home}/bin:${process.env.PATH}`,
      HOME: this.home,
      XDG_STATE_HOME: this.state,
      LC_ALL: 'C.UTF-8',
      TZ: 'UTC',
      MOUNT: this.dir,
      STORE: this.store,
    };
  }

  /** A drive that goes when the test ends. */
  static for(t, driver) {
    const drive = new Drive(driver);
    t.teardown(() => drive.destroy());
    return drive;
  }

  get isMounted() {
    return this.#mounts().includes(this.dir);
  }

  get log() {
    return fs.readFileSync(this.json('status', this.store).log, 'utf8');
  }

  /** Runs the CLI, in the home directory, and returns its status and output. */
  run(...words) {
    return this.#spawn(process.execPath, [CLI, ...words.map(String)], this.home);
  }

  /** Like `run`, but throws unless the command succeeds. */
  must(...words) {
    const result = this.run(...words);
    this.#checked(result);
    return result;
  }

  /** Runs a command that must succeed. */
  json(...words) {
    return JSON.parse(this.#checked(this.run(...words, '--json')));
  }

  mount(...options) {
    this.json('mount', this.store, this.dir, '--driver', this.driver, ...options);
    return this;
  }

  unmount() {
    this.json('unmount', this.dir);
    return this;
  }

  remount(...options) {
    return this.unmount().mount(...options);
  }

  /** Starts the CLI, and returns its process. `ended` resolves to its exit code. */
  start(...words) {
    return this.startProgram(process.execPath, CLI, ...words);
  }

  startProgram(program, ...words) {
    const child = spawn(...plain(program, words.map(String)), {
      cwd: this.home,
      env: this.env,
      detached: true,
    });
    this.#children.push(child);
    child.said = '';
    child.stderr.on('data', (text) => (child.said += text));
    child.lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    child.ended = once(child, 'exit').then(([code]) => code);
    return child;
  }

  /** Runs a script, in the mount if there is one, and returns its output. Any failure throws. */
  sh(script, cwd = this.isMounted ? this.dir : this.home) {
    return this.#checked(this.#spawn('bash', bashWords(script, cwd), '/'));
  }

  python(script) {
    return this.#checked(this.#spawn('python3', ['-c', this.#pythonProgram(script)], '/'));
  }

  /** Starts a shell script in the mount, and resolves to its process when it has printed a line. */
  async background(script, cwd = this.dir) {
    const child = spawn(...plain('bash', bashWords(script, cwd)), {
      env: this.env,
      stdio: ['pipe', 'pipe', 'ignore'],
      detached: true,
    });
    this.#children.push(child);
    child.ended = once(child, 'exit');
    child.lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    if ((await child.lines.next()).done) throw new Error('the script ended before it was ready');
    return child;
  }

  async stop(child) {
    try {
      if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, 'SIGKILL');
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
    await child.ended;
  }

  async signal(name, pid = this.json('status', this.store).pid) {
    process.kill(pid, name);
    await until('the daemon has gone', () => !isRunning(pid));
  }

  async destroy() {
    for (const child of this.#children) await this.stop(child);
    for (const directory of this.#mounts().reverse()) {
      // Without the abort of --force, umount waits for a stuck daemon, and no signal ends it.
      if (this.run('unmount', directory, '--force').status !== 0)
        spawnSync(
          'umount',
          ['--force', '--lazy', '--no-canonicalize', '--internal-only', directory],
          TIMEOUT,
        );
    }
    if (this.#mounts().length > 0) throw new Error(`cannot unmount ${this.#mounts()}`);
    spawnSync('chmod', ['-R', 'u+rwx', this.home]);
    fs.rmSync(this.home, { recursive: true, force: true });
  }

  #mounts() {
    const points = fs
      .readFileSync('/proc/self/mountinfo', 'utf8')
      .split('\n')
      .map((line) => line.split(' ')[4] ?? '');
    const unescape = (point) =>
      point.replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8)));
    return points.filter((point) => point.startsWith(`${this.home}/`)).map(unescape);
  }

  #pythonProgram(script) {
    const [indent] = /(?<=\n) */.exec(script);
    return `${PYTHON_PRELUDE}os.chdir(os.environ['MOUNT'])${script.replaceAll(`\n${indent}`, '\n')}`;
  }

  #spawn(program, words, cwd) {
    return spawnSync(...plain(program, words), {
      cwd,
      env: this.env,
      encoding: 'utf8',
      maxBuffer: 2 ** 28,
      ...TIMEOUT,
      timeout: this.timeout,
    });
  }

  #checked({ status, signal, error, stdout, stderr }) {
    if (status !== 0)
      throw new Error(`exit ${status ?? error?.code ?? signal}: ${stderr}${stdout.slice(-2000)}`);
    return stdout;
  }
}

/** Runs a test on a fresh mount with each driver; the volume must pass an audit afterwards. */
export function mountTest(t, name, body, { drivers = DRIVERS, options = [], skip = false } = {}) {
  for (const driver of drivers) {
    t.test(`${name} [${driver}]`, { skip }, async (t) => {
      const drive = Drive.for(t, driver).mount(...options);
      await body(drive, t);
      t.equal(drive.json('audit', drive.store).ok, true, 'audits clean');
    });
  }
}

export const NATIVE_ONLY = { drivers: ['native'] };
