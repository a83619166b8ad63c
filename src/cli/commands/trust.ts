import { isatty } from 'node:tty';
import { printable } from '../../encoding/text.js';
import { withView } from '../../operations/client/remotes.js';
import { anchorRemote } from '../../remote/remote-head.js';
import { setAnchorAside } from '../../trust/anchor.js';
import { keysAcceptedBy } from '../../trust/keys.js';
import { offerOf, retrust, type Offer } from '../../upkeep/repair/retrust.js';
import { TARGET, defineCommand, flag } from '../command.js';
import { confirm } from '../input/confirm.js';
import { unlockWith } from '../input/secrets.js';
import { targetOf } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { linesOf, print, report } from '../output/print.js';
import { showCount, showSize, showTime } from '../output/units.js';

function describe({ volume, anchor, objection }: Offer): string[] {
  const { summary, versions } = volume;
  const { number, time, logicalBytes } = versions.newest;
  return linesOf([
    `${volume.path} ${objection ?? 'is trusted already'}`,
    `  Volume  ${summary.volumeId}, with ${showCount(versions.count, 'version')}`,
    `  Newest  version ${number}${volume.encryption.isReadable ? `, ${showTime(time)}, ${showSize(logicalBytes)} of files` : ''}`,
    `  Root    ${summary.root}`,
    anchor &&
      objection && [
        `  Before  version ${anchor.version} of volume ${anchor.volumeId}, root ${anchor.root}`,
        anchor.volumeId === summary.volumeId &&
          !keysAcceptedBy(anchor).includes(summary.publicKey) &&
          `  Key     ${summary.publicKey}; whatever it signs for this volume would be accepted from now on`,
      ],
  ]).map(printable);
}

async function retrustRemote(url: string, agree: (offer: Offer) => Promise<boolean>): Promise<void> {
  await withView(
    terminal,
    url,
    { judged: false, unlock: unlockWith('optional') },
    async ({ volume, theirs }) => {
      const offer = offerOf(volume, () => [...theirs.anchors]);
      if (!(await agree(offer)) || !offer.objection) return;
      setAnchorAside(url);
      await anchorRemote(url, volume.summary, { secretKey: volume.encryption.keys?.secrets.ownerKey });
    },
  );
}

export const command = defineCommand({
  usage: 'trust [target]',
  summary: 'Accept an unmounted store or a remote that flexfs refuses, such as a restored backup',
  examples: [['trust work.flexfs --dry-run', 'Show why the store is refused, without accepting it']],
  options: (cli) =>
    cli
      .positional('target', TARGET)
      .option('dry-run', { ...flag('Show what would be accepted, and change nothing'), alias: 'n' })
      .option('yes', { ...flag('Do not ask for confirmation, even on a terminal'), alias: 'y' }),
  async run(options) {
    let result = {};
    let accepted = false;
    const agree = async (offer: Offer): Promise<boolean> => {
      const { volumeId, root, version } = offer.volume.summary;
      result = { volumeId, root, version, objection: offer.objection ?? null };
      const asks = offer.objection !== undefined && !options.dryRun && !options.yes && isatty(0);
      if (!options.json) print(...describe(offer));
      else if (asks) process.stderr.write(`${describe(offer).join('\n')}\n`);
      if (asks) await confirm('Trust it from now on?');
      return (accepted = offer.objection !== undefined && !options.dryRun);
    };
    const { store, url } = targetOf(options);
    await (url ? retrustRemote(url, agree) : retrust(store, agree, unlockWith('wanted')));
    report(
      options,
      { ...result, accepted },
      accepted && 'Trusted. flexfs verify checks that all of it is there',
    );
  },
});
