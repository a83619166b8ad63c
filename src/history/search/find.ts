import type { Binary } from '../../encoding/bytes.js';
import { FileType } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import { UsageError, unlessDamaged } from '../../util/errors.js';
import { Patterns, faultOfPattern } from '../../volume/ignore-rules/patterns.js';
import { stepBetween } from '../../volume/index/change-index.js';
import { baseName, isWithin, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { stepsOf, type StepOptions } from '../steps.js';

export interface FoundPath {
  readonly path: Path;
  /** The oldest and the newest version that hold the path. */
  readonly first: VersionNumber;
  last: VersionNumber;
  isFolder: boolean;
  /** True if the drive does not have the path now. */
  isDeleted: boolean;
}

/** A glob without a slash matches names, and one with a slash matches paths from the folder `under` and all below them. */
export function globMatcher(glob: Binary, under: Path): (path: Path, isFolder: boolean) => boolean {
  const fault = glob === '' ? 'is empty' : faultOfPattern(glob);
  if (fault) throw new UsageError(`the pattern ${fault}`);
  const patterns = Patterns.of([glob.replace(/^\.\//, '/').replace(/^[!#]|(?<!\\) $/g, '\\$&')]);
  const start = under === '' ? 0 : under.length + 1;
  const partOf = /\/./s.test(glob) ? (path: Path) => path.slice(start) : baseName;
  return (path, isFolder) =>
    path !== under && isWithin(path, under) && patterns.test(partOf(path), isFolder) === true;
}

/** The paths of any version that `matches` accepts, sorted. */
export function findPaths(
  volume: Volume,
  matches: (path: Path, isFolder: boolean) => boolean,
  options: StepOptions,
): FoundPath[] {
  const found = new Map<Path, FoundPath>();
  const present = new Set<FoundPath>();
  let newest = 0;
  for (const { version, previous = 0, changes } of stepsOf(volume, options)) {
    for (const { path, older, newer, type } of changes) {
      let item = found.get(path);
      const isFolder = type === FileType.directory;
      if (item && !newer && present.delete(item)) item.last = previous;
      if (!newer || newer === older || (!item && !matches(path, isFolder))) continue;
      if (!item) found.set(path, (item = { path, first: version, last: version, isFolder, isDeleted: true }));
      item.isFolder = isFolder;
      present.add(item);
    }
    newest = version;
  }
  for (const item of present) [item.last, item.isDeleted] = [newest, false];
  const { versions, tip } = volume;
  // The branch in use may end at another version than the newest.
  for (const { path, newer } of stepBetween(versions, versions.get(newest), tip).changes ?? []) {
    const item = found.get(path);
    if (item) item.isDeleted = !newer;
  }
  const ignored = volume.drive.ignored;
  for (const item of ignored ? found.values() : [])
    item.isDeleted &&= !unlessDamaged(() => ignored?.resolve(item.path));
  return [...found.keys()].sort().map((path) => found.get(path) as FoundPath);
}
