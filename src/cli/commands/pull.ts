import type { Clash, Conflict } from '../../editing/merge-terms.js';
import { decodeName, showName } from '../../encoding/text.js';
import { changeVolume } from '../../operations/client/change.js';
import { accessIn } from '../../operations/client/protocol.js';
import { peekAtHead } from '../../operations/store-files.js';
import { volumeKindOf } from '../../volume/kind.js';
import { defineCommand, flag, URL_WORD } from '../command.js';
import { pairOf } from '../input/remote-pair.js';
import { terminal } from '../input/terminal.js';
import { report } from '../output/print.js';
import { showCount, showTraffic } from '../output/units.js';

/** The message for each kind of conflict that was resolved without keeping both files. */
const OUTCOMES: Record<Clash, string> = {
  content: 'it is not deleted',
  attributes: 'both set its attributes; where you deleted it, it stays, and else yours hold',
  deleted: 'they deleted it; if you changed its content, it is back',
  moved: 'it stays where they moved it',
  taken: 'theirs stays',
  folder: 'its folder is gone',
  unit: 'it is not deleted',
  unignored: 'it is no longer ignored there, so yours is back under its old name',
};

function outcomeOf({ clash, keptAs, refs }: Conflict): string {
  if (refs) return `their repository stays, and your branches are in it under ${refs}`;
  return keptAs ? `yours is ${showName(keptAs)}` : OUTCOMES[clash];
}

export const command = defineCommand({
  usage: 'pull [url]',
  summary: 'Fetch the versions that another machine has pushed to a remote',
  examples: [
    ['pull', 'Pull from the remote that this store last used'],
    ['pull --merge -C work.flexfs', 'Pull, and merge in your own unpushed changes'],
  ],
  options: (cli) =>
    cli
      .positional('url', URL_WORD)
      .option('merge', flag('If both sides have changed, merge the two, and keep the versions of both')),
  async run(options) {
    const { target, daemon, access } = await pairOf(options.url, options.C);
    const { url } = access;
    const pushes = accessIn(daemon)?.url === url && !daemon?.readOnly;
    const { merged, pushed, ...result } = await changeVolume(terminal, target, {
      name: 'pull',
      access,
      merges: options.merge ? 'anyway' : pushes,
      pushes,
    });
    const conflicts = merged?.conflicts.map(({ path, keptAs, refs }) => ({
      path: decodeName(path),
      keptAs: keptAs ? decodeName(keptAs) : null,
      refs,
    }));
    const kind = merged && volumeKindOf(await peekAtHead(target.store));
    report(
      options,
      { url, ...result, paths: merged?.paths, conflicts },
      result.changed
        ? `Pulled ${showCount(result.versions, 'version')} from ${url}, up to ${result.version}: ${showTraffic(result)}`
        : `${url} has nothing new`,
      merged &&
        `Merged your changes${merged.paths > 0 ? ` to ${showCount(merged.paths, kind?.isFedByPushes ? 'ref' : 'path')}` : ''}`,
      merged?.conflicts.map(
        (conflict) => `  Both changed ${showName(conflict.path)}: ${outcomeOf(conflict)}`,
      ),
      merged?.hasOtherPassphrase && "The passphrase is now the remote's",
      merged && !pushed && 'flexfs push sends the result',
    );
  },
});
