/** Turns the paths and versions that a program gives into the volume's own. */
import { encodeName } from '../encoding/text.js';
import { FileType, type Inode } from '../format/inode.js';
import { NAME_MAX } from '../format/names.js';
import type { Version } from '../format/version.js';
import { resolveRevision } from '../history/revision.js';
import { UnableError, UsageError } from '../util/errors.js';
import { LATEST } from '../volume/labels.js';
import type { Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import type { At, DirectoryEntry } from './types.js';

const TYPES: Record<number, DirectoryEntry['type']> = {
  [FileType.file]: 'file',
  [FileType.directory]: 'directory',
  [FileType.symlink]: 'symlink',
};

export function typeName(type: number): DirectoryEntry['type'] {
  return TYPES[type] ?? 'other';
}

export function volumePath(given: string): Path {
  const names = encodeName(given)
    .split('/')
    .filter((name) => name !== '' && name !== '.');
  if (names.some((name) => name === '..' || name.includes('\0') || name.length > NAME_MAX)) {
    throw new UsageError(
      `'${given}' has a name that is .., holds a NUL, or is longer than ${NAME_MAX} bytes`,
    );
  }
  return names.join('/');
}

export function versionNamedBy(volume: Volume, at: At['at'] = LATEST): Version {
  return resolveRevision(volume, encodeName(String(at))).version;
}

/** Throws unless the version has, at the path, an inode that is the `wanted` thing. */
export function findIn(
  volume: Volume,
  path: string,
  at: At['at'],
  wanted: { name: string; is: (inode: Inode) => boolean },
) {
  const version = versionNamedBy(volume, at);
  const tree = volume.versions.treeOf(version);
  const inode = tree.resolve(volumePath(path));
  if (!inode || !wanted.is(inode))
    throw new UnableError(`version ${version.number} has no ${wanted.name} ${path}`);
  return { tree, inode };
}
