// Replays the journal of disk-spy.c, and says what a power cut at any point could have left on disk.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from './drive.js';

const SECTOR = 512;

/** Returns the path of the spy's library. */
export function buildSpy(drive) {
  drive.sh(
    `test -e spy.so || cc -O2 -shared -fPIC -o spy.so '${PROJECT}/test/helpers/disk-spy.c' -ldl`,
    drive.home,
  );
  return join(drive.home, 'spy.so');
}

/** The environment in which a program runs under the spy. */
export function spyEnvironment(drive) {
  const journal = join(drive.home, 'journal');
  return { LD_PRELOAD: buildSpy(drive), SPY_ROOT: drive.home, SPY_JOURNAL: journal, UV_USE_IO_URING: '0' };
}

/** Mounts with the spy in the daemon, and returns the path of its journal. `more` goes into the daemon's environment. */
export function mountWithSpy(drive, more) {
  const [{ env }, spy] = [drive, spyEnvironment(drive)];
  drive.env = { ...env, ...more, ...spy };
  drive.mount().env = { ...env, JOURNAL: spy.SPY_JOURNAL };
  return spy.SPY_JOURNAL;
}

export function readJournal(path) {
  const journal = readFileSync(path);
  const records = [];
  for (let at = 0; at < journal.length;) {
    const end = journal.indexOf('\n', at) + 1;
    const [, kind, number, size, file] = /^(\w+) (\d+) (\d+) (.*)\n$/.exec(journal.toString('utf8', at, end));
    at = end + Number(size);
    records.push({ kind, number: Number(number), file, data: journal.subarray(end, at) });
  }
  return records;
}

function applied(content, changes) {
  const room = changes.reduce(
    (most, { number, data }) => Math.max(most, number + data.length),
    content.length,
  );
  const result = Buffer.concat([content, Buffer.alloc(room - content.length)]);
  let size = content.length;
  for (const { kind, number, data } of changes) {
    if (kind === 'write') result.set(data, number);
    else result.fill(0, number);
    size = kind === 'write' ? Math.max(size, number + data.length) : number;
  }
  return result.subarray(0, size);
}

export class LossyDisk {
  #files = new Map();

  /** `paths` are the files that were on disk, whole, before the journal began. */
  constructor(paths) {
    for (const path of paths)
      if (existsSync(path))
        this.#file(path).durable.push({ kind: 'write', number: 0, data: readFileSync(path) });
  }

  replay(record) {
    const { kind, number, file: path, data } = record;
    if (kind === 'ack' || path.endsWith('-shm')) return;
    const file = this.#file(path);
    if (kind === 'write' || kind === 'truncate') file.unsynced.push(record);
    if (kind === 'sync') file.syncs.set(number, file.durable.length + file.unsynced.length);
    if (kind === 'synced')
      file.durable = file.durable.concat(
        file.unsynced.splice(0, file.syncs.get(number) - file.durable.length),
      );
    // A name that changes at once is the worst case: the anchor moves, or the WAL goes, as early as it can.
    if (kind === 'rename') this.#files.set(data.toString(), file);
    if (kind === 'rename' || kind === 'unlink') this.#files.delete(path);
  }

  /** Each file after a cut now. Every write that was not synced is kept, dropped, or torn at its sectors. */
  cut(dice) {
    const lossInPercent = dice.pick([1, 20, 100]);
    const survivors = (change) => {
      if (dice.below(100) >= lossInPercent) return [change];
      if (change.kind !== 'write' || lossInPercent === 100) return [];
      const sectors = [];
      for (let at = 0; at < change.data.length;) {
        const end = at + SECTOR - ((change.number + at) % SECTOR);
        if (dice.below(2))
          sectors.push({ ...change, number: change.number + at, data: change.data.subarray(at, end) });
        at = end;
      }
      return sectors;
    };
    return [...this.#files].map(([path, { durable, unsynced }]) => [
      path,
      applied(Buffer.alloc(0), durable.concat(unsynced.flatMap(survivors))),
    ]);
  }

  #file(path) {
    if (!this.#files.has(path)) this.#files.set(path, { durable: [], unsynced: [], syncs: new Map() });
    return this.#files.get(path);
  }
}
