// Kills the daemon at random moments under a mixed load, and checks after each kill that nothing was lost.
import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { unwrapSecrets } from '../../dist/encryption/keyring.js';
import { assembleSnapshot } from '../../dist/operations/assemble.js';
import { mountsOfStore } from '../../dist/mounts/mount-table.js';
import { settingsOf } from '../../dist/volume/settings.js';
import { countWaiting } from '../../dist/volume/pipeline/replay.js';
import { buildSpy } from './lossy-disk.js';
import { isFile } from '../../dist/format/inode.js';
import { changedInodes } from '../../dist/volume/changed-inodes.js';
import { openToRead } from '../../dist/volume/opening/open.js';
import { passesAudit } from './audit.js';
import { Dice, digest } from './data.js';
import { CLI, PROJECT, plain } from './drive.js';
import { KillUpkeep } from './kill-upkeep.js';
import { contentOf } from './volume.js';

/** The last of these folders is ignored. */
const WRITERS = ['a', 'b', 'c', 'ignored'];
const WRITERS_BESIDE_FORKS = ['a', 'ignored'];

/** Each folder is written in one branch. In a fork its name starts with the fork's. */
const branchOf = (path) => /^(\w+)-[^/]*\//.exec(`${path}/`)?.[1] ?? 'main';
const isIgnored = (path) => /^[^/]*ignored\//.test(path);

export class KillHarness {
  acknowledged = 0;
  /** How many kills left saves in the intent log, and how many replays of those were killed in turn. */
  backlogs = 0;
  killedReplays = 0;
  /** The hash of each version's tree when it was first seen. A hash covers every byte under it. */
  trees = [];
  /** For each path, the digests that it may have now. */
  #allowed = new Map();

  #secrets;
  #purged;

  /** With the names of `forks`, those are mounted and written too, while merges, prunes and purges go on. */
  constructor(drive, seed, { passphrase, forks = [] } = {}) {
    this.forks = forks;
    this.upkeep = forks.length > 0 ? new KillUpkeep(drive, forks, new Dice(`${seed} upkeep`)) : undefined;
    this.drive = drive;
    this.dice = new Dice(seed);
    this.journal = join(drive.home, 'acknowledged');
    this.unlock = (head) => (this.#secrets ??= unwrapSecrets(head, passphrase));
    if (passphrase) drive.env.FLEXFS_PASSPHRASE = passphrase;
    drive.json('init', drive.store, ...(passphrase ? ['--encrypt'] : []));
    drive.sh(`mkdir seed; echo '/*ignored*' >seed/.flexfsignore; flexfs import seed/. -C $STORE; rm -r seed`);
    this.spy = buildSpy(drive);
  }

  async round() {
    writeFileSync(this.journal, '');
    process.env.XDG_STATE_HOME = this.drive.state;
    await this.#loadAndKill();
    if ((await this.#waiting()) > 0) {
      this.backlogs++;
      if (this.dice.below(3) === 0) this.#killReplay();
    }
    const { volume, anchor, notices } = await assembleSnapshot(this.drive.store, { unlock: this.unlock });
    try {
      // A kill may cut the last frame short, where an older one makes up its length.
      assert.deepEqual(
        notices.filter((notice) => !notice.startsWith('1 save is left out')),
        [],
      );
      assert.ok(anchor, 'the anchor vouches for the store');
      this.#check(volume);
    } finally {
      await volume.store.close();
    }
  }

  /** Reads the live tree through a fresh mount, and every byte of every version from the store. */
  async finish() {
    const { drive } = this;
    drive.mount();
    assert.equal(mountsOfStore(drive.store).length, 1, 'the dead mounts of forks are cleared');
    for (const name of this.forks) drive.json('fork', name, '-C', drive.dir);
    for (const [path, [only]] of this.#allowed) {
      const file = join(this.#mountOf(path), path);
      assert.equal(existsSync(file) ? digest(readFileSync(file)) : 'none', only);
    }
    drive.unmount();
    const { volume } = await openToRead(drive.store, { unlock: this.unlock });
    try {
      for (const version of volume.versions.from(0)) {
        assert.equal(version.tree.hash, this.trees[version.number]);
        this.#filesSavedIn(volume, version);
      }
    } finally {
      await volume.store.close();
    }
  }

  #mountOf(path) {
    return branchOf(path) === 'main' ? this.drive.dir : `${this.drive.dir}@${branchOf(path)}`;
  }

  async #waiting() {
    const { volume } = await openToRead(this.drive.store);
    try {
      return countWaiting(volume);
    } finally {
      await volume.store.close();
    }
  }

  /** Has a command replay the log, and kills it just after one of its writes, syncs or removals. */
  #killReplay() {
    const { drive, dice } = this;
    const spy = {
      LD_PRELOAD: this.spy,
      SPY_ROOT: drive.home,
      SPY_JOURNAL: '/dev/null',
      UV_USE_IO_URING: '0',
    };
    const env = { ...drive.env, ...spy, SPY_KILL_AT: 1 + dice.below(dice.pick([10, 40, 200])) };
    const { signal, status, stderr } = spawnSync(
      ...plain(process.execPath, [CLI, 'log', '-C', drive.store]),
      { env, timeout: 60_000 },
    );
    assert.ok(signal === 'SIGKILL' || status === 0, String(stderr));
    if (signal && existsSync(`${drive.store}-intents`)) this.killedReplays++;
  }

  async #loadAndKill() {
    const { drive, dice } = this;
    const words = [CLI, 'mount', drive.store, drive.dir, '--foreground', '--driver', drive.driver];
    const fault = join(drive.home, 'fault');
    rmSync(fault, { force: true });
    const preload = ['--require', `${PROJECT}/test/helpers/committer-faults.cjs`];
    const daemon = spawn(...plain(process.execPath, [...preload, ...words]), {
      env: { ...drive.env, COMMITTER_FAULT: fault },
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    let said = '';
    daemon.stderr.on('data', (text) => (said += text));
    const exit = once(daemon, 'exit');
    // Some kills come while it starts and recovers from the last one.
    const early = dice.below(10) === 0;
    const folders = this.upkeep
      ? WRITERS_BESIDE_FORKS.flatMap((folder) => [folder, ...this.forks.map((name) => `${name}-${folder}`)])
      : WRITERS;
    const writers = early ? [] : folders.map((folder) => this.#startWriter(folder));
    await Promise.race([exit, early ? sleep(100 + dice.below(300)) : once(daemon.stdout, 'data')]);
    if (!early && daemon.exitCode === null) {
      await this.upkeep?.mountForks();
      for (const { input } of writers) input.write('go');
      await this.upkeep?.start(this.trees.length);
      // A few rounds last until the timer has synced, moved the anchor and checkpointed.
      await sleep(dice.below(25) === 0 ? 2900 + dice.below(500) : 60 + dice.below(600));
      // In others the committer falls behind or dies first.
      if (dice.below(4) === 0) {
        writeFileSync(fault, dice.pick(['stall', 'stall', 'exit', 'exit-after-commit']));
        await sleep(dice.below(300));
      }
    }
    const stopped = this.upkeep?.stop();
    daemon.kill('SIGKILL');
    for (const { input } of writers) input.end();
    assert.deepEqual(await exit, [null, 'SIGKILL'], said);
    for (const writer of writers) assert.deepEqual(await writer.exit, [0, null]);
    assert.ifError(await stopped);
  }

  /** Each writer has a parent of its own. Siblings would count as one program, whose files go into a version together. */
  #startWriter(folder) {
    const load = [`${PROJECT}/test/helpers/kill-load.js`, this.#mountOf(folder), folder, this.journal];
    const words = ['120', process.execPath, ...load, String(this.dice.below(2 ** 40))];
    const writer = spawn(...plain('timeout', words), { stdio: ['pipe', 'ignore', 'inherit'] });
    return { input: writer.stdin, exit: once(writer, 'exit') };
  }

  #filesSavedIn(volume, version) {
    const tree = volume.versions.treeOf(version);
    const changes = changedInodes(volume.nodes, {
      older: volume.versions.parentOf(version)?.tree,
      newer: version.tree,
    });
    return [...changes].flatMap(({ newer }) =>
      newer && isFile(newer) && !['.flexfsignore', 'secret'].includes(newer.places[0].name)
        ? [`${tree.pathAt(newer.places[0])} ${digest(contentOf(volume, newer))}`]
        : [],
    );
  }

  /** Only a prune may remove a version that an earlier round has seen, and only a purge may change one. */
  #checkOldVersions(volume) {
    const { trees, upkeep } = this;
    const { purged } = settingsOf(volume);
    for (const number of upkeep?.doomed ?? []) if (!volume.versions.has(number)) trees[number] = undefined;
    if (purged !== this.#purged)
      for (const { number, tree } of volume.versions.from(0)) if (trees[number]) trees[number] = tree.hash;
    this.#purged = purged;
    for (let i = 0; i < Math.min(trees.length, 200); i++) {
      const number = i < 20 ? trees.length - 1 - i : this.dice.below(trees.length);
      assert.equal(volume.versions.find(number)?.tree.hash, trees[number], 'history is unchanged');
    }
  }

  #check(volume) {
    const intended = new Set([...this.#allowed].map(([path, [only]]) => `${path} ${only}`));
    const acknowledged = [];
    for (const line of readFileSync(this.journal, 'utf8').split('\n').filter(Boolean)) {
      const [word, path, hash] = line.split(' ');
      intended.add(`${path} ${hash}`);
      if (word === 'did' && !isIgnored(path)) acknowledged.push(`${path} ${hash}`);
      this.#allowed.set(path, word === 'did' ? [hash] : [...(this.#allowed.get(path) ?? ['none']), hash]);
    }

    this.#checkOldVersions(volume);
    const saved = new Set();
    for (const version of volume.versions.from(this.trees.length)) {
      assert.equal(version.number, this.trees.push(version.tree.hash) - 1, 'no version is missing');
      const branch = volume.head.branches.find(({ line }) => line === version.line).name;
      for (const file of this.#filesSavedIn(volume, version)) {
        assert.ok(!isIgnored(file), 'no version holds an ignored file');
        if (version.cause === 'merge') continue;
        assert.equal(branchOf(file.split(' ')[0]), branch, `${file} is saved in its own branch`);
        // A merge or a purge saves the files that are still being written.
        const isCut = this.upkeep && version.cause === 'autosave';
        assert.ok(isCut || intended.has(file), `a version holds half a save: ${file}`);
        saved.add(file);
      }
    }
    assert.equal(volume.versions.count, this.trees.filter(Boolean).length);
    for (const file of acknowledged) assert.ok(saved.has(file), `an acknowledged save is lost: ${file}`);
    this.acknowledged += acknowledged.length;

    for (const [path, allowed] of this.#allowed) {
      const inode = volume.snapshot(branchOf(path)).drive.resolve(path);
      const hash = inode ? digest(contentOf(volume, inode)) : 'none';
      const mayBeCut = this.upkeep && inode && allowed.slice(1).some((each) => each !== 'none');
      assert.ok(mayBeCut || allowed.includes(hash), `${path} is not as it was last saved`);
      this.#allowed.set(path, [hash]);
    }
    assert.ok(passesAudit(volume, this.dice.below(2 ** 40), { treeSamples: 100, historySamples: 100 }));
  }
}
