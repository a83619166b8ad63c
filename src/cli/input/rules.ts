/** The retention options that `prune` and `policy` share. */
import type { Argv } from 'yargs';
import { parseCount, parseDuration, parseSize } from '../../encoding/quantities.js';
import { EMPTY_STORE_BYTES } from '../../upkeep/retention/weigh.js';
import { PERIODS, type Rules, type Policy } from '../../volume/settings.js';
import { text } from '../command.js';
import { showDuration, showSize } from '../output/units.js';

const COUNTED = ['last', ...PERIODS] as const;

export function withRuleOptions<Options>(cli: Argv<Options>) {
  return cli
    .option('keep-last', text('Keep the newest N versions of each branch'))
    .option(
      'keep-within',
      text('Keep every state of the drive within this time of the newest, such as 12h or 7d'),
    )
    .option('keep-hourly', text('Keep the last version of each of the last N hours that have one'))
    .option('keep-daily', text('Keep the last version of each of the last N days that have one'))
    .option('keep-weekly', text('Keep the last version of each of the last N weeks that have one'))
    .option('keep-monthly', text('Keep the last version of each of the last N months that have one'))
    .option('keep-yearly', text('Keep the last version of each of the last N years that have one'))
    .option('max-size', text('Also remove the oldest versions until the store fits this size, such as 20G'));
}

/** Parses the retention options. Returns undefined if none was given. */
export function parseRules(options: Record<string, unknown>): Rules | undefined {
  const rules: Record<string, number> = {};
  const take = (rule: keyof Rules, option: string, parse: (option: string, text: string) => number) => {
    const value = options[option];
    if (typeof value === 'string') rules[rule] = parse(`--${option}`, value);
  };
  for (const rule of COUNTED) take(rule, `keep-${rule}`, parseCount);
  take('within', 'keep-within', parseDuration);
  take('maxSize', 'max-size', parseSize);
  if (Object.keys(rules).length === 0) return undefined;
  const isBare = /\d$/.test(String(options['max-size'])) && rules.maxSize < EMPTY_STORE_BYTES;
  return isBare ? { ...rules, maxSize: undefined, doubtedSize: rules.maxSize } : rules;
}

export function policyJson(policy: Policy | undefined) {
  return policy ? { ...policy, maxSize: policy.maxSize ?? policy.doubtedSize } : null;
}

export function showPolicy(policy: Policy | undefined): string {
  if (!policy) return 'keep everything';
  return [
    ...COUNTED.flatMap((rule) => (policy[rule] ? `--keep-${rule} ${policy[rule]}` : [])),
    ...(policy.within ? [`--keep-within ${showDuration(policy.within)}`] : []),
    ...(policy.maxSize === undefined ? [] : [`--max-size ${showSize(policy.maxSize).replace(' ', '')}`]),
    ...(policy.doubtedSize === undefined ? [] : [`--max-size ${policy.doubtedSize}`]),
    `--every ${showDuration(policy.every)}`,
  ].join(' ');
}
