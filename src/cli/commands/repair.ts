import { repairStore } from '../../operations/client/replicas.js';
import { TARGET, defineCommand, text } from '../command.js';
import { pairOf } from '../input/remote-pair.js';
import { chosenTarget } from '../input/target.js';
import { paint, report } from '../output/print.js';
import { showCount, showSize } from '../output/units.js';
import { terminal } from '../terminal.js';

export const command = defineCommand({
  usage: 'repair [target]',
  summary: "Read a whole store, and replace damaged data with a remote's copy",
  examples: [
    ['repair work.flexfs --from https://host/work', 'Repair a store from this remote; needs no passphrase'],
  ],
  options: (cli) =>
    cli
      .positional('target', TARGET)
      .option('from', text('The URL of the remote to repair from [default: the one used last]')),
  async run(options) {
    const { target, access } = await pairOf(options.from, chosenTarget(options));
    const result = await repairStore(terminal, target.store, access);
    const { healed, bytes, lost } = result;
    const count = (number: number) => showCount(number, 'block or record', 'blocks and records');
    if (lost > 0) process.exitCode = 1;
    report(
      options,
      { ok: lost === 0, url: access.url, ...result },
      healed + lost === 0
        ? `${paint('green', 'No damage')}: there was nothing to mend`
        : `Mended ${count(healed)} (${showSize(bytes)}) from ${access.url}`,
      ...(lost > 0
        ? [
            `${paint('red', 'DAMAGE')} remains: the replica lacks ${count(lost)} too; flexfs verify lists them`,
          ]
        : []),
    );
  },
});
