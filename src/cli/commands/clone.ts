import { printable } from '../../encoding/text.js';
import { noteFirstSight, withView } from '../../operations/client/remotes.js';
import { checkFreePath } from '../../operations/store-files.js';
import { clone } from '../../remote/clone.js';
import { lacksKey } from '../../remote/key-advice.js';
import type { Job } from '../../util/job.js';
import { canonicalPath } from '../../util/system.js';
import { ownerKeyOf } from '../../volume/signing.js';
import { defineCommand, neededWord } from '../command.js';
import { unlockWith } from '../input/secrets.js';
import { remoteUrl, textPath } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { notify, report } from '../output/print.js';
import { withProgress } from '../output/progress.js';
import { showCount, showTraffic } from '../output/units.js';

export const command = defineCommand({
  usage: 'clone <url> <store>',
  summary: 'Copy a remote volume, with all its history, into a new store file',
  examples: [['clone https://host/work work.flexfs', 'Download the volume; run it again to resume']],
  options: (cli) =>
    cli
      .positional('url', neededWord("The remote: a URL, or a replica's path"))
      .positional('store', neededWord('The store file to create')),
  async run(options) {
    const url = remoteUrl(options.url);
    const store = canonicalPath(textPath('store', options.store));
    checkFreePath(store);
    await withView(terminal, url, { unlock: unlockWith('wanted') }, async (view) => {
      const { volume, remote } = view;
      noteFirstSight(terminal, view);
      if (!ownerKeyOf(volume) && volume.encryption.isReadable) notify(lacksKey(url, store));
      let job: Job | undefined;
      const done = await withProgress(
        () => job?.progress ?? 'Fetching',
        () => clone(view, store, { onJob: (given) => (job = given) }),
      );
      const { version, root } = volume.summary;
      const versions = volume.versions.count;
      report(
        options,
        { url, store, version, root, versions, ...done, ...remote.traffic },
        printable(`Cloned ${showCount(versions, 'version')} into ${store}: ${showTraffic(remote.traffic)}`),
      );
    });
  },
});
