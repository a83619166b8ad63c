/** `@samba`: a thinned list of versions, under the names that Samba's `shadow_copy2` offers as Previous Versions. */
import type { Binary } from '../../encoding/bytes.js';
import { FileType, isDirectory } from '../../format/inode.js';
import type { Version } from '../../format/version.js';
import { versionAt } from '../../history/select.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { unlessDamaged } from '../../util/errors.js';
import { FIRST_POSITION, type Found, type GeneratedFolder, type Listed, type Subject } from './generated.js';

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];

/** The limit on entries. Windows opens the file in every one of them, and one SMB reply holds only about 1,300. */
const MAX_ENTRIES = 500;

/** This many of the newest entries may be a second apart, however old they are. */
const DENSE_ENTRIES = 20;

/** Older versions are listed more sparsely: those younger than `age` get one entry for each period of `length`. */
const PERIODS = [
  { age: HOUR, length: MINUTE },
  { age: DAY, length: 15 * MINUTE },
  { age: 7 * DAY, length: 4 * HOUR },
  { age: 90 * DAY, length: DAY },
  { age: 730 * DAY, length: 7 * DAY },
  { age: Infinity, length: 30 * DAY },
];

/** An entry's position is this minus its time in seconds, so that newer entries come first and do not move the older ones. */
const LAST_SECOND = 2 ** 40;

/** The time in UTC, as `@GMT-2026.12.24-10.15.03`. */
function nameAt(time: number): Binary {
  return `@GMT-${new Date(time).toISOString().slice(0, 19).replace(/[-:]/g, '.').replace('T', '-')}`;
}

export class SambaFolder implements GeneratedFolder {
  /** The version that was the tip at each time, for times before the present tip. */
  private readonly tips = new BoundedCache<number, { time: number; hasSubject: boolean } | null>(
    8 * MAX_ENTRIES,
  );

  constructor(private readonly subject: Subject) {}

  scan(after?: number): boolean {
    const walk = this.walk();
    for (let step = walk.next(); after !== undefined && !step.done; step = walk.next())
      if (step.value.isNew) return true;
    return false;
  }

  *entries(after: number): Generator<Listed> {
    for (const { time, hasSubject } of this.walk()) {
      const position = FIRST_POSITION + LAST_SECOND - Math.floor(time / SECOND);
      if (hasSubject && position > after) yield { name: nameAt(time), type: FileType.directory, position };
    }
  }

  /** Accepts any second in which a version was made, even an unlisted one, because a client may still hold an earlier listing. */
  lookup(name: Binary): Found | undefined {
    const time = Date.parse(
      name.replace(/^@GMT-(\d+)\.(\d+)\.(\d+)-(\d+)\.(\d+)\.(\d+)$/, '$1-$2-$3T$4:$5:$6Z'),
    );
    const version =
      time >= 0 && nameAt(time) === name ? versionAt(this.subject.volume, time + SECOND - 1) : undefined;
    return version && version.time >= time ? { kind: 'tree', version } : undefined;
  }

  /** Yields the listed versions, newest first. `isNew` is true for one that was not cached and had to be searched for. */
  private *walk(): Generator<{ time: number; hasSubject: boolean; isNew: boolean }> {
    const { volume } = this.subject;
    const now = Date.now();
    let [found, isNew] = [this.describe(volume.tip), false];
    for (let count = 1; found; count++) {
      yield { ...found, isNew };
      if (count === MAX_ENTRIES) return;
      const { time } = found;
      const length =
        count < DENSE_ENTRIES ? SECOND : (PERIODS.find(({ age }) => now - time < age)?.length as number);
      const before = time - (time % length) - 1;
      const known = this.tips.get(before);
      [found, isNew] =
        known === undefined ? [this.describe(versionAt(volume, before)), true] : [known, false];
      this.tips.set(before, found);
    }
  }

  private describe(version: Version | undefined) {
    if (!version) return null;
    const { volume, path } = this.subject;
    const folder =
      path === '' ? undefined : unlessDamaged(() => volume.versions.treeOf(version).resolve(path));
    return { time: version.time, hasSubject: path === '' || (folder !== undefined && isDirectory(folder)) };
  }
}
