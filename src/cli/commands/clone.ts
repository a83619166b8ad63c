import { printable } from '../../encoding/text.js';
import { clone } from '../../remote/clone.js';
import { canonicalUrl } from '../../remote/connect.js';
import { extendSqlite } from '../../store/sqlite/connection.js';
import { checkFreePath } from '../../store/sqlite/file.js';
import { canonicalPath } from '../../system.js';
import { ownerKeyOf } from '../../volume/opening/signing.js';
import type { Pace } from '../../volume/pace.js';
import { defineCommand, neededWord } from '../command.js';
import { unlockWith } from '../input/secrets.js';
import { textPath } from '../input/target.js';
import { notify, report } from '../output/print.js';
import { withProgress } from '../output/progress.js';
import { showCount, showTraffic } from '../output/units.js';
import { accessToUrl, lacksKey, noteFirstSight, withView } from '../remotes.js';

export const command = defineCommand({
  usage: 'clone <url> <store>',
  summary: 'Make a store of all that a remote holds',
  examples: [['clone https://host/work work.flexfs', 'If it is cut short, the same command goes on']],
  options: (cli) =>
    cli.positional('url', neededWord('The remote')).positional('store', neededWord('The file to create')),
  async run(options) {
    const url = canonicalUrl(options.url);
    const store = canonicalPath(textPath('store', options.store));
    checkFreePath(store);
    extendSqlite();
    await withView(await accessToUrl(url), { unlock: unlockWith('wanted') }, async (view) => {
      const { volume, remote } = view;
      noteFirstSight(view);
      if (!ownerKeyOf(volume) && !volume.isLocked) notify(lacksKey(url));
      let pace: Pace | undefined;
      const done = await withProgress(
        () => pace?.describe() ?? 'Fetching',
        () => clone(view, store, { onPace: (given) => (pace = given) }),
      );
      const { version, root } = volume.mark;
      const versions = volume.versions.count;
      report(
        options,
        { url, store, version, root, versions, ...done, ...remote.traffic },
        printable(`Cloned ${showCount(versions, 'version')} into ${store}: ${showTraffic(remote.traffic)}`),
      );
    });
  },
});
