import { basename } from 'node:path';
import { decodeName, encodeName, showName } from '../../encoding/text.js';
import { changeVolume } from '../../operations/client/change.js';
import { joinPath } from '../../volume/tree.js';
import { defineCommand, neededWord, text } from '../command.js';
import { checkNewNames, findPath, findTarget, hostPath, workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { relativePath } from '../output/changes.js';
import { notify, report } from '../output/print.js';
import { showFiles, showSize } from '../output/units.js';

export const command = defineCommand({
  usage: 'import <dir>',
  summary: 'Copy a folder of this machine into the volume, as one version',
  examples: [
    ['import ~/old/thesis', 'Copy the folder to thesis, in the folder that you are in'],
    ['import ~/old/thesis --to . -C ~/work.flexfs', "Copy the folder's entries to the top of a store"],
  ],
  options: (cli) =>
    cli
      .positional('dir', neededWord('The folder to copy'))
      .option(
        'to',
        text(
          'The path that the copy gets. A folder that is there is joined with it [default: the name of DIR]',
        ),
      ),
  async run(options) {
    const { dir, C } = options;
    const from = hostPath('folder', dir);
    const name = /(^|\/)\.\.?\/*$/.test(dir) ? '' : basename(dir);
    const target = options.to === undefined ? findTarget(C) : findPath(options.to, C);
    const to = options.to === undefined && name ? joinPath(target.path, encodeName(name)) : target.path;
    checkNewNames('--to', to);
    const { notices, isSteady, ...result } = await changeVolume(terminal, target, {
      name: 'import',
      from,
      to,
      pid: process.pid,
    });
    const { version, previous, files, bytes } = result;
    const shown = showName(relativePath(to, workingFolder(target, C)));
    report(
      options,
      { ...result, changed: version !== previous, to: decodeName(to), omitted: notices },
      `Imported ${showFiles(files)} (${showSize(bytes)}) to ${shown}${version === previous ? '; that made no version, since all was there already or is ignored' : `, as version ${version}`}`,
    );
    notices.forEach(notify);
    // The copy of a file that kept changing may be a mix of several of its states.
    if (!isSteady) process.exitCode = 3;
  },
});
