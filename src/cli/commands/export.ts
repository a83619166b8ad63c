import { statSync } from 'node:fs';
import { posix } from 'node:path';
import { isatty } from 'node:tty';
import type { Binary } from '../../encoding/bytes.js';
import { decodeName, showName } from '../../encoding/text.js';
import { isDirectory, type Inode } from '../../format/inode.js';
import { ExportSource } from '../../host/export-source.js';
import { exportToDisk } from '../../host/folder-writer.js';
import { pathBytes } from '../../host/host-folder.js';
import { exportAsTar } from '../../host/tar.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { LATEST } from '../../volume/labels.js';
import { baseName, type Path } from '../../volume/tree.js';
import { VERSION_HELP, defineCommand, neededWord, text } from '../command.js';
import { findPath, hostPath } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseVersion } from '../input/versions.js';
import { pathIn } from '../input/words.js';
import { notify, report, write } from '../output/print.js';
import { Progress } from '../output/progress.js';
import { showFiles, showSize } from '../output/units.js';

/** As with cp, a file goes into a folder that exists. */
function destinationFor(given: string, path: Path, inode: Inode): Binary {
  const destination = hostPath('destination', given);
  const isFolder =
    given.endsWith('/') || statSync(pathBytes(destination), { throwIfNoEntry: false })?.isDirectory();
  return isFolder && !isDirectory(inode) ? posix.join(destination, baseName(path)) : destination;
}

export const command = defineCommand({
  usage: 'export <path> <dest>',
  summary: 'Write a file or folder of any version to this machine, with no mount',
  examples: [
    ['export thesis /tmp/thesis --at yesterday', 'Write the folder as it was at the end of yesterday'],
    ['export . - -C work.flexfs >work.tar', 'Write all of a store as a tar stream'],
  ],
  options: (cli) =>
    cli
      .positional('path', neededWord('The file or folder to write, which may have been deleted'))
      .positional(
        'dest',
        neededWord('A new path or an empty folder, or - for a tar stream on standard output'),
      )
      .nargs('dest', 1)
      .option('at', {
        ...text(`${VERSION_HELP} [default: the drive as it is, with its ignored files]`),
        alias: 'from',
      }),
  async run(options) {
    const { dest, at } = options;
    if (dest === '-' && options.json) throw new UsageError('a tar stream has no --json');
    if (dest === '-' && isatty(1))
      throw new UsageError('a tar stream cannot be shown; send it to a file or a pipe');
    const target = findPath(options.path, options.C);
    await readVolume(terminal, target, ({ volume }) => {
      const { version, path } = parseVersion(volume, at ?? LATEST, pathIn(volume, target));
      const tree = at === undefined ? volume.drive : volume.versions.treeOf(version);
      const top = tree.resolve(path);
      if (!top)
        throw new UnableError(
          `version ${version.number} has no ${decodeName(path)}; flexfs log lists the versions that do`,
        );
      const progress = new Progress();
      const source: ExportSource = new ExportSource(volume, tree, top, path, () =>
        progress.update(() => `Exporting: ${showDone()}`),
      );
      const showDone = () => `${showFiles(source.done.files)} (${showSize(source.done.bytes)})`;
      const destination = dest === '-' ? undefined : destinationFor(dest, path, top);
      try {
        if (destination) exportToDisk(source, destination);
        else for (const part of exportAsTar(source, baseName(path) || '.')) write(part);
      } finally {
        progress.end();
      }
      source.omissions.notices.forEach(notify);
      if (!destination) return;
      const json = {
        version: version.number,
        path: decodeName(path),
        to: decodeName(destination),
        ...source.done,
        omitted: source.omissions.notices,
      };
      report(
        options,
        json,
        `Exported ${showDone()} of version ${version.number} to ${showName(destination)}`,
      );
    });
  },
});
