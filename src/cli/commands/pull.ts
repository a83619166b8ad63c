import { decodeName, printable, showName } from '../../encoding/text.js';
import { changeVolume } from '../../operations/client/change.js';
import { withView } from '../../operations/client/remotes.js';
import { merge } from '../../operations/merge.js';
import { ConflictError, type Access } from '../../remote/remote.js';
import { UnableError } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import type { Clash } from '../../volume/editing/merge.js';
import { URL_WORD, defineCommand, flag } from '../command.js';
import { pairOf } from '../input/remote-pair.js';
import { unlockWith } from '../input/secrets.js';
import { report } from '../output/print.js';
import { withProgress } from '../output/progress.js';
import { showCount, showTraffic } from '../output/units.js';
import { terminal } from '../terminal.js';

/** The message for each kind of conflict that was resolved without keeping both files. */
const OUTCOMES: Record<Clash, string> = {
  content: 'it is not deleted',
  attributes: 'both set its attributes; where you deleted it, it stays, and else yours hold',
  deleted: 'they deleted it; if you changed its content, it is back',
  moved: 'it stays where they moved it',
  taken: 'theirs stays',
  folder: 'its folder is gone',
};

async function mergeInto(options: { json: boolean }, store: string, access: Access): Promise<void> {
  const unlock = unlockWith('needed');
  let job: Job | undefined;
  const { conflicts, ...merged } = await withProgress(
    () => job?.progress ?? 'Merging',
    () =>
      withView(terminal, access, { unlock }, (view) =>
        merge(store, view, { unlock, accessOfCache: () => access }, (given) => (job = given)),
      ),
  );
  const listed = conflicts.map(({ path, keptAs }) => ({
    path: decodeName(path),
    keptAs: keptAs ? decodeName(keptAs) : null,
  }));
  report(
    options,
    { url: access.url, changed: true, ...merged, conflicts: listed },
    `Took ${access.url}, and put your changes to ${showCount(merged.paths, 'path')} on top, as version ${merged.version}`,
    ...conflicts.map(
      ({ path, clash, keptAs }) =>
        `  Both changed ${showName(path)}: ${keptAs ? `yours is ${showName(keptAs)}` : OUTCOMES[clash]}`,
    ),
    printable(`Your own versions, tags and branches stay in ${merged.before}`),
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
    try {
      const result = await changeVolume(terminal, target, { name: 'pull', access });
      report(
        options,
        { url, ...result },
        result.changed
          ? `Pulled ${showCount(result.versions, 'version')} from ${url}, up to ${result.version}: ${showTraffic(result)}`
          : `${url} has nothing new`,
      );
    } catch (error) {
      if (!options.merge || !(error instanceof ConflictError)) throw error;
      await mergeInto(options, target.store, access);
    }
  },
});
