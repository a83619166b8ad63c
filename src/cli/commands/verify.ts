import { toHex } from '../../encoding/bytes.js';
import { readTrusted, type Reading } from '../../operations/client/read.js';
import { layer2WithRoot } from '../../volume/checks/auditing.js';
import { verifyVolume } from '../../volume/checks/verify.js';
import { parseRoot } from '../audit/options.js';
import { findingJson, findingLine } from '../audit/report.js';
import { TARGET, defineCommand, text } from '../command.js';
import { targetOf } from '../input/target.js';
import { paint, print, report } from '../output/print.js';
import { Progress } from '../output/progress.js';
import { showCount, showSize } from '../output/units.js';
import { terminal } from '../terminal.js';

export const command = defineCommand({
  usage: 'verify [target]',
  summary: 'Read every version in full, and list all the damage',
  examples: [['verify ~/work', 'List all the damage in ~/work, such as after a failed audit']],
  options: (cli) =>
    cli
      .positional('target', TARGET)
      .option('root', text("Trust this root hash, in hex, instead of this machine's record")),
  async run(options) {
    const root = options.root === undefined ? undefined : parseRoot(options.root);
    const verify = async ({ volume: whole, access }: Reading): Promise<void> => {
      // A cache holds only part of its volume, so verify its remote instead.
      if (access) {
        const { withView } = await import('../../operations/client/remotes.js');
        return withView(
          terminal,
          access,
          { judged: !root, unlock: () => whole.encryption.keys?.secrets },
          verify,
        );
      }
      const volume = root ? whole.withHead({ layer2: layer2WithRoot(whole, root) }) : whole;
      const progress = new Progress();
      const { findings, versions, blocks, bytes } = await verifyVolume(volume, (done) =>
        progress.update(
          () =>
            `Verifying: version ${done.versions} of ${volume.versions.count}, ${showSize(done.bytes)} read`,
        ),
      );
      progress.end();
      const ok = findings.length === 0;
      if (!ok) process.exitCode = 1;
      const read = `${showCount(versions, 'version')} and ${showCount(blocks, 'sound block')} (${showSize(bytes)})`;
      report(
        options,
        {
          ok,
          root: toHex(volume.head.layer2.hash),
          versions,
          blocks,
          bytes,
          failures: findings.map(findingJson),
        },
        ok
          ? `${paint('green', 'No damage')}: read ${read}`
          : `${paint('red', 'DAMAGE')} in ${showCount(findings.length, 'place')}, after reading ${read}`,
      );
      if (!options.json) for (const finding of findings) print(findingLine(finding));
    };
    await readTrusted(terminal, targetOf(options), { root, key: 'optional', workload: 'reading' }, verify);
  },
});
