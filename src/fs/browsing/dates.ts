/** `@dates` has a folder for each day, with a symlink for each second in which a version changed the browsed directory. */
import type { Binary } from '../../encoding/bytes.js';
import { FileType } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Version } from '../../format/version.js';
import { dayRunFrom, lastOfSecond, localNames, type DayRun } from '../../history/calendar.js';
import { history } from '../../history/history.js';
import type { ReadableVolume } from '../../volume/interfaces.js';
import {
  STEP_VERSIONS,
  positioned,
  type Found,
  type GeneratedFolder,
  type Listed,
  type Subject,
} from './generated.js';

/** After this many versions within one second, it is quicker to search for that second's last version than to read on. */
const BUSY_SECOND = 32;

/** The days on which a volume has versions. The `@dates` folders of all directories share one calendar. */
export class Calendar {
  readonly days: string[] = [];
  private readonly runs = new Map<string, DayRun[]>();
  private latest: DayRun | undefined;
  private rank = 0;

  constructor(private readonly volume: ReadableVolume) {}

  /** Adds the next range of consecutive versions that were made on one day. Returns false if no version is left. */
  scan(): boolean {
    const { versions } = this.volume;
    if (this.rank >= versions.count) return false;
    const { run, next } = dayRunFrom(versions, this.rank);
    const runs = this.runs.get(run.day) ?? [];
    if (runs.length === 0) this.days.push(run.day);
    const first = this.latest?.day === run.day ? (runs.pop() as DayRun).first : run.first;
    [this.latest, this.rank] = [{ ...run, first }, next];
    this.runs.set(run.day, [...runs, this.latest]);
    return true;
  }

  runsOf(day: string): readonly DayRun[] {
    return this.runs.get(day) ?? [];
  }
}

/** Yields the versions in `runs`, after the version `beyond`, that changed the browsed directory, oldest first. */
function* versionsOf({ volume, path }: Subject, runs: readonly DayRun[], beyond = -1): Generator<Version> {
  const tip = volume.kind.lastListed(volume);
  volume.index.publish();
  for (const { first, last } of runs) {
    if (last <= beyond) continue;
    const query = { path, tip, backward: false, beyond: Math.max(beyond, first - 1), last, isPresent: true };
    yield* history(volume, query);
  }
}

export class DatesFolder implements GeneratedFolder {
  constructor(
    private readonly subject: Subject,
    private readonly calendar: Calendar,
  ) {}

  scan(): boolean {
    return this.calendar.scan();
  }

  *entries(after: number): Generator<Listed> {
    while (this.scan());
    for (const [name, position] of positioned(this.calendar.days, after))
      if (this.has(name)) yield { name, type: FileType.directory, position };
  }

  lookup(name: Binary): Found | undefined {
    while (this.scan());
    return this.has(name) ? { kind: 'folder' } : undefined;
  }

  private has(day: string): boolean {
    return !versionsOf(this.subject, this.calendar.runsOf(day)).next().done;
  }
}

export class DayFolder implements GeneratedFolder {
  private readonly seconds: string[] = [];
  private readonly lastOf = new Map<string, VersionNumber>();
  private beyond = -1;
  /** The head's `nextVersion` when the scan last finished. While that is unchanged, a lookup need not query the index. */
  private complete = -1;

  constructor(
    private readonly subject: Subject,
    private readonly calendar: Calendar,
    private readonly day: string,
  ) {}

  scan(): boolean {
    const { subject, calendar } = this;
    const { nextVersion } = subject.volume.head;
    if (this.complete === nextVersion) return false;
    if (calendar.scan()) return true;
    let [left, repeats] = [STEP_VERSIONS, 0];
    for (const version of versionsOf(subject, calendar.runsOf(this.day), this.beyond)) {
      repeats = this.note(version) ? 0 : repeats + 1;
      if (repeats === BUSY_SECOND) this.skipSecond(version);
      if (--left === 0 || repeats === BUSY_SECOND) return true;
    }
    this.complete = nextVersion;
    return false;
  }

  *entries(after: number): Generator<Listed> {
    while (this.scan());
    for (const [name, position] of positioned(this.seconds, after))
      yield { name, type: FileType.symlink, position };
  }

  lookup(name: Binary): Found | undefined {
    while (this.scan());
    const number = this.lastOf.get(name);
    return number === undefined
      ? undefined
      : { kind: 'link', version: this.subject.volume.versions.get(number) };
  }

  /** True if the version is the first of its second. */
  private note({ number, time }: Version): boolean {
    const { day, second } = localNames(time);
    const isFirst = day === this.day && !this.lastOf.has(second);
    if (isFirst) this.seconds.push(second);
    if (day === this.day) this.lastOf.set(second, number);
    this.beyond = number;
    return isFirst;
  }

  private skipSecond(version: Version): void {
    const { volume, path } = this.subject;
    const beyond = lastOfSecond(volume.versions, version) + 1;
    const [last = version] = history(volume, {
      path,
      tip: volume.kind.lastListed(volume),
      backward: true,
      beyond,
      isPresent: true,
    });
    this.note(last);
  }
}
