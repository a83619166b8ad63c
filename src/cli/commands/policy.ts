import { UsageError } from '../../errors.js';
import { settingsOf } from '../../volume/settings.js';
import { changeVolume } from '../change.js';
import { TARGET, defineCommand, flag, text } from '../command.js';
import { parseRules, showPolicy, withRuleOptions } from '../input/rules.js';
import { targetOf } from '../input/target.js';
import { parseDuration } from '../input/values.js';
import { report } from '../output/print.js';
import { readVolume } from '../read.js';

export const command = defineCommand({
  usage: 'policy [target]',
  summary: 'Show or store the rules by which the daemon prunes and collects',
  examples: [['policy --keep-within 7d --keep-daily 90 --keep-monthly 24', 'Thin out history as it ages']],
  options: (cli) =>
    withRuleOptions(cli)
      .positional('target', TARGET)
      .option('every', text('How often to apply the rules while versions are being made [default: 1h]'))
      .option('clear', flag('Keep everything again')),
  async run(options) {
    const rules = parseRules(options);
    if (options.clear && rules) throw new UsageError('--clear removes the policy, and so takes no rules');
    if (options.every !== undefined && !rules)
      throw new UsageError('--every needs a rule, such as --keep-last 100');
    const target = targetOf(options);
    let policy = rules && { ...rules, every: parseDuration('--every', options.every ?? '1h') };
    if (policy || options.clear)
      await changeVolume(target, { name: 'settings', change: { policy: policy ?? null } });
    else policy = await readVolume(target, ({ volume }) => settingsOf(volume).policy);
    report(options, { policy: policy ?? null }, `Policy: ${showPolicy(policy)}`);
  },
});
