// Fills the disk of a store or of its replica at random points of every kind of work. The steps that the messages name must
// lead back to a working drive, with every acknowledged save. FLEXFS_FILLS gives the number of rounds.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { Dice } from '../helpers/data.js';
import { NEEDS_ROOT } from '../helpers/drive.js';
import { driveOnDisk, smallDisk } from '../helpers/small-disk.js';

const ROUNDS = Number(process.env.FLEXFS_FILLS ?? 32);
const WORK = ['saves', 'ignored saves', 'purge', 'prune', 'gc', 'repair', 'push', 'push to a full replica'];
const sumOf = (data) => createHash('sha256').update(data).digest('hex');

class Scene {
  /** The sum of each file whose save was acknowledged, and for each tag the files then. */
  files = new Map();
  tags = new Map();
  /** The files that may hold anything, because their last save was refused. */
  doubtful = new Set();
  refusals = 0;

  constructor(t, dice) {
    this.dice = dice;
    this.drive = driveOnDisk(t, 40).mount();
    this.disks = { store: this.drive.env.DISK, replica: smallDisk(this.drive, 'usb', 40) };
    this.replica = `${this.disks.replica}/replica.flexfs`;
    this.drive.sh("echo 'ignored*' >.flexfsignore");
  }

  /** False if the drive had no room. */
  save(name, size) {
    const data = this.dice.bytes(size);
    try {
      fs.writeFileSync(`${this.drive.dir}/${name}`, data);
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
      this.files.delete(name);
      this.doubtful.add(name);
      return false;
    }
    this.doubtful.delete(name);
    this.files.set(name, sumOf(data));
    return true;
  }

  saveSome(prefix, count) {
    const { dice } = this;
    return Array.from({ length: count }).every(() =>
      this.save(prefix + dice.below(8), dice.below(6) ? dice.below(3000) : dice.below(500_000)),
    );
  }

  /** As another program would, takes all of a disk but a random remainder, so that the work runs out at a random point. */
  fill(side) {
    const { bavail, bsize } = fs.statfsSync(this.disks[side]);
    const left = this.dice.pick([0, 0, 20_000, 200_000, 1e6, 3e6, 7e6]) * (this.dice.below(100) / 100);
    try {
      fs.appendFileSync(
        `${this.disks[side]}/filler`,
        Buffer.alloc(Math.max(0, Math.floor(bavail * bsize - left))),
      );
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
    }
  }

  /** Does what a message advises. Where that is to free a stated size, only so much is freed. */
  follow(message) {
    this.refusals++;
    const filler = `${this.disks[/replica\.flexfs says/.test(message) ? 'replica' : 'store']}/filler`;
    const [, size, unit] = /(?:free|needs) ([\d.]+) ([KM])iB/.exec(message) ?? [];
    if (!size && !/free some space/.test(message)) throw new Error(`no way out is named: ${message}`);
    const bytes = size ? Math.ceil(size * (unit === 'M' ? 2 ** 20 : 2 ** 10)) : Infinity;
    fs.truncateSync(filler, Math.max(0, fs.statSync(filler).size - bytes));
  }

  /** Runs a command, and follows its advice until it succeeds. `meanwhile` runs beside the first try. */
  async command(words, meanwhile = () => {}) {
    for (let tries = 0; ; tries++) {
      const child = this.drive.start(...words);
      child.stdout.resume();
      const closed = new Promise((resolve) => child.once('close', resolve));
      if (tries === 0) await meanwhile();
      const status = await closed;
      if (status === 0) return;
      if (status !== 3 || tries === 2) throw new Error(`${words.join(' ')}: exit ${status}: ${child.said}`);
      this.follow(child.said);
    }
  }

  async work(kind) {
    const { dice, drive } = this;
    if (kind.endsWith('saves')) {
      const prefix = kind === 'saves' ? 'f' : 'ignored';
      this.saveSome(prefix, dice.below(30));
      this.fill('store');
      for (let more = 20; more > 0 && this.saveSome(prefix, 20); more--);
      // With the filler still there, a prune, a collection and an unmount either work or say what to free.
      for (const words of [
        ['prune', '--keep-last', 1, '-C', drive.dir],
        ['gc', drive.dir],
        ['unmount', drive.dir],
      ])
        if (dice.below(2)) await this.command(words);
      return;
    }
    const victim = dice.pick([...this.files.keys()].filter((name) => name.startsWith('f')));
    if (kind === 'gc') drive.json('prune', '--keep-last', 3, '-C', drive.dir);
    if (kind === 'repair' || dice.below(2)) drive.unmount();
    if (kind === 'repair')
      drive.sh("sqlite3 $STORE 'DELETE FROM records WHERE id = (SELECT max(id) FROM records)'");
    const words = {
      purge: ['purge', victim, '--yes'],
      prune: ['prune', '--keep-last', 1 + dice.below(50)],
      gc: ['gc'],
      repair: ['repair'],
    }[kind] ?? ['push', this.replica];
    const fill = () => this.fill(kind.endsWith('replica') ? 'replica' : 'store');
    const isLate = dice.below(2);
    if (!isLate) fill();
    // Any delay is right here: it only chooses the point at which the disk fills.
    await this.command(
      [...words, '-C', drive.store],
      () => isLate && sleep(100 + dice.below(400)).then(fill),
    );
    if (kind === 'purge') for (const files of [this.files, ...this.tags.values()]) files.delete(victim);
  }

  /** Checks the drive as it is, and then once more after a remount, with a clean verify on both sides. */
  async check(t, label) {
    const { drive } = this;
    if (!drive.isMounted) await this.command(['mount', drive.store, drive.dir]);
    const sums = (folder, files) =>
      [...files.keys()].map((name) => sumOf(fs.readFileSync(`${drive.dir}/${folder}/${name}`)));
    t.same(sums('.', this.files), [...this.files.values()], label);
    drive.sh('rm -f $DISK/filler ~/usb/filler $STORE.damaged-*');
    t.ok(this.save('f0', 100_000), 'the drive works');
    drive.remount().json('push', this.replica, '-C', drive.dir);
    t.same(sums('.', this.files), [...this.files.values()]);
    for (const [tag, files] of this.tags) t.same(sums(`.versions/${tag}`, files), [...files.values()], tag);
    const { root } = drive.json('verify', drive.dir);
    t.match(drive.json('verify', this.replica), { ok: true, root });
  }

  /** Makes some history, and keeps the store well below the size of its disk. */
  prepare(round) {
    const { drive } = this;
    drive.sh('flexfs prune --keep-last 20; flexfs gc');
    if (!this.saveSome('f', 60) || !this.saveSome('ignored', 5))
      throw new Error('no room on a disk that has some');
    const tag = `tag${round % 2}`;
    drive.json('tag', tag, '--force', '-C', drive.dir);
    this.tags.set(tag, new Map([...this.files].filter(([name]) => name.startsWith('f'))));
  }
}

t.test(
  'a disk that fills at any point loses nothing, and the messages lead out of it',
  NEEDS_ROOT,
  async (t) => {
    const scene = new Scene(t, new Dice(`full disks ${process.env.FLEXFS_SEED ?? ''}`));
    for (let round = 0; round < ROUNDS; round++) {
      const kind = WORK[round % WORK.length];
      scene.prepare(round);
      await scene.work(kind);
      await scene.check(t, `round ${round}: ${kind}`);
    }
    t.ok(scene.refusals >= ROUNDS / 16, `${scene.refusals} commands were refused at first`);
  },
);
