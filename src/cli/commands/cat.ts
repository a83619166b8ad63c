import { posix } from 'node:path';
import { decodeName } from '../../encoding/text.js';
import { FileType, isDirectory, isFile, typeOf, type Inode } from '../../format/inode.js';
import { readVolume } from '../../operations/client/read.js';
import { DamageError, UnableError, UsageError } from '../../util/errors.js';
import { LATEST } from '../../volume/labels.js';
import { parentPath, type Path, type Tree } from '../../volume/tree.js';
import { VERSION_HELP, defineCommand, neededWord, text } from '../command.js';
import { findPath } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseVersion } from '../input/versions.js';
import { pathIn } from '../input/words.js';
import { write } from '../output/print.js';

const MAX_LINKS = 40;

/**
 * Finds a file, following symlinks within the version. A link that leaves the volume is refused, since it
 * would give current data and not the version's.
 */
function fileAt(tree: Tree, path: Path, where: string): Inode {
  for (let links = 0; ; links++) {
    const inode = tree.resolve(path);
    const name = decodeName(path || '.');
    if (!inode) throw new UnableError(`${where} has no ${name}; flexfs log lists the versions that do`);
    if (isFile(inode)) return inode;
    if (typeOf(inode) !== FileType.symlink) {
      throw new UnableError(
        `${name} is ${isDirectory(inode) ? 'a folder' : 'not a regular file'} in ${where}`,
      );
    }
    path = posix.join(parentPath(path), inode.target);
    if (inode.target.startsWith('/') || /^\.\.(\/|$)/.test(path) || links === MAX_LINKS) {
      throw new UnableError(`${name} is a symlink to ${decodeName(inode.target)}, which is not in ${where}`);
    }
  }
}

export const command = defineCommand({
  usage: 'cat <path>',
  summary: 'Print a file as it was in any version',
  examples: [['cat notes.txt --at yesterday', 'Print the file as it was at the end of yesterday']],
  options: (cli) =>
    cli
      .positional('path', neededWord('The file to print, which may have been deleted'))
      .option('at', { ...text(`${VERSION_HELP} [default: latest]`), alias: 'from' }),
  async run(options) {
    if (options.json) throw new UsageError('cat prints the bytes of a file, and has no --json');
    const target = findPath(options.path, options.C);
    await readVolume(terminal, target, ({ volume }) => {
      const { version, path } = parseVersion(volume, options.at ?? LATEST, pathIn(volume, target));
      const where = `version ${version.number}`;
      const { content } = fileAt(volume.versions.treeOf(version), path, where);
      let at = 0;
      try {
        for (const part of volume.files.stream(content)) {
          write(part);
          at += part.length;
        }
      } catch (error) {
        if (!(error instanceof DamageError)) throw error;
        throw new DamageError(
          `${decodeName(path)} in ${where} is damaged after byte ${at}: ${error.message}`,
        );
      }
    });
  },
});
