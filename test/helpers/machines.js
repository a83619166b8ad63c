// Three machines in this process, which save, fail and sync at random, and a model of what none of them may lose.
import assert from 'node:assert/strict';
import crypto from 'node:crypto';
import { constants, cpSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { toHex } from '../../dist/encoding/bytes.js';
import { unwrapSecrets } from '../../dist/encryption/keyring.js';
import { isDirectory, isFile } from '../../dist/format/inode.js';
import { FOREVER } from '../../dist/format/losses.js';
import { isInHistoryOf, leadsTo } from '../../dist/format/version.js';
import { logEntries } from '../../dist/history/log.js';
import { timeline } from '../../dist/history/timeline.js';
import { contextOf } from '../../dist/operations/context.js';
import { apply } from '../../dist/operations/operations.js';
import { BusyError } from '../../dist/operations/sync/open-files.js';
import { clone } from '../../dist/remote/clone.js';
import { connect } from '../../dist/remote/connect.js';
import { isShared } from '../../dist/remote/link.js';
import { ConflictError } from '../../dist/remote/remote.js';
import { openView } from '../../dist/remote/view.js';
import { verifyVolume } from '../../dist/upkeep/checks/verify.js';
import { pinsOf } from '../../dist/upkeep/retention/plan.js';
import { DamageError, UnableError, UnreachableError } from '../../dist/util/errors.js';
import { Job } from '../../dist/util/job.js';
import { stateFile } from '../../dist/util/state-directory.js';
import { tagsOf } from '../../dist/volume/labels.js';
import { passesAudit } from './audit.js';
import { bytesFrom, Dice } from './data.js';
import { scratchDirectory } from './drive.js';
import { CALLER, contentOf, Workbench } from './volume.js';

const RULES = '*.ignored\n(?local) *.local\n';
const NAMES = ['a', 'b', 'c.txt', 'd.txt', 'e.ignored', 'f.ignored', 'g.local'];
const FOLDERS = ['x', 'y', 'z'];

class Killed extends Error {}

/** A save's content starts with its id. The NUL keeps a merge from joining lines. */
const idOf = (volume, inode) => Number(contentOf(volume, inode).toString('latin1').split('\0')[0]);

function filesIn(volume, tree) {
  const all = [...tree.walk(tree.inode(1), '')];
  return all
    .filter(({ path, inode }) => isFile(inode) && path !== '.flexfsignore')
    .map(({ path, inode }) => ({ path, id: idOf(volume, inode) }));
}

class Machine {
  /** The files that programs have open for writing, by handle. */
  held = new Map();
  isBusy = false;

  constructor(name, bench) {
    Object.assign(this, { name, bench });
  }

  /** Each machine has its own anchors and notes. */
  use() {
    process.env.XDG_STATE_HOME = this.bench.home;
    return this.bench;
  }

  get entries() {
    const { fs, volume } = this.use();
    fs.commitChanges();
    return [...volume.drive.walk(volume.drive.inode(1), '')].filter(({ path }) => path !== '');
  }

  get files() {
    const { fs, volume } = this.use();
    fs.commitChanges();
    return filesIn(volume, volume.drive);
  }

  get folders() {
    return this.entries.flatMap(({ path, inode }) => (isDirectory(inode) ? path : []));
  }
}

export class Machines {
  machines = [];
  trace = [];
  /** Each acknowledged save by its id. */
  saves = [];
  tags = new Map();

  /** `remotes` has the access to the one that orders the machines, and then those to two replicas. */
  constructor(seed, remotes, counts) {
    Object.assign(this, { seed, dice: new Dice(seed), remotes, counts });
  }

  /** With `hasCopy`, B begins as a copy of A's file, and so has no note of the remote and takes the same inode numbers. */
  async start({ passphrase, hasCache, hasCopy }) {
    const first = await Workbench.create(2048, { passphrase });
    const secrets = passphrase && (await unwrapSecrets(first.volume.head, passphrase));
    const [access] = this.remotes;
    first.options = { unlock: () => secrets };
    this.machines.push(new Machine('A', first));
    first.save('.flexfsignore', Buffer.from(RULES));
    await first.apply({ name: 'push', access, repair: false });
    const anchor = stateFile(access.url, 'anchor');
    for (const name of ['B', 'C']) {
      const partial = hasCache && name === 'C';
      const bench = Object.assign(new Workbench(), { home: scratchDirectory() });
      bench.path = join(bench.home, 'store.db');
      bench.options = { ...first.options, ...(partial && { access, cacheBytes: 2 ** 30 }) };
      const machine = Object.assign(new Machine(name, bench), { isCache: partial });
      machine.use();
      // The anchor has the owner's key.
      cpSync(anchor, stateFile(access.url, 'anchor'));
      if (hasCopy && name === 'B') {
        await this.machines[0].use().assembly.close();
        cpSync(first.path, bench.path);
        await first.open();
        machine.use();
      } else {
        await this.#viewing(access, (view) => clone(view, bench.path, { partial }));
      }
      await bench.open();
      this.machines.push(machine);
    }
  }

  async destroy() {
    for (const machine of this.machines) {
      await machine.use().assembly?.upstream?.cache?.stop();
      machine.bench.assembly?.upstream?.remote.close();
      await machine.bench.destroy();
    }
  }

  async #viewing(access, work) {
    const remote = await connect(access);
    const view = await openView(remote, this.machines[0].bench.options);
    try {
      return await work(view);
    } finally {
      await view.volume.close();
      remote.close();
    }
  }

  #did(machine, kind, ...words) {
    this.counts[kind] = (this.counts[kind] ?? 0) + 1;
    this.trace.push([machine.name, kind, ...words].join(' '));
  }

  #freshPath(machine, names = NAMES) {
    const folder = this.dice.pick(['', '', ...machine.folders]);
    return `${folder && `${folder}/`}${this.dice.pick(names)}`;
  }

  /** The user has seen these saves, and has chosen to overwrite or delete them. */
  #giveUp(files) {
    for (const { id } of files) this.saves[id].isGivenUp = true;
  }

  #newSave(machine, path) {
    const id = this.saves.length;
    const kind = /\.(ignored|local)\b/.exec(path)?.[1] ?? 'versioned';
    this.saves.push({ id, machine, kind, isSecret: path.startsWith('secret') });
    return Buffer.concat([Buffer.from(`${id}\0`), bytesFrom(id, this.dice.pick([10, 10, 3000, 9000]))]);
  }

  #isHeld({ bench, held }, path) {
    return [...held.values()].includes(bench.node(path));
  }

  save(machine, path = this.#freshPath(machine)) {
    if (this.#isHeld(machine, path) || machine.folders.includes(path)) return;
    this.#giveUp(machine.files.filter((file) => file.path === path));
    this.#did(machine, 'save', path, this.saves.length);
    machine.bench.save(path, this.#newSave(machine, path));
  }

  /** As an editor saves: a new file takes the old one's name. */
  replace(machine) {
    const { bench } = machine;
    const file = this.#anyFile(machine);
    if (!file || this.saves[file.id].kind !== 'versioned') return;
    if (bench.node(`${file.path}.new`) !== undefined) return;
    this.#giveUp([file]);
    this.#did(machine, 'replace', file.path, this.saves.length);
    bench.save(`${file.path}.new`, this.#newSave(machine, file.path));
    bench.fs.rename(bench.place(`${file.path}.new`), bench.place(file.path), { flags: 0, caller: CALLER });
  }

  #anyFile(machine) {
    const files = machine.files.filter(
      ({ path, id }) => !this.saves[id].isSecret && !this.#isHeld(machine, path),
    );
    return files.length > 0 ? this.dice.pick(files) : undefined;
  }

  remove(machine) {
    const file = this.#anyFile(machine);
    if (!file) return;
    this.#giveUp([file]);
    this.#did(machine, 'remove', file.path, file.id);
    machine.bench.fs.remove(machine.bench.place(file.path), false);
  }

  rename(machine) {
    const { bench } = machine;
    const file = this.#anyFile(machine);
    if (!file) return;
    const kindOf = (name) => /\.(ignored|local)\b/.exec(name)?.[1];
    const to = this.#freshPath(
      machine,
      NAMES.filter((name) => kindOf(name) === kindOf(file.path)),
    );
    if (bench.node(to) !== undefined) return;
    this.#did(machine, 'rename', file.path, to, file.id);
    bench.fs.rename(bench.place(file.path), bench.place(to), { flags: 0, caller: CALLER });
  }

  mkdir(machine) {
    const path = this.#freshPath(machine, FOLDERS);
    if (machine.bench.node(path) !== undefined || path.split('/').length > 2) return;
    this.#did(machine, 'mkdir', path);
    machine.bench.mkdir(path);
  }

  moveFolder(machine) {
    const { bench, folders } = machine;
    if (folders.length === 0) return;
    const [from, to] = [this.dice.pick(folders), this.#freshPath(machine, FOLDERS)];
    if (bench.node(to) !== undefined || to.startsWith(`${from}/`)) return;
    this.#did(machine, 'moveFolder', from, to);
    bench.fs.rename(bench.place(from), bench.place(to), { flags: 0, caller: CALLER });
  }

  removeFolder(machine) {
    const { bench, folders } = machine;
    if (folders.length === 0) return;
    const top = this.dice.pick(folders);
    const isUnder = ({ path }) => path === top || path.startsWith(`${top}/`);
    const entries = machine.entries.filter(isUnder).sort((a, b) => b.path.length - a.path.length);
    if (entries.some(({ path }) => this.#isHeld(machine, path))) return;
    this.#giveUp(machine.files.filter(isUnder));
    this.#did(machine, 'removeFolder', top);
    for (const { path, inode } of entries) bench.fs.remove(bench.place(path), isDirectory(inode));
  }

  hold(machine) {
    const file = this.#anyFile(machine);
    if (!file) return;
    this.#did(machine, 'hold', file.path, file.id);
    const handle = machine.bench.openFile(file.path, constants.O_RDWR);
    machine.held.set(handle, machine.bench.node(file.path));
    (machine.heldIds ??= new Map()).set(handle, file.id);
  }

  /** A file that is open for writing has what its program last saw there, whatever the other machines have done. */
  #checkHeld({ bench: { fs }, held, heldIds }) {
    for (const [handle, node] of held) {
      const [id] = Buffer.concat(fs.files.read({ handle, offset: 0 }, 20))
        .toString('latin1')
        .split('\0');
      assert.equal(Number(id), heldIds.get(handle), 'an open file is never replaced');
      assert.ok(fs.tree.get(node).places.length > 0, 'an open file is never deleted');
    }
  }

  /** Writes to an open file, and with `syncs` has that acknowledged. Otherwise it is when the file is closed. */
  writeHeld(machine, syncs = this.dice.below(2) === 0) {
    const { fs } = machine.use();
    if (machine.held.size === 0) return;
    const [handle, node] = this.dice.pick([...machine.held]);
    const path = fs.tree.pathOf(fs.tree.get(node));
    const old = this.saves[machine.heldIds.get(handle)];
    if (old.unsavedOver) return this.#sync(machine, handle);
    this.#did(machine, 'writeHeld', path, this.saves.length, syncs);
    machine.heldIds.set(handle, this.saves.length);
    fs.files.truncate(handle, 0, 0);
    fs.files.write({ handle, offset: 0, data: this.#newSave(machine, path), pid: 0 });
    this.saves.at(-1).unsavedOver = old;
    if (syncs) this.#sync(machine, handle);
  }

  #sync(machine, handle) {
    const save = this.saves[machine.heldIds.get(handle)];
    machine.use().fs.files.sync(handle);
    if (save.unsavedOver) this.#giveUp([save.unsavedOver]);
    save.unsavedOver = undefined;
  }

  close(machine) {
    const [handle] = machine.held.keys();
    if (handle === undefined) return;
    this.#did(machine, 'close', machine.heldIds.get(handle));
    this.#sync(machine, handle);
    machine.bench.fs.files.release(handle);
    machine.held.delete(handle);
  }

  async tag(machine) {
    const { volume, fs } = machine.use();
    fs.commitChanges();
    // If a cache's versions have to be made anew, they get the other machines' changes too.
    if (volume.head.waits || machine.isCache) return;
    const label = `tag${this.tags.size}`;
    this.#did(machine, 'tag', label, volume.tip.number);
    await machine.bench.apply({ name: 'tag', label, version: volume.tip.number, force: false });
    this.tags.set(label, this.#contentsOf(volume, volume.tip));
  }

  #contentsOf(volume, version) {
    return filesIn(volume, volume.versions.treeOf(version)).filter(({ id }) => !this.saves[id].isSecret);
  }

  /** Undoes the newest save of any machine, if nothing is in the way. The log must list it, on whichever line it is. */
  async undo(machine) {
    const { volume } = machine.use();
    const before = machine.files;
    if (machine.isCache || machine.held.size > 0 || volume.head.waits) return;
    const listed = [...logEntries(volume, { path: '', limit: Infinity })].map(
      ({ version }) => version.number,
    );
    const items = [...timeline(volume, { path: '', tip: volume.tip })];
    for (const number of listed)
      assert.equal(
        items.filter(({ spans, last }) =>
          spans.some(
            (span) =>
              span.first.number <= number &&
              number <= span.last.number &&
              leadsTo(volume.versions.get(number), last),
          ),
        ).length,
        1,
        `the log has ${number} once`,
      );
    const version = volume.versions.get(this.dice.pick(listed.slice(0, 6)));
    if (
      version.cause !== 'save' ||
      version.parent === undefined ||
      version.isReparented ||
      version.number < 2
    )
      return;
    const ranges = [[version.number, version.number]];
    const { conflicts } = await machine.bench
      .apply({ name: 'undo', ranges, under: [''], force: false, skipsSwapFiles: false })
      .catch((error) => {
        if (!(error instanceof UnableError)) throw error;
        return { conflicts: [error] };
      });
    const after = machine.files;
    if (conflicts.length === 0)
      this.#did(machine, version.sideOf === undefined ? 'undo' : 'undoOnSide', version.number);
    this.#giveUp(before.filter(({ id }) => !after.some((file) => file.id === id)));
  }

  /** A command on a cache pulls first, since the remote may have collected old versions. */
  async #isUpToDate(machine) {
    await this.sync(machine, 'none');
    return isShared(machine.bench.path, this.remotes[0].url, machine.bench.volume.head);
  }

  async prune(machine) {
    const { volume, fs } = machine.use();
    fs.commitChanges();
    if (machine.isCache && !(await this.#isUpToDate(machine))) return;
    const pins = pinsOf(volume, []);
    const doomed = [...volume.versions.from(0)].filter(
      ({ number }) => !pins.has(number) && this.dice.below(4) === 0,
    );
    for (const version of doomed)
      for (const { id } of filesIn(volume, volume.versions.treeOf(version)))
        this.saves[id].mayBePruned = true;
    const versions = doomed.map(({ number }) => number);
    this.#did(machine, 'prune', versions);
    await machine.bench.apply({ name: 'prune', versions, branches: [] });
    if (!machine.isCache) await machine.bench.apply({ name: 'gc' });
  }

  secret(machine) {
    this.save(machine, `secret${this.saves.length}`);
  }

  async purge(machine) {
    const secrets = machine.files.filter(({ id }) => this.saves[id].isSecret);
    if (secrets.length === 0 || machine.isCache) return;
    const { path, id } = this.dice.pick(secrets);
    this.#did(machine, 'purge', path);
    this.saves[id].isPurged = true;
    await machine.bench.apply({ name: 'purge', doomed: [{ path, versions: [[0, FOREVER]] }] });
  }

  /** A cache that has nothing to push lets go of all that it may. */
  async evict(machine) {
    const bench = machine.use();
    if (
      !machine.isCache ||
      machine.held.size > 0 ||
      !isShared(bench.path, this.remotes[0].url, bench.volume.head)
    )
      return;
    this.#did(machine, 'evict');
    await bench.assembly.upstream.cache.empty(new Job());
    await this.kill(machine);
  }

  /** What is saved stays. What is only written may. */
  async kill(machine) {
    const bench = machine.use();
    this.#did(machine, 'kill');
    for (const handle of machine.held.keys()) {
      const save = this.saves[machine.heldIds.get(handle)];
      if (save.unsavedOver)
        Object.assign(
          save,
          { isGivenUp: true, mayBePruned: true },
          { unsavedOver: void this.#giveUp([save.unsavedOver]) },
        );
    }
    machine.held.clear();
    await bench.assembly.upstream?.cache?.stop();
    bench.assembly.upstream?.remote.close();
    await bench.kill();
  }

  /** Runs a transfer, and calls `meanwhile` at each of its pauses and before and after each of its requests. */
  async #transfer(machine, operation, meanwhile = () => {}) {
    const bench = machine.use();
    const { access } = operation;
    const real = bench.assembly.upstream?.remote ?? (await connect(access));
    let last = Promise.resolve();
    const pause = (isRequest) => (last = last.then(() => meanwhile(isRequest)).finally(() => machine.use()));
    const wrapped = (object, names) =>
      Object.create(
        object,
        Object.fromEntries(
          names.map((name) => [name, { value: (...words) => around(name, () => object[name](...words)) }]),
        ),
      );
    const around = async (name, call) => {
      await pause(true);
      const result = await call();
      await pause(true);
      return name === 'upload' ? wrapped(result, ['write', 'publish']) : result;
    };
    const job = Object.create(new Job(), {
      shouldYield: { value: true },
      yield: { value: () => pause(false) },
    });
    const upstream = {
      ...bench.assembly.upstream,
      access,
      remote: wrapped(real, ['state', 'read', 'upload']),
    };
    machine.isBusy = true;
    try {
      return await apply({ ...contextOf(bench.assembly), job, upstream }, operation);
    } finally {
      await last.catch(() => {});
      machine.isBusy = false;
      if (!machine.isCache) real.close();
    }
  }

  /** Merges and pushes as a mount does. Meanwhile programs save, another machine pushes, the network fails or the machine is killed. */
  async sync(machine, mishap = this.dice.pick(['none', 'none', 'saves', 'saves', 'race', 'outage', 'kill'])) {
    let left = this.dice.below(mishap === 'outage' ? 16 : 40);
    let edits = 3;
    const before = this.#canRead(machine) ? machine.files : [];
    this.#did(machine, 'sync', mishap, left);
    const meanwhile = async (isRequest) => {
      if (mishap === 'none' || (mishap === 'outage' && !isRequest) || left-- > 0) return;
      if (mishap === 'outage') throw new UnreachableError('the network is down');
      if (mishap === 'kill') {
        // Nothing may be written from here on, as it would be by a `finally`.
        machine.bench.fs.commitChanges();
        await machine.bench.volume.store.close();
        throw new Killed();
      }
      left = mishap === 'saves' && --edits > 0 ? this.dice.below(12) : Infinity;
      if (mishap === 'saves')
        return (
          this.#canRead(machine) &&
          this[this.dice.pick(['save', 'save', 'rename', 'remove', 'hold', 'writeHeld', 'close'])](machine)
        );
      const other = this.machines.find((each) => !each.isBusy);
      if (this.#canRead(other)) this.save(other);
      await this.sync(other, 'none');
    };
    try {
      const { merged } = await this.#transfer(
        machine,
        { name: 'pull', access: this.remotes[0], merges: true, pushes: true },
        meanwhile,
      );
      if (merged) this.#did(machine, merged.conflicts.length > 0 ? 'conflict' : 'merged');
      if (machine.bench.volume.head.waits) this.#did(machine, 'waits');
    } catch (error) {
      const isExpected =
        [ConflictError, BusyError].some((kind) => error instanceof kind) ||
        (mishap === 'outage' && error instanceof UnreachableError);
      if (!isExpected && machine.bench.volume.store.isOpen) throw error;
      this.#did(machine, error.constructor.name);
    }
    if (!machine.bench.volume.store.isOpen) await this.kill(machine);
    if (mishap !== 'none' && !this.#canRead(machine)) return;
    this.#checkHeld(machine);
    const after = machine.files;
    for (const { id, path } of before) {
      const { isGivenUp, isPurged, unsavedOver } = this.saves[id];
      const isOverwritten = this.saves.some((save) => save.unsavedOver?.id === id);
      assert.ok(
        isGivenUp || isPurged || unsavedOver || isOverwritten || after.some((file) => file.id === id),
        `${id} at ${path} is still in the drive`,
      );
    }
  }

  /** The first replica is A's own disk. All the machines push to the second, which refuses one that lacks what it has. */
  async pushReplica(machine, index = machine.name === 'A' ? 1 + this.dice.below(2) : 2) {
    if (machine.isCache) return;
    this.#did(machine, 'pushReplica', index);
    await this.#transfer(machine, { name: 'push', access: this.remotes[index], repair: false }).catch(
      (error) => {
        if (index === 1 || !(error instanceof ConflictError)) throw error;
      },
    );
  }

  async step() {
    const weights = {
      ...{
        save: 10,
        replace: 3,
        remove: 2,
        rename: 3,
        mkdir: 2,
        moveFolder: 1,
        removeFolder: 1,
        hold: 2,
        writeHeld: 3,
        close: 2,
      },
      ...{ tag: 1, prune: 1, secret: 1, purge: 1, sync: 12, pushReplica: 3, evict: 2, undo: 1 },
    };
    const kind = this.dice.pick(
      Object.entries(weights).flatMap(([name, weight]) => Array(weight).fill(name)),
    );
    const machine = this.dice.pick(this.machines);
    if (this.#canRead(machine)) await this[kind](machine);
    else await this.sync(machine, 'none');
  }

  /** A cache may lack rows that the remote has collected since. A mount then pulls, and tries again. */
  #canRead(machine) {
    try {
      return machine.files && true;
    } catch (error) {
      if (machine.isCache && error instanceof DamageError) return false;
      throw error;
    }
  }

  async #settle() {
    const isInStep = (machine) =>
      isShared(machine.use().path, this.remotes[0].url, machine.bench.volume.head);
    const roots = () => new Set(this.machines.map(({ bench }) => bench.volume.summary.root));
    for (let round = 0; round < 2 || roots().size > 1 || !this.machines.every(isInStep); round++) {
      assert.ok(round < 4, 'the machines come to rest');
      for (const machine of this.machines) await this.sync(machine, 'none');
    }
  }

  async heal() {
    for (const machine of this.machines) while (machine.held.size > 0) this.close(machine);
    await this.#settle();
    // Only B can tell that the merges have what it has pushed under A's id.
    await this.pushReplica(this.machines[1]);
    // The common replica may have a head with only local changes, which the others learn of with that machine's next save.
    for (const machine of this.machines) this.save(machine, `last${machine.name}`);
    await this.#settle();
    for (const index of [1, 2])
      await this.#transfer(this.machines[0], { name: 'push', access: this.remotes[index], repair: false });
  }

  async check() {
    const [first] = this.machines;
    const { volume } = first.bench;
    const isLocal = ({ id }) => this.saves[id].kind === 'local';
    const shared = (machine) =>
      machine.files.filter((file) => !isLocal(file)).sort((a, b) => (a.path < b.path ? -1 : 1));
    for (const machine of this.machines) {
      assert.deepEqual(shared(machine), shared(first), `${machine.name} has the same files`);
      for (const { id } of machine.files.filter(isLocal))
        assert.equal(this.saves[id].machine, machine, `${id} has stayed on its machine`);
      if (machine.isCache) continue;
      assert.deepEqual((await verifyVolume(machine.bench.volume)).findings, []);
      assert.ok(passesAudit(machine.bench.volume, this.seed, { treeSamples: 40, historySamples: 40 }));
    }
    const versions = [...volume.versions.from(0)];
    const held = (chosen) =>
      new Set(
        chosen.flatMap((version) => filesIn(volume, volume.versions.treeOf(version)).map(({ id }) => id)),
      );
    const [inHistory, anywhere] = [
      held(versions.filter((version) => isInHistoryOf(version, volume.tip))),
      held(versions),
    ];
    for (const { id, machine, kind, isGivenUp, mayBePruned, isPurged } of this.saves) {
      const isThere = machine.files.some((file) => file.id === id);
      if (isPurged) assert.ok(!anywhere.has(id) && !isThere, `${id} stays purged`);
      else if (!isGivenUp) assert.ok(isThere, `${id} is in the drive`);
      if (kind !== 'versioned') assert.ok(!anywhere.has(id), `${id} is in no version`);
      else if (!isPurged && !mayBePruned) assert.ok(inHistory.has(id), `${id} is in a version`);
    }
    const tags = new Map(
      tagsOf(volume).map(({ name, version }) => [
        name,
        this.#contentsOf(volume, volume.versions.get(version)),
      ]),
    );
    for (const [label, contents] of this.tags)
      assert.deepEqual(tags.get(label), contents, `${label} is on its version`);
    first.use();
    for (const access of this.remotes) await this.#checkRemote(access, volume);
  }

  /** A clone checks every row that it fetches. */
  async #checkRemote(access, { head }) {
    const bench = Object.assign(new Workbench(), {
      home: scratchDirectory(),
      options: this.machines[0].bench.options,
    });
    bench.path = join(bench.home, 'store.db');
    process.env.XDG_STATE_HOME = bench.home;
    await this.#viewing(access, (view) => clone(view, bench.path));
    await bench.open({ ...bench.options, adopt: false });
    try {
      assert.equal(bench.volume.summary.root, toHex(head.layer2.hash), `${access.url} has the same root`);
      assert.deepEqual((await verifyVolume(bench.volume)).findings, []);
      assert.deepEqual(
        filesIn(bench.volume, bench.volume.drive).filter(({ id }) => this.saves[id].kind === 'local'),
        [],
      );
    } finally {
      await bench.destroy();
    }
  }
}

const STEPS = 90;

/** `remotesFor` gives the three remotes of a seed. Resolves to how often each thing has happened. */
export async function simulate(seeds, remotesFor) {
  const counts = {};
  for (const seed of seeds) {
    // Writers' ids and salts come from the seed too, so that a failure can be run again.
    const chance = new Dice(`chance ${seed}`);
    Object.assign(crypto, {
      randomInt: (low, high) => (high === undefined ? chance.below(low) : low + chance.below(high - low)),
      randomBytes: (length) => chance.bytes(length),
    });
    syncBuiltinESMExports();
    const world = new Machines(seed, remotesFor(seed), counts);
    try {
      await world.start({
        passphrase: seed % 8 === 1 ? 'passphrase' : undefined,
        hasCache: seed % 3 === 2,
        hasCopy: seed % 5 === 3,
      });
      for (let step = 0; step < STEPS; step++) await world.step();
      await world.heal();
      await world.check();
    } catch (error) {
      error.message += `\nseed ${seed}: ${world.trace.join('; ')}`;
      throw error;
    } finally {
      await world.destroy();
    }
  }
  return counts;
}

/** For a long run: FLEXFS_SEED=0 FLEXFS_RUNS=1000 */
export function seedsFor(runs) {
  const first = Number(process.env.FLEXFS_SEED ?? 0);
  return Array.from({ length: Number(process.env.FLEXFS_RUNS ?? runs) }, (_, index) => first + index);
}
