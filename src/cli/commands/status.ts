import { parseDuration } from '../../encoding/quantities.js';
import { printable } from '../../encoding/text.js';
import { readVolume } from '../../operations/client/read.js';
import { DamageError, UsageError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { defineCommand, flag, TARGET, text } from '../command.js';
import { targetOf } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { print, report } from '../output/print.js';
import { prometheusLines } from '../output/prometheus.js';
import { statusOf } from '../status/facts.js';
import { damageGauge, gaugesOf } from '../status/gauges.js';
import { statusRows } from '../status/text.js';

export const command = defineCommand({
  usage: 'status [target]',
  summary: "Show a volume's current version, root hash, sizes and alarms",
  examples: [
    ['status ~/work --json', 'Print the status of ~/work as JSON'],
    ['status ~/work --check', 'Print only what is wrong, and say it in the exit code'],
  ],
  options: (cli) =>
    cli
      .positional('target', TARGET)
      .option('sizes', flag('Work out what deduplication and compression save, even on a large volume'))
      .option(
        'check',
        flag(
          'Exit with 1 if damage is known, and with 3 if a push or a scheduled audit is overdue or room is short',
        ),
      )
      .option('prometheus', flag("Print the alarms and sizes in Prometheus's text format"))
      .option('push-within', text("A push is overdue after this time [default: the mount's, or else 1d]")),
  async run(options) {
    const { check, prometheus, pushWithin } = options;
    if (prometheus && options.json) throw new UsageError('choose one of --prometheus and --json');
    const pushWithinMs = pushWithin === undefined ? undefined : parseDuration('--push-within', pushWithin);
    const target = targetOf(options);
    // A monitor asks often, so it measures nothing, and does not change where versions fall.
    const isMonitor = Boolean(check || prometheus);
    const status = await readVolume(
      terminal,
      target,
      (reading) =>
        statusOf(reading, { sizes: options.sizes || (isMonitor ? false : undefined), pushWithinMs }),
      { durable: !isMonitor, isPassive: isMonitor, key: 'optional' },
    ).catch((error: unknown) => {
      if (prometheus && error instanceof DamageError)
        print(...prometheusLines(target.url ?? canonicalPath(target.store), [damageGauge(true)]));
      throw error;
    });
    const { alarms } = status;
    if (check && alarms.length > 0) process.exitCode = alarms.some(({ kind }) => kind === 'damage') ? 1 : 3;
    if (prometheus) print(...prometheusLines(status.store, gaugesOf(status)));
    else if (check && !options.json)
      for (const { message } of alarms) print(printable(`${status.store}: ${message}`));
    else report(options, status, statusRows(status));
  },
});
