import { encodeName } from '../../encoding/text.js';
import { rangesOfNumbers } from '../../format/losses.js';
import { refuseIfAppendOnly } from '../../operations/client/append-only.js';
import { changeVolume } from '../../operations/client/change.js';
import { type Reading, readVolume } from '../../operations/client/read.js';
import { withJob } from '../../operations/client/with-job.js';
import { planPrune } from '../../upkeep/retention/plan.js';
import { bytesFreedBy } from '../../upkeep/retention/weigh.js';
import { UsageError } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import { defineCommand, flag, text, wordList } from '../command.js';
import { parseRules, withRuleOptions } from '../input/rules.js';
import { findTarget } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseVersionRange } from '../input/versions.js';
import { notify, report } from '../output/print.js';
import { showCount, showRanges, showSize } from '../output/units.js';
import { agreeTo, canAsk, FORCE, literally, showDoubts, showIdleSize, YES } from '../removal.js';

const SHOWN_SPARED = 5;

export const command = defineCommand({
  usage: 'prune [which..]',
  summary: 'Remove versions for good. Tags, branch tips and versions with open files stay',
  examples: [
    ['prune 7 20..45', 'Remove version 7 and versions 20 to 45'],
    ['prune --keep-within 2d --keep-daily 30 --dry-run', 'Show what these rules would remove'],
  ],
  options: (cli) =>
    withRuleOptions(cli)
      .positional('which', wordList('The versions to remove, or ranges such as 20..45'))
      .option('branch', text('Remove this branch, and the versions that no other branch has'))
      .option('dry-run', { ...flag('Show what would be removed, and the space that would free'), alias: 'n' })
      .option('trust-clock', flag('Apply the time-based rules even if the clock seems to have jumped'))
      .option('yes', YES)
      .option('force', FORCE),
  async run(options) {
    const { which = [], dryRun = false, trustClock, yes } = options;
    const typed = parseRules(options);
    const rules = typed && (yes || canAsk()) ? literally(typed) : typed;
    const branches = options.branch === undefined ? [] : [encodeName(options.branch)];
    if (!rules && which.length + branches.length === 0) {
      throw new UsageError('say what to remove: versions, --branch, or a rule such as --keep-last 100');
    }
    const target = findTarget(options.C);
    const plan = async (reading: Reading, job: Job) => {
      const { volume, daemon } = reading;
      const ranges = which.map((word) => parseVersionRange(volume, word));
      const request = { ranges, branches, rules, trustClock };
      const chosen = await planPrune(volume, job, request, daemon?.openVersions ?? []);
      const first = chosen.doomed.length > 0 ? chosen.doomed.reduce((a, b) => Math.min(a, b)) : undefined;
      if (!options.force && !dryRun)
        await refuseIfAppendOnly(terminal, reading, { url: target.url, first, doing: 'this prune' });
      const freed = dryRun ? await bytesFreedBy(volume, job, chosen.doomed) : undefined;
      return { ...chosen, total: volume.versions.count, freedBytes: freed };
    };
    const { doomed, spared, total, freedBytes, doubts } = await readVolume(
      terminal,
      target,
      (reading) => withJob(terminal, (job) => plan(reading, job)),
      { deletes: true },
    );
    const doubt = showDoubts(doubts);
    if (doubt) notify(`${doubt}; --trust-clock overrides that`);
    if (rules?.doubtedSize !== undefined) notify(`warning: ${showIdleSize(rules)}`);
    if (!dryRun && !yes) await agreeTo({ doomed, total }, 'this', typed);
    const removed = dryRun
      ? doomed.length
      : (await changeVolume(terminal, target, { name: 'prune', versions: doomed, branches })).removed;
    const ranges = rangesOfNumbers(doomed);
    const kept = [...spared].map(([version, reason]) => ({ version, reason }));
    report(
      options,
      { dryRun, removed, remaining: total - removed, ranges, kept, freedBytes },
      `${dryRun ? 'Would remove' : 'Removed'} ${removed} of ${showCount(total, 'version')}${removed ? `: ${showRanges(ranges)}` : ''}`,
      kept.slice(0, SHOWN_SPARED).map(({ version, reason }) => `Version ${version} stays: ${reason}`),
      kept.length > SHOWN_SPARED && `So do ${kept.length - SHOWN_SPARED} more`,
      removed !== 0 &&
        (freedBytes === undefined
          ? 'flexfs gc gives their space back'
          : `That would free about ${showSize(freedBytes)}`),
    );
  },
});
