/** Makes the generated folders of `.versions`, and keeps what the recent ones have found. */
import type { Binary } from '../../encoding/bytes.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import type { ReadableVolume } from '../../volume/interfaces.js';
import type { Path } from '../../volume/tree.js';
import type { OldAccess } from '../old-access.js';
import { Calendar, DatesFolder, DayFolder } from './dates.js';
import { ContentsFolder, FilesFolder } from './files.js';
import type { GeneratedFolder } from './generated.js';
import { SambaFolder } from './samba.js';

export const GENERATED_NAMES: readonly Binary[] = ['@dates', '@files'];

/** `@samba` is not listed, since it is for Samba alone, and `find` would walk each of its trees. */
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

  /** The folder must not be kept, since a prune, a purge or a switch outdates it. */
  folderAt(path: Path, route: Route): GeneratedFolder {
    const { volume } = this;
    const key = `${volume.head.removals} ${volume.branch}`;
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
