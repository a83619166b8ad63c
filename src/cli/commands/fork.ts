import { decodeName, encodeName, printable, showName } from '../../encoding/text.js';
import { deleteFork, forksOf, openFork } from '../../operations/client/forks.js';
import { readVolume } from '../../operations/client/read.js';
import { UsageError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { defineCommand, flag, text, VERSION_HELP, word } from '../command.js';
import { findTarget, type Target, textPath } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { versionNamed } from '../input/versions.js';
import { changeJson } from '../output/changes.js';
import { summaryOf } from '../output/log-lines.js';
import { report } from '../output/print.js';

const LISTED_CHANGES = 2000;

async function list(options: { json: boolean }, target: Target): Promise<void> {
  const forks = await readVolume(terminal, target, (reading) => forksOf(reading, LISTED_CHANGES));
  const width = Math.max(...forks.map(({ name }) => showName(name).length));
  report(
    options,
    forks.map(({ name, path = null, version, time, unmerged: { changes, complete } }) => ({
      name: decodeName(name),
      path,
      version,
      time: new Date(time).toISOString(),
      changes: changes.map(changeJson),
      complete,
    })),
    forks.map(
      ({ name, path, unmerged }) =>
        `${showName(name).padEnd(width)}  ${printable(path ?? '(not mounted)')}  ${summaryOf(unmerged, '') || 'nothing to merge'}`,
    ),
    forks.length === 0 && 'There are no forks; flexfs fork NAME makes one',
  );
}

export const command = defineCommand({
  usage: 'fork [name] [dir]',
  summary: 'Mount a writable copy of the drive, made at once; or list or delete such forks',
  examples: [
    ['fork upgrade', 'Mount a copy of this drive, ignored files included, beside it'],
    ['fork', 'List the forks, with what each has not merged'],
    ['fork --delete upgrade', 'Unmount and remove a fork'],
  ],
  options: (cli) =>
    cli
      .positional('name', word('The name of the fork'))
      .positional('dir', word("The empty directory to mount it on [default: the drive's, with @NAME added]"))
      .option('from', text(`${VERSION_HELP} [default: the drive as it is now]`))
      .option('delete', {
        ...flag('Unmount and remove the fork. Its versions stay until they are pruned'),
        alias: 'd',
      })
      .option('force', flag('With --delete: cut off the programs that use the fork'))
      .conflicts('delete', ['from', 'dir']),
  async run(options) {
    const { name, dir, force = false } = options;
    const target = findTarget(options.C);
    if (force && !options.delete) throw new UsageError('--force is for --delete');
    if (name === undefined) {
      if (options.delete || options.from !== undefined) throw new UsageError('name the fork');
      return list(options, target);
    }
    const label = encodeName(name);
    if (options.delete) {
      process.chdir('/');
      const version = await deleteFork(terminal, target, label, force);
      return report(
        options,
        { name, version },
        `Deleted the fork ${showName(label)} and its ignored files. Its versions, up to ${version}, stay until they are pruned`,
      );
    }
    const directory = dir === undefined ? undefined : canonicalPath(textPath('directory', dir));
    const chosen = options.from === undefined ? undefined : await versionNamed(target, options.from);
    const fork = await openFork(target, label, { directory, from: chosen });
    const from = 'from' in fork ? fork.from : await versionNamed(target, name);
    const { path, created } = fork;
    report(
      options,
      { name, path, from, created },
      printable(
        created ? `Forked ${name} from version ${from}, on ${path}` : `The fork ${name} is on ${path}`,
      ),
    );
  },
});
