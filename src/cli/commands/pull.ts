import type { Clash, Conflict } from '../../editing/merge-terms.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import { hasSameKeyring, isEncrypted } from '../../format/head.js';
import { changeVolume } from '../../operations/client/change.js';
import { type Reading, readVolume } from '../../operations/client/read.js';
import { withRemote, withView } from '../../operations/client/remotes.js';
import { hasRemovedFrom, merge } from '../../operations/merge.js';
import { peekAtHead } from '../../operations/store-files.js';
import { fetchHead } from '../../remote/remote-head.js';
import { type Access, ConflictError } from '../../remote/remote.js';
import { UnableError } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import { volumeKindOf } from '../../volume/kind.js';
import { defineCommand, flag, URL_WORD } from '../command.js';
import { pairOf } from '../input/remote-pair.js';
import { unlockWith } from '../input/secrets.js';
import type { Target } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { report } from '../output/print.js';
import { withProgress } from '../output/progress.js';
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

/** True if the remote is append-only, and so refuses the store since a prune, a purge or a new passphrase. */
function isRefused(target: Target, access: Access): Promise<boolean> {
  const ask = ({ volume }: Reading) =>
    withRemote(terminal, access, async (remote) => {
      const { head } = await fetchHead(remote);
      return remote.isAppendOnly === true && hasRemovedFrom(head, volume);
    });
  return readVolume(terminal, target, ask, { key: 'optional' });
}

async function mergeInto(options: { json: boolean }, store: string, access: Access): Promise<void> {
  const unlock = unlockWith('needed');
  const head = await peekAtHead(store);
  // The keys that the store's passphrase opens also serve for the remote, whose passphrase may differ.
  if (isEncrypted(head)) await unlock(head);
  let job: Job | undefined;
  const { conflicts, ...merged } = await withProgress(
    () => job?.progress ?? 'Merging',
    () =>
      withView(terminal, access, { unlock }, (view) =>
        merge(store, view, { unlock, accessOfCache: () => access }, (given) => (job = given)),
      ),
  );
  const listed = conflicts.map(({ path, keptAs, refs }) => ({
    path: decodeName(path),
    keptAs: keptAs ? decodeName(keptAs) : null,
    refs,
  }));
  report(
    options,
    { url: access.url, changed: true, ...merged, conflicts: listed },
    `Took ${access.url}, and put your changes to ${showCount(merged.paths, volumeKindOf(head).isFedByPushes ? 'ref' : 'path')} on top, as version ${merged.version}`,
    conflicts.map((conflict) => `  Both changed ${showName(conflict.path)}: ${outcomeOf(conflict)}`),
    printable(`Your own versions, tags and branches stay in ${merged.before}`),
    !hasSameKeyring(head, await peekAtHead(store)) && "The passphrase is now the remote's",
    'flexfs push sends the result',
  );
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
      .option('merge', flag("If both sides have changed, put your changes on top of the remote's")),
  async run(options) {
    const { target, daemon, access } = await pairOf(options.url, options.C);
    const { url } = access;
    if (options.merge && daemon)
      throw new UnableError(`a merge replaces the store; unmount ${daemon.directory} first`);
    const result = await changeVolume(terminal, target, { name: 'pull', access }).catch((error: unknown) => {
      if (!options.merge || !(error instanceof ConflictError)) throw error;
    });
    if (!result || (options.merge && !result.changed && (await isRefused(target, access))))
      return mergeInto(options, target.store, access);
    report(
      options,
      { url, ...result },
      result.changed
        ? `Pulled ${showCount(result.versions, 'version')} from ${url}, up to ${result.version}: ${showTraffic(result)}`
        : `${url} has nothing new`,
    );
  },
});
