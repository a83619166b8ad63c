// The part of the kill harness that mounts forks, and merges, prunes and purges until the daemon is killed.
import assert from 'node:assert/strict';
import { readdir, rm, writeFile } from 'node:fs/promises';
import { FOREVER } from '../../dist/format/losses.js';
import { mountOn, mountsOfStore } from '../../dist/mounts/mount-table.js';
import { openFork } from '../../dist/operations/client/forks.js';
import { applyInDaemon } from '../../dist/operations/client/protocol.js';

export class KillUpkeep {
  /** How often each operation has finished. */
  done = { merge: 0, prune: 0, purge: 0, gc: 0 };
  /** The versions that a prune was asked to remove since the last start. */
  doomed = new Set();
  #isStopped = false;
  #ended;
  #turn = 0;

  constructor(drive, forks, dice) {
    Object.assign(this, { drive, forks, dice });
  }

  async mountForks() {
    const { drive, forks } = this;
    for (const name of forks) await openFork({ store: drive.store }, name);
    assert.equal(mountsOfStore(drive.store).length, 1 + forks.length, 'no dead mount is left');
  }

  /** Resolves when one operation has finished, and goes on with others. Only the first `known` versions are pruned. */
  async start(known) {
    this.#isStopped = false;
    this.doomed.clear();
    const first = this.#step(known);
    const goOn = async () => {
      for (await first; !this.#isStopped;) await this.#step(known);
    };
    this.#ended = goOn().catch((error) =>
      this.#isStopped && error.code !== 'ERR_ASSERTION' ? undefined : error,
    );
    await Promise.allSettled([first]);
  }

  /** Resolves to the error of an operation that failed before the kill, if one did. */
  stop() {
    this.#isStopped = true;
    return this.#ended;
  }

  #mountOf(branch) {
    return branch === 'main' ? this.drive.dir : `${this.drive.dir}@${branch}`;
  }

  async #apply(branch, operation) {
    const { result } = await applyInDaemon(
      this.drive.store,
      operation,
      mountOn(this.#mountOf(branch)).device,
    );
    this.done[operation.name]++;
    return result;
  }

  async #step(known) {
    const { dice } = this;
    const fork = dice.pick(this.forks);
    const name = ['pull', 'push', 'prune', 'push', 'pull', 'purge', 'gc'][this.#turn++ % 7];
    if (name === 'pull') return this.#merge(fork, 'main');
    if (name === 'push') return this.#merge('main', fork);
    if (name === 'gc') return this.#apply(fork, { name });
    if (name === 'prune') {
      const versions = [...Array(known).keys()].filter(() => dice.below(3) === 0);
      for (const number of versions) this.doomed.add(number);
      return this.#apply('main', { name, versions, branches: [] });
    }
    await writeFile(`${this.#mountOf(fork)}/secret`, 'secret');
    return this.#apply('main', { name, doomed: [{ path: 'secret', versions: [[0, FOREVER]] }] });
  }

  /** A purge drops the ignored files of the merge bases. The next merge then keeps both copies of an ignored folder. */
  async #merge(label, into) {
    const { conflicts } = await this.#apply(into, {
      name: 'merge',
      label,
      under: [''],
      onConflict: 'markers',
    });
    for (const { path } of conflicts) assert.match(path, /ignored|secret/);
    for (const name of await readdir(this.#mountOf(into)))
      if (name.includes('.conflict')) await rm(`${this.#mountOf(into)}/${name}`, { recursive: true });
  }
}
