import { existsSync } from 'node:fs';
import { launch } from '../../daemon/launch.js';
import { chooseDriver, preflight } from '../../daemon/preflight.js';
import type { DaemonSettings } from '../../daemon/settings.js';
import { encodeName, printable } from '../../encoding/text.js';
import { UnableError, UsageError } from '../../errors.js';
import { NAME_MAX, VERSIONS_NAME } from '../../fs/types.js';
import { DRIVER_NAMES } from '../../fuse/driver.js';
import { FIRST_BRANCH, createVolume } from '../../volume/create.js';
import { canonicalPath } from '../../volume/open.js';
import { defineCommand, flag, neededWord, text } from '../command.js';
import { notify, report } from '../output.js';
import { textPath } from '../target.js';
import { parseDuration } from '../units.js';

const DAY_MS = 86_400_000;

function parseVersionsName(given: string): string {
  const name = encodeName(given);
  if (/^\.{0,2}$|\//.test(name) || name.length > NAME_MAX) {
    throw new UsageError(`--versions-name needs a file name of up to ${NAME_MAX} bytes, not '${given}'`);
  }
  return name;
}

export const command = defineCommand({
  usage: 'mount <store> <dir>',
  summary: 'Mount a volume, creating the store and the directory if they are missing',
  examples: [['mount ~/work.flexfs ~/work', 'Returns when the mount is ready']],
  options: (cli) =>
    cli
      .positional('store', neededWord('The store file'))
      .positional('dir', neededWord('An empty directory'))
      .option('foreground', flag('Stay in the foreground and print the log'))
      .option('driver', {
        choices: DRIVER_NAMES,
        describe: 'The FUSE driver [default: native, if it is built]',
      })
      .option('read-only', flag('Refuse every change'))
      .option('branch', text('Mount this branch [default: the one last switched to]'))
      .option('allow-other', flag('Let other users in, as permissions allow'))
      .option('show-versions', flag('List the versions folder at the root'))
      .option('versions-name', text(`The name of the versions folder [default: ${VERSIONS_NAME}]`))
      .option('audit-every', text('Audit at this interval, such as 1d; status shows the result'))
      .option('autosave', text('How often a file that stays open is saved [default: 30s]')),
  async run(options) {
    const storeAsGiven = textPath('store', options.store);
    const { driver, notice } = chooseDriver(options.driver);
    const settings: DaemonSettings = {
      store: canonicalPath(storeAsGiven),
      storeAsGiven,
      directory: canonicalPath(textPath('directory', options.dir)),
      driver,
      branch: options.branch === undefined ? undefined : encodeName(options.branch),
      readOnly: options.readOnly ?? false,
      allowOther: options.allowOther ?? false,
      showVersions: options.showVersions ?? false,
      versionsName: parseVersionsName(options.versionsName ?? VERSIONS_NAME),
      autosaveMs: Math.min(DAY_MS, parseDuration('--autosave', options.autosave ?? '30s')),
      auditEveryMs:
        options.auditEvery === undefined ? undefined : parseDuration('--audit-every', options.auditEvery),
      foreground: options.foreground ?? false,
    };
    const { store, directory } = settings;
    await preflight(settings);
    if (notice) notify(notice);
    const created = !existsSync(store);
    if (created && (settings.branch ?? FIRST_BRANCH) !== FIRST_BRANCH) {
      throw new UnableError(`there is no store at ${store}, and so no branch ${options.branch}`);
    }
    if (created) (await createVolume(store)).forEach(notify);
    const announce = () =>
      report(
        options,
        { store, directory, driver, created },
        printable(`Mounted ${created ? 'a new volume, ' : ''}${store} on ${directory}`),
      );
    if (!settings.foreground) {
      (await launch(settings)).forEach(notify);
      return announce();
    }
    const { Daemon } = await import('../../daemon/daemon.js');
    process.chdir('/');
    const daemon = await Daemon.start(settings);
    announce();
    // The fuse-native driver keeps the event loop alive for good.
    await daemon.ended().finally(() => setImmediate(() => process.exit()));
  },
});
