import { changeVolume } from '../../operations/client/change.js';
import { TARGET, defineCommand } from '../command.js';
import { targetOf } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { notify, report } from '../output/print.js';
import { reportUnerased, showCollected } from '../removal.js';

export const command = defineCommand({
  usage: 'gc [target]',
  summary: 'Free and erase the disk space that pruned versions used',
  examples: [['gc ~/work', 'Free the space while ~/work stays mounted']],
  options: (cli) => cli.positional('target', TARGET),
  async run(options) {
    const target = targetOf(options);
    const result = await (target.url
      ? (await import('../../operations/client/remotes.js')).collectAt(terminal, target.url)
      : changeVolume(terminal, target, { name: 'gc' }));
    report(options, result, showCollected(result));
    reportUnerased(result);
    if ('keepsIgnored' in result && result.keepsIgnored)
      notify(
        'earlier states of ignored files are kept for undo and for merges; flexfs purge PATH erases those too',
      );
  },
});
