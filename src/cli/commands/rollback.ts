import { changeVolume } from '../../operations/client/change.js';
import { previewVersion } from '../../operations/client/preview.js';
import { readVolume } from '../../operations/client/read.js';
import { rollbackTo } from '../../volume/relation.js';
import { DRY_RUN, VERSION_HELP, defineCommand, neededWord } from '../command.js';
import { findTarget, workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseVersion, versionNamed } from '../input/versions.js';
import { changeJson, changeLines } from '../output/changes.js';
import { report } from '../output/print.js';

export const command = defineCommand({
  usage: 'rollback <to>',
  summary: 'Put all files back as they were in an earlier version, as a new version',
  examples: [['rollback 41', 'Return to version 41; later versions stay, so this can be undone']],
  options: (cli) => cli.positional('to', neededWord(VERSION_HELP)).option('dry-run', DRY_RUN),
  async run(options) {
    const target = findTarget(options.C);
    if (options.dryRun) {
      return readVolume(terminal, target, ({ volume }) => {
        volume.kind.refuseEdits();
        const { version } = parseVersion(volume, options.to);
        const changes = previewVersion(volume, rollbackTo(version));
        const [from, previous] = [version.number, volume.tip.number];
        report(
          options,
          {
            dryRun: true,
            version: previous,
            from,
            previous,
            changed: changes.length > 0,
            changes: changes.map(changeJson),
          },
          changes.length === 0
            ? `The tree is already as in version ${from}`
            : `Would roll back to version ${from}:`,
          changeLines(changes, workingFolder(target, options.C), Infinity),
        );
      });
    }
    const to = await versionNamed(target, options.to);
    const { previous, version } = await changeVolume(terminal, target, {
      name: 'rollback',
      to,
      pid: process.pid,
    });
    report(
      options,
      { version, from: to, previous, changed: version !== previous },
      version === previous
        ? `The tree is already as in version ${to}`
        : `Rolled back to version ${to}, as version ${version}. To undo: flexfs rollback ${previous}`,
    );
  },
});
