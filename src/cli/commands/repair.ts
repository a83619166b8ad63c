import { repairStore } from '../../operations/client/repair.js';
import { readAnchor } from '../../trust/anchor.js';
import { noteFullCheck } from '../../trust/health.js';
import { isExpected, unless } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { reportRepair } from '../audit/repair-report.js';
import { defineCommand, flag, TARGET, text } from '../command.js';
import { storeAndRemote } from '../input/remote-pair.js';
import { chosenTarget } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { Progress } from '../output/progress.js';

export const command = defineCommand({
  usage: 'repair [target]',
  summary: 'Rebuild a damaged store from all that can be read, and say what is lost',
  examples: [
    ['repair work.flexfs', 'Repair a store, with the remote that it used last if there is one'],
    ['repair work.flexfs --from https://host/work', 'Take what the store has lost from this replica'],
    ['repair work.flexfs --accept-loss', 'Have audit and verify report only new damage from now on'],
  ],
  options: (cli) =>
    cli
      .positional('target', TARGET)
      .option('from', text('The URL or path of a replica to repair from [default: the one used last]'))
      .option('accept-loss', flag('Accept what is lost for good, so that new damage stands out'))
      .option('trust-unsigned', flag('Also bring back versions that no surviving signature covers')),
  async run(options) {
    const { target, daemon, access } = await storeAndRemote(options.from, chosenTarget(options));
    const progress = new Progress();
    const trustsUnsigned = options.trustUnsigned ?? false;
    const result = await repairStore(terminal, {
      store: target.store,
      daemon,
      access,
      needsReplica: options.from !== undefined,
      acceptsLoss: options.acceptLoss ?? false,
      trustsUnsigned,
      onProgress: (describe) => progress.update(describe),
    }).finally(() => progress.end());
    const isSound = reportRepair({ json: options.json, store: target.store, trustsUnsigned }, result);
    const location = canonicalPath(target.store);
    const anchor = unless(isExpected, () => readAnchor(location));
    if (anchor && result.verification)
      await noteFullCheck({ location, volumeId: anchor.volumeId }, isSound, 'flexfs repair');
  },
});
