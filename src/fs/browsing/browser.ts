/** Creates the generated folders of `.versions`, and caches the recently used ones with the history that they have scanned. */
import type { Binary } from '../../encoding/bytes.js';
import { epochOf } from '../../format/head.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import type { ReadableVolume } from '../../volume/interfaces.js';
import type { Path } from '../../volume/tree.js';
import type { OldAccess } from '../old-access.js';
import { Calendar, DatesFolder, DayFolder } from './dates.js';
import { ContentsFolder, FilesFolder } from './files.js';
import type { GeneratedFolder } from './generated.js';
import { SambaFolder } from './samba.js';

export const GENERATED_NAMES: readonly Binary[] = ['@dates', '@files'];

/** True for `@dates`, `@files` and `@samba`. Listings leave out `@samba`, because `find` would walk every tree in it. */
export function isGeneratedName(name: Binary): boolean {
  return GENERATED_NAMES.includes(name) || name === '@samba';
}

/** The names that lead from a `.versions` to a generated folder. */
export type Route = readonly [Binary] | readonly [Binary, Binary];

const KEPT_FOLDERS = 64;

export class Browser {
  private state:
    { key: string; calendar: Calendar; folders: BoundedCache<string, GeneratedFolder> } | undefined;

  constructor(
    private readonly volume: ReadableVolume,
    private readonly access: OldAccess,
  ) {}

  /** Returns a generated folder. Do not keep it across requests, because a prune, a purge or a change of branch makes it stale. */
  folderAt(path: Path, route: Route): GeneratedFolder {
    const { volume } = this;
    const key = `${epochOf(volume.head)} ${volume.branch}`;
    if (this.state?.key !== key)
      this.state = { key, calendar: new Calendar(volume), folders: new BoundedCache(KEPT_FOLDERS) };
    const { calendar, folders } = this.state;
    const name = [path, ...route].join('\0');
    let folder = folders.get(name);
    if (!folder) {
      const [subject, [top, below]] = [{ volume, access: this.access, path }, route];
      if (top === '@samba') folder = new SambaFolder(subject);
      else if (top === '@dates')
        folder = below ? new DayFolder(subject, calendar, below) : new DatesFolder(subject, calendar);
      else folder = below ? new ContentsFolder(subject, below) : new FilesFolder(subject);
      folders.set(name, folder);
    }
    return folder;
  }
}
