import { decodeName, encodeName, showName } from '../../encoding/text.js';
import { UnableError, UsageError } from '../../errors.js';
import { NAME_MAX } from '../../format/names.js';
import { canonicalPath } from '../../system.js';
import { stateToRestore } from '../../volume/history/log.js';
import { selectVersion } from '../../volume/history/select.js';
import { splitPath } from '../../volume/tree.js';
import { changeVolume } from '../change.js';
import { VERSION_HELP, defineCommand, flag, neededWord, text } from '../command.js';
import { findPath, type Target } from '../input/target.js';
import { report } from '../output/print.js';
import { readVolume } from '../read.js';

function destinationOf(given: string, source: Target, chosen: string | undefined): string {
  let target: Target | undefined;
  try {
    target = findPath(given, chosen);
  } catch (error) {
    if (!(error instanceof UnableError)) throw error;
  }
  if (!target || canonicalPath(target.store) !== canonicalPath(source.store)) {
    throw new UsageError(
      `--to must name a path in the same volume; to get a file out, use flexfs cat or cp from .versions`,
    );
  }
  if (splitPath(target.path).some((name) => name.length > NAME_MAX)) {
    throw new UsageError(`--to has a name of more than ${NAME_MAX} bytes`);
  }
  return target.path;
}

export const command = defineCommand({
  usage: 'restore <path>',
  summary: 'Put a file or folder back as it was, as a new version',
  examples: [
    ['restore drafts', 'Bring back a deleted folder'],
    ['restore notes.txt --from 41 --to notes-41.txt', 'An old state beside the present one'],
  ],
  options: (cli) =>
    cli
      .positional('path', neededWord('A file or folder, also a deleted one'))
      .option('from', text(`${VERSION_HELP} [default: before its last change]`))
      .option('to', text('Restore under this name'))
      .option('force', flag('With --to: replace what is there')),
  async run(options) {
    const target = findPath(options.path, options.C);
    const { path } = target;
    const to = options.to === undefined ? path : destinationOf(options.to, target, options.C);
    const from = await readVolume(target, ({ volume }) => {
      const present = volume.versions.treeOf(volume.tip);
      if (to !== path && !options.force && present.resolve(to)) {
        throw new UnableError(`${options.to} exists; choose another name, or replace it with --force`);
      }
      if (options.from !== undefined) return selectVersion(volume, encodeName(options.from)).number;
      const version = stateToRestore(volume, path);
      if (version) return version.number;
      const name = decodeName(path || '.');
      throw new UnableError(
        present.resolve(path)
          ? `${name} has no earlier state`
          : `no version holds ${name}; flexfs log --deleted lists what has gone`,
      );
    });
    const { previous, version } = await changeVolume(target, { name: 'restore', from, path, to });
    report(
      options,
      { version, from, previous, changed: version !== previous, path: decodeName(path), to: decodeName(to) },
      version === previous
        ? `${showName(to || '.')} is already as in version ${from}`
        : `Restored ${showName(path || '.')} from version ${from}${to === path ? '' : ` to ${showName(to)}`}, as version ${version}`,
    );
  },
});
