import { Pace } from '../../volume/pace.js';
import type { Collected } from '../../volume/retention/collect.js';
import { changeVolume } from '../change.js';
import { TARGET, defineCommand } from '../command.js';
import { targetOf } from '../input/target.js';
import { report } from '../output/print.js';
import { withProgress } from '../output/progress.js';
import { showSize } from '../output/units.js';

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
