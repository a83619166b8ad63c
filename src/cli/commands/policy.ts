import { parseDuration } from '../../encoding/quantities.js';
import { refuseIfAppendOnly } from '../../operations/client/append-only.js';
import { changeVolume } from '../../operations/client/change.js';
import { readVolume } from '../../operations/client/read.js';
import { withJob } from '../../operations/client/with-job.js';
import { planPrune } from '../../upkeep/retention/plan.js';
import { UsageError } from '../../util/errors.js';
import { type Rules, settingsOf } from '../../volume/settings.js';
import { defineCommand, flag, TARGET, text } from '../command.js';
import { parseRules, policyJson, showPolicy, withRuleOptions } from '../input/rules.js';
import { type Target, targetOf } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { notify, report } from '../output/print.js';
import { agreeTo, canAsk, FORCE, literally, type Removal, showIdleSize, YES } from '../removal.js';

/** The versions that the daemon would remove as soon as it had these rules. */
function removalBy(target: Target, rules: Rules): Promise<Removal> {
  return readVolume(terminal, target, async ({ volume, daemon }) => {
    const open = daemon?.openVersions ?? [];
    const { doomed } = await withJob(terminal, (job) => planPrune(volume, job, { rules }, open));
    return { doomed, total: volume.versions.count };
  });
}

export const command = defineCommand({
  usage: 'policy [target]',
  summary: 'Show or set the rules by which a mount removes old versions automatically',
  examples: [
    [
      'policy --keep-within 7d --keep-daily 90 --keep-monthly 24',
      'Keep all of 7 days, then 90 daily and 24 monthly versions',
    ],
  ],
  options: (cli) =>
    withRuleOptions(cli)
      .positional('target', TARGET)
      .option('every', text('How often to apply the rules while versions are being made [default: 1h]'))
      .option('clear', flag('Remove the policy, so that every version is kept'))
      .option('yes', YES)
      .option('force', FORCE),
  async run(options) {
    const typed = parseRules(options);
    const rules = typed && (options.yes || canAsk()) ? literally(typed) : typed;
    if (options.clear && rules) throw new UsageError('--clear removes the policy, and so takes no rules');
    if (options.every !== undefined && !rules)
      throw new UsageError('--every needs a rule, such as --keep-last 100');
    const target = targetOf(options);
    let policy = rules && { ...rules, every: parseDuration('--every', options.every ?? '1h') };
    if (rules?.doubtedSize !== undefined) notify(`warning: ${showIdleSize(rules)}`);
    if (rules && !options.force)
      await readVolume(terminal, target, (reading) =>
        refuseIfAppendOnly(terminal, reading, { url: target.url, first: 0, doing: 'a prune by this policy' }),
      );
    if (rules && !options.yes) await agreeTo(await removalBy(target, rules), 'this policy', typed);
    if (policy || options.clear)
      await changeVolume(terminal, target, {
        name: 'settings',
        change: { policy: policy ?? null, isPolicyForced: (policy && options.force) || null },
      });
    else policy = await readVolume(terminal, target, ({ volume }) => settingsOf(volume).policy);
    report(options, { policy: policyJson(policy) }, `Policy: ${showPolicy(policy)}`);
  },
});
