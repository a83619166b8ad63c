import { UnableError } from '../../errors.js';
import type { Access } from '../../remote/remote.js';
import { repair } from '../../remote/repair.js';
import { explain } from '../../store/sqlite/connection.js';
import { Store } from '../../store/store.js';
import { Pace } from '../../volume/pace.js';
import { changeMounted } from '../change.js';
import { TARGET, defineCommand, text } from '../command.js';
import { chosenTarget } from '../input/target.js';
import { paint, report } from '../output/print.js';
import { withProgress } from '../output/progress.js';
import { showCount, showSize } from '../output/units.js';
import { pairOf, withRemote } from '../remotes.js';

/** The store may be too damaged to open as a volume. */
async function repairUnmounted(path: string, access: Access) {
  const store = Store.openToWrite(path);
  try {
    if (store.isPartial) throw new UnableError('a cache mends itself as it is read');
    const pace = new Pace(store);
    const work = () =>
      withRemote(access, async (remote) => ({ ...(await repair(store, remote, pace)), ...remote.traffic }));
    return await withProgress(() => pace.describe(), work);
  } catch (error) {
    throw explain(error);
  } finally {
    await store.close();
  }
}

export const command = defineCommand({
  usage: 'repair [target]',
  summary: 'Read a whole store, and replace what is damaged from a replica',
  examples: [['repair work.flexfs --from https://host/work', 'Needs no passphrase']],
  options: (cli) =>
    cli.positional('target', TARGET).option('from', text('The replica [default: the remote used last]')),
  async run(options) {
    const { target, access } = await pairOf(options.from, chosenTarget(options));
    const result =
      (await changeMounted(target.store, { name: 'repair', access }))?.result ??
      (await repairUnmounted(target.store, access));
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
