/**
 * Writes an export to this machine's disk. It makes every file anew, in folders that it has made itself and holds open, and it
 * follows no symlink. So nothing that a store holds can make it write elsewhere.
 */
import { randomUUID } from 'node:crypto';
import {
  chmodSync,
  closeSync,
  constants,
  fsyncSync,
  ftruncateSync,
  lchownSync,
  linkSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmdirSync,
  rmSync,
  symlinkSync,
  writeSync,
} from 'node:fs';
import { posix } from 'node:path';
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import { rankOf } from '../flexlist/node.js';
import { ACCESS_ACL, DEFAULT_ACL, isAclName, modeWithoutAcl } from '../format/acl.js';
import { FileType, type Inode, isDirectory, isFile, typeOf, type Xattr } from '../format/inode.js';
import { codeOf, isExpected, UnableError, unless } from '../util/errors.js';
import { FileCalls } from '../util/file-calls.js';
import { baseName, isWithin, joinPath, parentPath, type Path, splitPath } from '../volume/tree.js';
import type { Exported, ExportSource } from './export-source.js';
import { hostError, HostFolder, pathBytes } from './host-folder.js';

const { O_WRONLY, O_CREAT, O_EXCL, O_NOFOLLOW } = constants;
const SETID = 0o6000;

/** The errors that mean that this user, or this filesystem, cannot do that. */
function isRefused(error: unknown): boolean {
  return ['EPERM', 'EACCES', 'EINVAL', 'ENOTSUP', 'ENOSYS', 'E2BIG', 'ERANGE'].includes(codeOf(error));
}

/** ext4 has one block for all of a file's attributes, and says ENOSPC of one that does not fit there. */
function isRefusedXattr(error: unknown): boolean {
  return isRefused(error) || codeOf(error) === 'ENOSPC';
}

function succeeds(attempt: () => void, isHarmless = isRefused): boolean {
  return unless(isHarmless, () => (attempt(), true)) ?? false;
}

class FolderWriter {
  private readonly calls = FileCalls.load();
  /** The open folders from the top down to the present entry. */
  private readonly open: { path: Path; folder: HostFolder }[] = [];
  /** The folders that are written. They stay private and writable until the end, since a later hard link may lead into one. */
  private readonly folders: Exported[] = [];

  constructor(
    private readonly source: ExportSource,
    private readonly top: Binary,
  ) {}

  run(): void {
    try {
      for (const entry of this.source.entries()) this.make(entry, this.reach(entry.path));
      for (const { path, inode } of this.folders.reverse()) this.setAttributes(this.reach(path), inode, path);
    } finally {
      for (const { folder } of this.open) folder.close();
    }
  }

  /** Opens the folders above a path, and returns the way to it from the last of them. */
  private reach(path: Path, open = this.open): Binary {
    if (path === '') return this.top;
    const parent = parentPath(path);
    while (open.length > 0 && !isWithin(parent, open[open.length - 1].path)) open.pop()?.folder.close();
    if (open.length === 0) open.push({ path: '', folder: HostFolder.open(this.top) });
    for (const name of splitPath(parent).slice(open.length - 1)) {
      const above = open[open.length - 1];
      open.push({ path: joinPath(above.path, name), folder: HostFolder.open(above.folder.pathOf(name)) });
    }
    return open[open.length - 1].folder.pathOf(baseName(path));
  }

  private make(entry: Exported, at: Binary): void {
    const { calls, source } = this;
    const { path, inode, linkTo } = entry;
    if (isDirectory(inode)) {
      mkdirSync(pathBytes(at), 0o700);
      if (path === '') this.dropAcls(at);
      return void this.folders.push(entry);
    }
    if (linkTo !== undefined && this.link(linkTo, at)) return;
    if (isFile(inode)) this.writeFile(at, inode);
    else if (typeOf(inode) === FileType.symlink) {
      // ext4 keeps a symlink's target in one block, which may be as small as 1 KiB.
      const isTooLong = (error: unknown) => codeOf(error) === 'ENAMETOOLONG' && inode.target.length >= 1024;
      const link = () => symlinkSync(pathBytes(inode.target), pathBytes(at));
      if (!succeeds(link, (error) => isRefused(error) || isTooLong(error)))
        return source.omissions.note('the symlink', source.here);
    } else if (!calls || !succeeds(() => calls.makeNode(at, { ...inode, mode: typeOf(inode) | 0o600 })))
      return source.omissions.note('the special file', source.here);
    this.setAttributes(at, inode, path);
  }

  /** Takes away the ACLs that the top of the export has got from its folder. Nothing under it inherits any then. */
  private dropAcls(at: Binary): void {
    for (const name of [ACCESS_ACL, DEFAULT_ACL])
      succeeds(() => this.calls?.setXattr(at, { name, value: '' }));
  }

  /** False if the file has to be written again, as on a filesystem without hard links. */
  private link(first: Path, at: Binary): boolean {
    const open: FolderWriter['open'] = [];
    try {
      const cannotLink = (error: unknown) => isRefused(error) || ['ENOENT', 'EMLINK'].includes(codeOf(error));
      return succeeds(() => linkSync(pathBytes(this.reach(first, open)), pathBytes(at)), cannotLink);
    } finally {
      for (const { folder } of open) folder.close();
    }
  }

  private writeFile(at: Binary, inode: Inode): void {
    const { source } = this;
    const fd = openSync(pathBytes(at), O_WRONLY | O_CREAT | O_EXCL | O_NOFOLLOW, 0o600);
    try {
      let end = 0;
      for (const run of source.runsOf(inode)) {
        end = run.offset;
        for (const part of source.dataOf(inode, run)) {
          for (let done = 0; done < part.length;)
            done += writeSync(fd, part, done, part.length - done, end + done);
          end += part.length;
        }
      }
      if (end < rankOf(inode.content)) ftruncateSync(fd, rankOf(inode.content));
    } finally {
      closeSync(fd);
    }
  }

  /** As with `cp -a`, only root keeps other users' ownership, and a file that changes owner loses its setuid and setgid bits. */
  setAttributes(at: Binary, inode: Inode, path: Path): void {
    const { calls } = this;
    const { omissions } = this.source;
    const { uid, gid, atime, mtime, xattrs } = inode;
    let { mode } = inode;
    const file = pathBytes(at);
    const isOwned = succeeds(() => lchownSync(file, uid, gid));
    if (path === '') this.dropAcls(at);
    // ACLs and short attributes go first, so that a long one cannot take their room.
    const orderOf = ({ name, value }: Xattr) => (isAclName(name) ? 0 : 1 + value.length);
    for (const xattr of xattrs.toSorted((a, b) => orderOf(a) - orderOf(b))) {
      if (calls && succeeds(() => calls.setXattr(at, xattr), isRefusedXattr)) continue;
      omissions.note(isAclName(xattr.name) ? 'the ACL of' : 'an extended attribute of', path || '.');
      if (xattr.name === ACCESS_ACL) mode = modeWithoutAcl(inode);
    }
    const bits = mode & (isOwned || isDirectory(inode) ? 0o7777 : 0o7777 & ~SETID);
    if (typeOf(inode) !== FileType.symlink && !succeeds(() => chmodSync(file, bits)))
      omissions.note('the mode of', path || '.');
    const [accessed, modified] = [atime, mtime].map(
      ({ seconds, nanoseconds }) => new Date(seconds * 1e3 + nanoseconds / 1e6),
    );
    if (!succeeds(() => (calls ? calls.setTimes(at, inode) : lutimesSync(file, accessed, modified))))
      omissions.note('the times of', path || '.');
  }
}

/** Throws unless nothing is at `destination`, or for a folder an empty folder. True in that last case. */
function checkFree(destination: Binary, isFolder: boolean): boolean {
  const stats = lstatSync(pathBytes(destination), { throwIfNoEntry: false });
  if (stats && !(isFolder && stats.isDirectory() && readdirSync(pathBytes(destination)).length === 0))
    throw new UnableError(
      `${decodeName(destination)} exists${stats.isDirectory() && isFolder ? ' and is not empty' : ''}; name a new path`,
    );
  return stats !== undefined;
}

/** Moves a finished folder's entries and attributes into an empty folder, which may be a mount point or a working directory. */
function fill(destination: Binary, finished: Binary, source: ExportSource): void {
  chmodSync(pathBytes(finished), 0o700);
  for (const name of readdirSync(pathBytes(finished), 'latin1')) {
    const [from, to] = [finished, destination].map((folder) => pathBytes(`${folder}/${name}`));
    const { mode } = lstatSync(from);
    // Moving a folder changes its `..`, which needs the right to write to it.
    const isLocked = (mode & 0o170200) === FileType.directory;
    if (isLocked) chmodSync(from, mode | 0o200);
    renameSync(from, to);
    if (isLocked) chmodSync(to, mode);
  }
  rmdirSync(pathBytes(finished));
  new FolderWriter(source, destination).setAttributes(destination, source.top, '');
}

/** Writes under a temporary name, and syncs before the rename. So `destination` never holds a part of a file. */
export function exportToDisk(source: ExportSource, destination: Binary): void {
  const name = `.flexfs-export-${randomUUID()}`;
  let temporary: Binary | undefined;
  try {
    const isThere = checkFree(destination, isDirectory(source.top));
    const folder = isThere ? destination : posix.dirname(destination);
    mkdirSync(pathBytes(folder), { recursive: true });
    new FolderWriter(source, (temporary = posix.join(folder, name))).run();
    const fd = openSync(pathBytes(folder), 'r');
    try {
      FileCalls.load()?.syncFilesystem(fd);
      if (isThere) fill(destination, temporary, source);
      else if (!checkFree(destination, false)) renameSync(pathBytes(temporary), pathBytes(destination));
      fsyncSync(fd);
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    if (temporary)
      unless(isExpected, () => rmSync(pathBytes(temporary as Binary), { recursive: true, force: true }));
    throw hostError(source.explain(error), 'write to', destination);
  }
}
