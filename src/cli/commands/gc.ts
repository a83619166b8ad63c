import type { Collected } from '../../volume/collect.js';
import { Pace } from '../../volume/pace.js';
import { withProgress } from '../access.js';
import { changeVolume } from '../change.js';
import { TARGET, defineCommand } from '../command.js';
import { report } from '../output.js';
import { targetOf } from '../target.js';
import { showSize } from '../units.js';

async function collectRemote(url: string): Promise<Collected> {
  const { accessToUrl, withRemote } = await import('../remotes.js');
  const pace = new Pace();
  return withRemote(await accessToUrl(url), (remote) =>
    withProgress(
      () => pace.describe(),
      () => remote.collect(pace),
    ),
  );
}

export const command = defineCommand({
  usage: 'gc [target]',
  summary: 'Give the space of pruned versions back to the disk',
  examples: [['gc ~/work', 'The mount stays in use meanwhile']],
  options: (cli) => cli.positional('target', TARGET),
  async run(options) {
    const target = targetOf(options);
    const result = await (target.url ? collectRemote(target.url) : changeVolume(target, { name: 'gc' }));
    report(
      options,
      result,
      `Freed ${showSize(result.freedBytes)}; the store is now ${showSize(result.storeBytes)}`,
    );
  },
});
