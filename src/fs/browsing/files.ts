/** `@files` has a folder for each file name that a directory has ever had. That folder lists each distinct content of the file. */
import type { Binary } from '../../encoding/bytes.js';
import { FileType, isDirectory, isFile, type Inode } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Version } from '../../format/version.js';
import { sameBytes } from '../../history/byte-ranges.js';
import { localNames } from '../../history/calendar.js';
import { formerNamesIn } from '../../history/former-names.js';
import { history } from '../../history/history.js';
import { acrossMerges } from '../../history/merged-lines.js';
import { unless, unlessDamaged } from '../../util/errors.js';
import { SYNC_PROGRAM } from '../../volume/authorship.js';
import { isEditorsOwn } from '../../volume/editor-files.js';
import { rowOf } from '../../volume/index/change-index.js';
import { joinPath, type Path } from '../../volume/tree.js';
import { isRefusal } from '../errno.js';
import { Permission } from '../old-access.js';
import type { Caller } from '../types.js';
import {
  FIRST_POSITION,
  STEP_VERSIONS,
  positioned,
  type Found,
  type GeneratedFolder,
  type Listed,
  type Subject,
} from './generated.js';

/** In a listing, deleted files come after the present ones, whose positions are all below this. */
const FIRST_FORMER_POSITION = 2 ** 52;

/** A file's history is scanned this many entries ahead of a listing, which is more than one reply to the kernel holds. */
const ENTRIES_AHEAD = 2048;

/** Finds the file `name` in an old version of the browsed directory. The caller needs `wanted` on the directory, then and now. */
function fileIn(
  { volume, access, path }: Subject,
  version: Version | undefined,
  name: Binary,
  caller: Caller,
  wanted: Permission,
): Inode | undefined {
  const folder = version && unless(isRefusal, () => access.folderFor(version, path, caller));
  const inode =
    folder && access.allows(version, folder, caller, wanted)
      ? volume.versions.treeOf(version).child(folder, name)
      : undefined;
  return inode && isFile(inode) ? inode : undefined;
}

export class FilesFolder implements GeneratedFolder {
  private readonly former: { name: Binary; version: VersionNumber }[] = [];
  private readonly known = new Set<Binary>();
  private row = 0;
  private complete = -1;

  constructor(private readonly subject: Subject) {}

  scan(after?: number): boolean {
    const { volume, path } = this.subject;
    const { known, former } = this;
    const tip = volume.kind.lastListed(volume);
    if (after === undefined || this.complete === tip.number) return false;
    volume.index.publish();
    for (const { name, inode, lastVersion } of formerNamesIn(
      volume,
      { folder: path, tip, known },
      this.row,
    )) {
      if (!isFile(inode)) continue;
      known.add(name);
      former.push({ name, version: lastVersion.number });
    }
    if (this.row < rowOf(tip.number)) this.row++;
    else this.complete = tip.number;
    return this.complete !== tip.number;
  }

  *entries(after: number, caller: Caller): Generator<Listed> {
    const { subject } = this;
    const { names, versions, tip } = subject.volume;
    const folder = versions.treeOf(tip).resolve(subject.path);
    const present = folder && isDirectory(folder) ? folder.content : undefined;
    const type = FileType.directory;
    for (const entry of after < FIRST_FORMER_POSITION ? names.entries(present, after) : []) {
      if (entry.type === FileType.file && !isEditorsOwn(entry.name))
        yield { name: entry.name, type, position: entry.position };
    }
    while (this.scan(after));
    for (const [{ name, version }, position] of positioned(this.former, after, FIRST_FORMER_POSITION)) {
      if (names.find(present, name)?.type === FileType.file) continue;
      if (caller.uid === 0 || fileIn(subject, versions.find(version), name, caller, Permission.read))
        yield { name, type, position };
    }
  }

  lookup(name: Binary, caller: Caller): Found | undefined {
    const { subject } = this;
    const { volume } = subject;
    const isIn = (version?: Version) =>
      fileIn(subject, version, name, caller, Permission.search) !== undefined;
    if (isIn(volume.tip)) return { kind: 'folder' };
    volume.index.publish();
    const query = { path: joinPath(subject.path, name), tip: volume.kind.lastListed(volume) };
    // A name that a listing has shown is known to have been a file, so all its history may be searched. For any other
    // name only the latest changes are, because it may be a directory with a long history in which no file will be
    // found.
    let left = this.known.has(name) ? Infinity : STEP_VERSIONS;
    for (const version of history(volume, { ...query, backward: true, withSides: true })) {
      if (isIn(version) || isIn(volume.versions.parentOf(version))) return { kind: 'folder' };
      if (--left === 0) break;
    }
    return undefined;
  }
}

/** One distinct content of a file, with the first and the last version that wrote it or changed its attributes. */
interface Content {
  readonly first: VersionNumber;
  last: VersionNumber;
}

export class ContentsFolder implements GeneratedFolder {
  private readonly found: Content[] = [];
  private readonly byHash = new Map<Binary, Content>();
  private previous: { inode: Inode; content: Content } | undefined;
  private beyond = -1;
  /** The versions of merged lines that have been noted. */
  private readonly merged = new Set<VersionNumber>();

  constructor(
    private readonly subject: Subject,
    private readonly name: Binary,
  ) {}

  scan(after?: number): boolean {
    const { volume } = this.subject;
    if (after === undefined || this.found.length > after + ENTRIES_AHEAD) return false;
    const path = joinPath(this.subject.path, this.name);
    let left = STEP_VERSIONS;
    volume.index.publish();
    for (const version of history(volume, {
      path,
      tip: volume.kind.lastListed(volume),
      backward: false,
      beyond: this.beyond,
      withSides: true,
    })) {
      for (const each of [...(unlessDamaged(() => this.mergedBy(version, path)) ?? []), version]) {
        const inode = unlessDamaged(() => volume.versions.treeOf(each).resolve(path));
        if (inode && isFile(inode)) this.note(inode, each.number);
      }
      this.beyond = version.number;
      if (--left === 0) return true;
    }
    return false;
  }

  *entries(after: number, caller: Caller): Generator<Listed> {
    for (let index = Math.max(0, after + 1 - FIRST_POSITION); ; index++) {
      while (index >= this.found.length && this.scan(index));
      if (index >= this.found.length) return;
      const version = this.versionFor(this.found[index], caller);
      if (version)
        yield { name: this.nameIn(version), type: FileType.file, position: FIRST_POSITION + index };
    }
  }

  lookup(name: Binary): Found | undefined {
    const [, digits] = /^\S+ \S+ v(\d{1,15})/.exec(name) ?? [];
    const version = digits === undefined ? undefined : this.subject.volume.versions.find(Number(digits));
    return version && this.nameIn(version) === name ? { kind: 'file', version, name: this.name } : undefined;
  }

  /** The versions of other lines that changed the file, and that a merge is the first to bring here. Oldest first. */
  private mergedBy(merge: Version, path: Path): Version[] {
    if (merge.cause !== 'merge' || merge.program === SYNC_PROGRAM) return [];
    const {
      merged,
      subject: { volume },
    } = this;
    function* unnoted({ version: tip }: { version: Version }): Generator<Version> {
      if (tip === merge) return void (yield merge);
      for (const version of history(volume, { path, tip, backward: true })) {
        if (merged.has(version.number)) return;
        yield version;
      }
    }
    const [, ...found] = acrossMerges(volume, { version: merge, path }, unnoted, (version) => ({
      version,
      path,
    }));
    for (const { number } of found) merged.add(number);
    return found.reverse();
  }

  /**
   * Records the file's content in one version. Equal bytes that were chunked differently have different hashes, so the bytes are
   * also compared, but only with the previous content.
   */
  private note(inode: Inode, number: VersionNumber): void {
    const { byHash, previous, subject } = this;
    const hash = inode.content?.hash ?? '';
    const isRepeat = () =>
      previous && unlessDamaged(() => sameBytes(subject.volume.files, previous.inode, inode));
    const known = byHash.get(hash) ?? (isRepeat() ? previous?.content : undefined);
    const content = known ?? { first: number, last: number };
    if (!known) this.found.push(content);
    content.last = number;
    byHash.set(hash, content);
    this.previous = { inode, content };
  }

  /** Picks the version under which to list a content: its first, or its last if the caller may read only that, as after a chmod. */
  private versionFor({ first, last }: Content, caller: Caller): Version | undefined {
    const { subject, name } = this;
    const isReadable = (version: Version) => {
      const inode = fileIn(subject, version, name, caller, Permission.search);
      return (
        inode !== undefined &&
        (inode.uid === caller.uid || subject.access.allows(version, inode, caller, Permission.read))
      );
    };
    if (caller.uid === 0) return subject.volume.versions.get(first);
    return [first, last].map((number) => subject.volume.versions.get(number)).find(isReadable);
  }

  /** The name of a content, made of its time and version. The version is padded, so that names within one second sort in order. */
  private nameIn({ time, number }: Version): Binary {
    const { day, second } = localNames(time);
    const [extension = ''] = /(?<=.)(\.tar)?\.[^.]{1,32}$/s.exec(this.name) ?? [];
    return `${day} ${second} v${String(number).padStart(7, '0')}${extension}`;
  }
}
