/**
 * Finds out what has become of a file of an old version. It follows the file through renames. It also follows each path that
 * the file has left to the next file there, since that is how editors save: `notes` is replaced by a new inode each time.
 */
import type { Binary } from '../encoding/bytes.js';
import { epochOf } from '../format/head.js';
import { type Inode, isDirectory, type Place, withContent } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { type Version, leadsTo } from '../format/version.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { departuresOf } from '../volume/departures.js';
import { PathRules } from '../volume/ignore-rules/rules.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import type { Path } from '../volume/tree.js';
import { lastWhere, ancestorAt, history } from './history.js';
import { replacementAt } from './saves.js';

/** A file or folder as it was in the last version that has it. */
export interface Fate {
  readonly inode: Inode;
  /** Undefined if the file has moved to an ignored path. */
  readonly path: Path | undefined;
  readonly version: VersionNumber;
  /** True if the file is still in the drive after that version, but ignored. History does not show what became of it then. */
  readonly isIgnored: boolean;
  /** The versions that show the way here: those on either side of each rename, and the one that ignored the file. */
  readonly trail: readonly VersionNumber[];
}

/** A path in a version that has it. */
interface Start {
  readonly path: Path;
  readonly version: VersionNumber;
}

/** The time that one inode has spent at one path, and how that ended. */
interface Stay {
  readonly inode: Inode;
  /** The last version with the inode at the path. */
  readonly last: VersionNumber;
  /**
   * `present` lasts until the tip, `replaced` ends in a save by rename, `ignored` in a new rule, `departed` in a move to an ignored
   * path, and `gone` in a deletion.
   */
  readonly end: 'present' | 'replaced' | 'moved' | 'ignored' | 'departed' | 'gone';
  readonly moves: readonly Start[];
  /** The first version without the inode at the path. */
  readonly left: VersionNumber;
  /** Where a later file at that path starts, once there is one. It may skip files that were only replaced in turn. */
  successor?: Start;
}

const REMEMBERED_STAYS = 50_000;

export class Fates {
  private readonly stays = new BoundedCache<string, Stay>(REMEMBERED_STAYS);

  private rules: { tree: Binary; of: PathRules } | undefined;

  constructor(private readonly volume: ReadableVolume) {}

  /**
   * Yields the fates, on the way to `tip`, of an inode of `version` and of the files that have taken its places. It yields
   * undefined in between, so that the caller can give way to other work.
   */
  *of(version: Version, inode: Inode, tip: Version): Generator<Fate | undefined> {
    const { versions } = this.volume;
    const common = this.lastCommon(version, tip);
    if (!common) return;
    const trees = [version, common].map((each) => versions.treeOf(each));
    const paths = trees.flatMap((tree) => tree.find(inode.number)?.places.map((at) => tree.pathAt(at)) ?? []);
    const ways = paths.map((path) => ({ path, version: common.number, trail: [] as VersionNumber[] }));
    const seen = new Set<string>();
    for (const { trail, ...start } of ways) {
      const { path } = start;
      if (seen.size === seen.add(`${start.version} ${path}`).size) continue;
      const stay = yield* this.lastOfSaves(start, tip);
      if (!stay) continue;
      const { end, last } = stay;
      if (stay.successor) ways.push({ ...stay.successor, trail });
      if (isDirectory(stay.inode) !== isDirectory(inode)) continue;
      for (const move of stay.moves) ways.push({ ...move, trail: [...trail, last, move.version] });
      const fate = { inode: stay.inode, path: end === 'departed' ? undefined : path, version: last };
      if (end === 'ignored' || end === 'departed')
        yield { ...fate, isIgnored: true, trail: [...trail, stay.left] };
      else if (end !== 'moved') yield { ...fate, isIgnored: false, trail };
    }
  }

  /** Goes through the saves that replaced a path's inode, to the first stay that ended otherwise. Later calls skip those saves. */
  private *lastOfSaves(first: Start, tip: Version): Generator<undefined, Stay | undefined> {
    const replaced: Stay[] = [];
    let [start, stay] = [first, this.stayFrom(first, tip)];
    for (; stay?.end === 'replaced'; stay = this.stayFrom(start, tip)) {
      replaced.push(stay);
      start = stay.successor as Start;
      yield;
    }
    for (const each of replaced) each.successor = start;
    return stay;
  }

  private stayFrom(start: Start, tip: Version): Stay | undefined {
    const key = `${epochOf(this.volume.head)} ${tip.line} ${start.version} ${start.path}`;
    const stay = this.stays.get(key) ?? this.findStay(start, tip);
    if (!stay || stay.end === 'present') return stay;
    this.stays.set(key, stay);
    stay.successor ??= this.nextAt(start.path, stay.left, tip);
    return stay;
  }

  private findStay({ path, version }: Start, tip: Version): Stay | undefined {
    const { volume } = this;
    const { versions } = volume;
    const inodeIn = (each: Version) => versions.treeOf(each).resolve(path);
    const first = inodeIn(versions.get(version));
    if (!first) return undefined;
    const [last, next] = lastWhere(
      volume,
      versions.get(version),
      tip,
      (each) => inodeIn(each)?.number === first.number,
    );
    // The content is left out, since it would keep its nodes in memory.
    const stay = {
      inode: withContent(inodeIn(last) as Inode, undefined),
      last: last.number,
      left: next?.number ?? 0,
    };
    if (!next) return { ...stay, end: 'present', moves: [] };

    const tree = versions.treeOf(next);
    const places = tree.find(first.number)?.places ?? [];
    const place = stay.inode.places.find((each) => versions.treeOf(last).pathAt(each) === path) as Place;
    const departures =
      next.departures && places.length === 0
        ? departuresOf(next.departures, versions.treeOf(last), stay.inode)
        : [];
    // Only a move to a backup name may be part of a save.
    if (departures.some(({ to }) => to !== '')) return { ...stay, end: 'departed', moves: [] };
    const saved = !isDirectory(first) && replacementAt(volume, { place, inode: first.number }, next, tip);
    if (saved && inodeIn(saved.version)?.number === saved.number)
      return { ...stay, end: 'replaced', moves: [], successor: { path, version: saved.version.number } };
    const moves = places.map((place) => ({ path: tree.pathAt(place), version: next.number }));
    if (moves.length > 0) return { ...stay, end: 'moved', moves };
    if (departures.length > 0) return { ...stay, end: 'departed', moves };
    if (this.rules?.tree !== next.tree.hash)
      this.rules = { tree: next.tree.hash, of: new PathRules(volume.rules, tree) };
    return { ...stay, end: this.rules.of.ignores(path, isDirectory(first)) ? 'ignored' : 'gone', moves };
  }

  /** The newest version that leads to both. */
  private lastCommon(version: Version, tip: Version): Version | undefined {
    if (leadsTo(version, tip)) return version;
    const lines = [...version.forks, { line: version.line, last: version.number }];
    const ends = [...tip.forks, { line: tip.line, last: tip.number }].flatMap(({ line, last }) =>
      lines.filter((each) => each.line === line).map((each) => Math.min(each.last, last)),
    );
    return ancestorAt(this.volume, Math.max(0, ...ends), tip);
  }

  /** The first version from `from` on that has a path. That is `from` itself or one that changed the path. */
  private nextAt(path: Path, from: VersionNumber, tip: Version): Start | undefined {
    for (const version of history(this.volume, { path, tip, backward: false, beyond: from - 1 }))
      if (this.volume.versions.treeOf(version).resolve(path)) return { path, version: version.number };
    return undefined;
  }
}
