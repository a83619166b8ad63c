import { decodeName, encodeName, showName } from '../../encoding/text.js';
import { changeVolume } from '../../operations/client/change.js';
import { readVolume } from '../../operations/client/read.js';
import { UsageError } from '../../util/errors.js';
import { LATEST, checkLabel } from '../../volume/labels.js';
import { VERSION_HELP, defineCommand, flag, word } from '../command.js';
import { findTarget } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { versionNamed } from '../input/versions.js';
import { labelLines } from '../output/labels.js';
import { report } from '../output/print.js';

export const command = defineCommand({
  usage: 'branch [name] [from]',
  summary: 'Fork a branch from any version; or list the branches',
  examples: [['branch experiment 41', 'Start a branch called experiment at version 41']],
  options: (cli) =>
    cli
      .positional('name', word('The name of the branch; without it, the branches are listed'))
      .positional('from', word(`${VERSION_HELP} [default: latest]`))
      .option('delete', { ...flag('Remove the branch; its versions stay until they are pruned'), alias: 'd' })
      .conflicts('delete', 'from'),
  async run(options) {
    const target = findTarget(options.C);
    const { name } = options;
    if (name === undefined) {
      if (options.delete) throw new UsageError('name the branch to delete');
      const branches = await readVolume(terminal, target, ({ volume }) =>
        volume.kind.branches(volume).map((branch) => ({
          name: decodeName(branch.name),
          version: branch.tip,
          time: new Date(volume.versions.get(branch.tip).time).toISOString(),
          current: branch.name === volume.branch,
        })),
      );
      return report(
        options,
        branches,
        ...labelLines(branches).map((line, i) => `${branches[i].current ? '*' : ' '} ${line}`),
      );
    }
    const label = encodeName(name);
    if (options.delete) {
      const version = await changeVolume(terminal, target, { name: 'deleteBranch', label });
      return report(
        options,
        { name, version },
        `Deleted the branch ${showName(label)}, whose newest version was ${version}`,
      );
    }
    checkLabel(label);
    const version = await versionNamed(target, options.from ?? LATEST);
    await changeVolume(terminal, target, { name: 'branch', label, from: version });
    report(
      options,
      { name, version },
      `Forked ${showName(label)} from version ${version}; flexfs switch goes to it`,
    );
  },
});
