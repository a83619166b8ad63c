import { toHex } from '../../encoding/bytes.js';
import { shellWords } from '../../encoding/shell.js';
import { printable } from '../../encoding/text.js';
import { checkedOf } from '../../operations/client/alarms.js';
import { type Reading, readTrusted } from '../../operations/client/read.js';
import { isUrl } from '../../remote/urls.js';
import { noteFullCheck, readAcceptedLoss } from '../../trust/health.js';
import { layer2WithRoot } from '../../upkeep/checks/auditing.js';
import { type Verification, verifyVolume } from '../../upkeep/checks/verify.js';
import { parseRoot } from '../audit/options.js';
import { acceptedLine, findingJson, findingLine, splitAccepted } from '../audit/report.js';
import { defineCommand, TARGET, text } from '../command.js';
import { asReplica, targetOf } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { paint, report } from '../output/print.js';
import { Progress } from '../output/progress.js';
import { showCount, showSize } from '../output/units.js';

function nextStep(location: string, { findings, lost }: Verification): string {
  if (isUrl(location)) return 'To mend it, run flexfs push --repair from a sound store';
  const command = `flexfs repair ${shellWords([location])}`;
  if (lost.count === 0) return `Every version can still be read. To mend the store, run ${command}`;
  if (lost.hasUnrecorded || findings.some(({ isHarmless }) => isHarmless))
    return `To mend what can be, run ${command}`;
  return `A repair found no copy of this. ${command} --from URL tries a replica, and --accept-loss accepts the loss`;
}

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
      const onProgress = (done: Verification) =>
        progress.update(
          () =>
            `Verifying: version ${done.versions} of ${volume.versions.count}, ${showSize(done.bytes)} read`,
        );
      const done = await verifyVolume(
        volume,
        onProgress,
        root ? undefined : readAcceptedLoss(volume.head.volumeId),
      );
      progress.end();
      const { versions, blocks, bytes } = done;
      const [failures, accepted] = splitAccepted(done.findings);
      const ok = failures.length === 0;
      if (!ok) process.exitCode = 1;
      if (!root) await noteFullCheck(checkedOf({ volume }), ok, 'flexfs verify');
      const read = `${showCount(versions, 'version')} and ${showCount(blocks, 'sound block')} (${showSize(bytes)})`;
      report(
        options,
        {
          ok,
          root: toHex(volume.head.layer2.hash),
          versions,
          blocks,
          bytes,
          failures: failures.map(findingJson),
          accepted: accepted.map(findingJson),
        },
        ok
          ? `${paint('green', accepted.length > 0 ? 'No new damage' : 'No damage')}: read ${read}`
          : `${paint('red', 'DAMAGE')} in ${showCount(failures.length, 'place')}, after reading ${read}`,
        failures.map(findingLine),
        acceptedLine(accepted),
        !ok && printable(nextStep(volume.path, done)),
      );
    };
    await readTrusted(
      terminal,
      asReplica(targetOf(options)),
      { root, key: 'optional', workload: 'reading', reportsDamage: true },
      verify,
    );
  },
});
