import { existsSync, readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { launch } from '../../daemon/launch.js';
import { checkAllowOther, chooseDriver, preflight } from '../../daemon/preflight.js';
import type { DaemonSettings } from '../../daemon/settings.js';
import { parseDuration, parseSize } from '../../encoding/quantities.js';
import { decodeName, encodeName, printable } from '../../encoding/text.js';
import { isEncrypted } from '../../format/head.js';
import { NAME_MAX } from '../../format/names.js';
import { VERSIONS_NAME } from '../../fs/types.js';
import { DRIVER_NAMES } from '../../fuse/driver.js';
import { mountOfStore } from '../../mounts/mount-table.js';
import { type BranchMountRequest, flushDaemon } from '../../operations/client/protocol.js';
import type { VolumeLocation } from '../../operations/frontend.js';
import { peekAtHead } from '../../operations/store-files.js';
import { keepKey } from '../../remote/key-advice.js';
import { readLinks } from '../../remote/link.js';
import type { Access } from '../../remote/remote.js';
import { canonicalUrl, isUrl } from '../../remote/urls.js';
import { readAnchor } from '../../trust/anchor.js';
import { isExpected, UnableError, UsageError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { volumeKindOf } from '../../volume/kind.js';
import { createVolume, FIRST_BRANCH } from '../../volume/opening/create.js';
import { anchorsAt } from '../../volume/opening/open.js';
import { defineCommand, flag, neededWord, text, texts } from '../command.js';
import { accessTo, accessToKept, givenPassphrase, unlockWith, unusedPassphrase } from '../input/secrets.js';
import { checkReplicaPlace, remoteUrl, textPath } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { notify, report } from '../output/print.js';
import { usualUrl } from '../../remote/kept-remotes.js';

const DAY_MS = 86_400_000;
const MIN_CACHE_BYTES = 2 ** 22;

function parseVersionsName(given: string): string {
  const name = encodeName(given);
  if (/^\.{0,2}$|\//.test(name) || name.length > NAME_MAX) {
    throw new UsageError(`--versions-name needs a file name of up to ${NAME_MAX} bytes, not '${given}'`);
  }
  return name;
}

function parseCacheSize(given: string | undefined, url: string | undefined): number | undefined {
  if (!url && given !== undefined) throw new UsageError('--cache-size is for a mount of a URL');
  const bytes = parseSize('--cache-size', given ?? '1G');
  if (bytes < MIN_CACHE_BYTES) throw new UsageError('--cache-size must be at least 4M');
  return url ? bytes : undefined;
}

/** Reading all of a remote costs traffic, so a mount of a URL does it only when asked. */
function parseReadAll(
  options: { auditEvery?: string; readAllEvery?: string },
  url: string | undefined,
): number | undefined {
  if (options.readAllEvery !== undefined && options.auditEvery === undefined)
    throw new UsageError('--read-all-every needs --audit-every');
  const given = options.readAllEvery ?? (url ? 'never' : '30d');
  return given === 'never' ? undefined : parseDuration('--read-all-every', given);
}

function absentStore(store: string, why: string): UnableError {
  return new UnableError(
    `there is no store at ${store}, ${why}. Is its disk absent? If the disk is lost, copy a replica there with flexfs clone, or start a new volume with flexfs init`,
  );
}

function isEmptyOrMissing(directory: string): boolean {
  return !existsSync(directory) || readdirSync(directory).length === 0;
}

function refuseAbsent(
  { store, storeAsGiven }: DaemonSettings,
  options: { noRecreate?: boolean; fromFstab?: boolean },
): void {
  if (existsSync(store)) return;
  const wasThere = anchorsAt(storeAsGiven).length > 0;
  // A disk that is not mounted leaves an empty mount point, or no folder at all. Saves to a new store there would be hidden
  // when the disk is back.
  const mayBeAbsent = isEmptyOrMissing(dirname(store));
  if (wasThere && (mayBeAbsent || options.noRecreate || options.fromFstab))
    throw absentStore(store, 'although there was one before');
  if (options.fromFstab && mayBeAbsent) throw absentStore(store, 'and its folder is empty or missing');
}

async function createIfMissing({ store, branch = FIRST_BRANCH }: DaemonSettings): Promise<boolean> {
  if (existsSync(store)) return false;
  if (branch !== FIRST_BRANCH)
    throw new UnableError(`there is no store at ${store}, and so no branch ${decodeName(branch)}`);
  (await createVolume(store)).forEach(notify);
  return true;
}

/** The first of some remotes that has a volume. One that cannot be reached counts as empty, unless it is known to have had one. */
async function holderAmong(accesses: readonly Access[]): Promise<Access | undefined> {
  for (const access of accesses) {
    const { withRemote } = await import('../../operations/client/remotes.js');
    const state = await withRemote(terminal, access, (remote) => remote.state()).catch((error: unknown) => {
      if (!isExpected(error) || readAnchor(access.url)) throw error;
    });
    if (state) return access;
  }
  return undefined;
}

/**
 * Completes the settings from the store's head: unlocks an encrypted volume, and makes a Git volume
 * read-only. The passphrase is asked for here, because a daemon has no terminal.
 */
async function adjust(settings: DaemonSettings): Promise<DaemonSettings> {
  const { store, cacheBytes } = settings;
  const head = await peekAtHead(store);
  const secrets = isEncrypted(head) ? await unlockWith('needed')(head) : undefined;
  if (!secrets && (await givenPassphrase()))
    notify('a passphrase was given, but the volume is not encrypted');
  const { isFedByPushes } = volumeKindOf(head);
  if (isFedByPushes && settings.access && !cacheBytes)
    throw new UsageError('a Git volume mounts read-only, and so without --push');
  const links = readLinks(store, head);
  const given = [settings.access ?? [], settings.others ?? []].flat();
  const kept =
    settings.readOnly || isFedByPushes
      ? []
      : (links?.kept ?? []).filter(({ url }) => !given.some((each) => each.url === url));
  for (const known of kept) given.push(await accessToKept(known));
  const [access, others] = [given.at(0), given.slice(1)];
  const lastUrl = usualUrl(links);
  const replica = cacheBytes
    ? undefined
    : (access ?? (lastUrl ? await accessTo(lastUrl, undefined, { asks: false }) : undefined));
  return { ...settings, access, others, secrets, replica, readOnly: settings.readOnly || isFedByPushes };
}

/** The options that belong to a store's daemon, and so only to its first mount. */
const OF_DAEMON = [
  'foreground',
  'driver',
  'showVersions',
  'versionsName',
  'auditEvery',
  'onFailure',
  'pushWithin',
  'autosave',
  'push',
  'cacheSize',
] as const;

/** Has the daemon of a mounted store mount another branch. Resolves to false if the store is not mounted. */
async function mountBeside(
  target: VolumeLocation,
  mount: BranchMountRequest,
  options: Partial<Record<(typeof OF_DAEMON)[number], unknown>>,
): Promise<boolean> {
  const { mountBranch, storeOf } = await import('../../operations/client/forks.js');
  const store = await storeOf(target);
  // Each mount of a Git volume has a daemon of its own.
  if (!mountOfStore(store) || !(await flushDaemon(store, false, { isPassive: true }))) return false;
  if (volumeKindOf(await peekAtHead(store)).isFedByPushes) return false;
  const given = OF_DAEMON.find((name) => options[name] !== undefined)?.replace(
    /[A-Z]/g,
    (letter) => `-${letter.toLowerCase()}`,
  );
  if (given)
    throw new UsageError(
      `${target.store} is mounted already, and its first mount decides --${given}; leave that out`,
    );
  if (mount.allowOther) checkAllowOther();
  await mountBranch(target, mount);
  return true;
}

export const command = defineCommand({
  usage: 'mount <store> <dir>',
  summary: 'Mount a volume on a folder, creating the store file and the folder if need be',
  examples: [
    ['mount ~/work.flexfs ~/work', 'Mount a store on ~/work, and return once it is ready'],
    [
      'mount ~/work.flexfs ~/work --push https://host/work',
      'Stay in step with the other machines; a missing store is cloned',
    ],
    ['mount https://host/work ~/work', 'Mount a remote: fetch files on demand, and push each save'],
  ],
  options: (cli) =>
    cli
      .positional('store', neededWord('The store file that holds the volume, or the URL of a remote'))
      .positional('dir', neededWord('The empty directory to mount on'))
      .option('foreground', flag('Stay in the foreground and print the log'))
      .option('driver', {
        choices: DRIVER_NAMES,
        describe: 'The FUSE driver [default: native, if it is built]',
      })
      .option(
        'adopt',
        flag(
          'Take over a directory that is not empty: import it, and keep the original as DIR.before-flexfs',
        ),
      )
      .option('read-only', flag('Mount read-only'))
      .option('no-exec', flag('Do not allow programs in the mount to be executed'))
      .option(
        'no-recreate',
        flag('Fail if a store that was here before is missing, as when its disk is absent'),
      )
      .option('from-fstab', { type: 'boolean', hidden: true })
      .option('quiet', flag('Print nothing on success'))
      .option(
        'branch',
        text('Mount this branch, also if the store is mounted already [default: the one last switched to]'),
      )
      .option('allow-other', flag('Let other users access the mount, as file permissions allow'))
      .option('show-versions', flag('Show the hidden folder of old versions in listings of the top folder'))
      .option('versions-name', text(`The name of the folder of old versions [default: ${VERSIONS_NAME}]`))
      .option(
        'audit-every',
        text('Audit the volume at this interval, such as 1d; flexfs status shows the result'),
      )
      .option(
        'read-all-every',
        text(
          'Have those audits also read all data within this time, or never [default: 30d, and never for a URL]',
        ),
      )
      .option(
        'on-failure',
        text('Run this shell command when an audit fails, a read meets damage, or sync is stuck'),
      )
      .option('push-within', text('Count pushes as failing once changes have waited this long [default: 1h]'))
      .option('autosave', text('How often a file that stays open is saved [default: 30s]'))
      .option(
        'push',
        texts('Stay in step with this remote: a URL, or a path on another disk; may be repeated'),
      )
      .option('cache-size', text('When mounting a URL: the size of the local cache [default: 1G]'))
      .conflicts('push', 'read-only')
      .conflicts('adopt', ['read-only', 'branch']),
  async run(options) {
    const url = isUrl(options.store) ? canonicalUrl(options.store) : undefined;
    const pushUrls = [...new Set(options.push?.map(remoteUrl))];
    if (url && pushUrls.length > 0)
      throw new UsageError('a mount of a URL pushes to that URL; leave out --push');
    if (url && options.adopt)
      throw new UsageError('--adopt is for a store; mount one with --adopt --push URL, or use flexfs import');
    const directory = canonicalPath(textPath('directory', options.dir));
    const readOnly = options.readOnly ?? false;
    if (options.branch !== undefined) {
      const store = url ?? canonicalPath(textPath('store', options.store));
      const { noExec = false, allowOther = false } = options;
      if (
        await mountBeside(
          { store, url },
          { branch: encodeName(options.branch), directory, readOnly, noExec, allowOther },
          options,
        )
      ) {
        const said = printable(
          `Mounted the branch ${options.branch} of ${store} on ${directory}${readOnly ? ', read-only' : ''}`,
        );
        return void (
          options.quiet ||
          report(options, { store, url, directory, driver: 'native', created: false, readOnly }, said)
        );
      }
    }
    const remotes = url ? await import('../../operations/client/mount-remote.js') : undefined;
    const storeAsGiven =
      remotes?.cacheFor(url as string, directory, readOnly) ?? textPath('store', options.store);
    const { driver, notice } = chooseDriver(options.driver);
    const kept = readLinks(canonicalPath(storeAsGiven))?.kept;
    const accesses: Access[] = [];
    for (const each of url ? [url] : pushUrls)
      accesses.push(
        await accessTo(
          each,
          kept?.find((known) => known.url === each),
        ),
      );
    let settings: DaemonSettings = {
      store: canonicalPath(storeAsGiven),
      storeAsGiven,
      directory,
      driver,
      branch: options.branch === undefined ? undefined : encodeName(options.branch),
      readOnly,
      noExec: options.noExec ?? false,
      allowOther: options.allowOther ?? false,
      showVersions: options.showVersions ?? false,
      versionsName: parseVersionsName(options.versionsName ?? VERSIONS_NAME),
      autosaveMs: Math.min(DAY_MS, parseDuration('--autosave', options.autosave ?? '30s')),
      auditEveryMs:
        options.auditEvery === undefined ? undefined : parseDuration('--audit-every', options.auditEvery),
      readAllEveryMs: parseReadAll(options, url),
      pushWithinMs:
        options.pushWithin === undefined ? undefined : parseDuration('--push-within', options.pushWithin),
      onFailure: options.onFailure,
      foreground: options.foreground ?? false,
      cacheBytes: parseCacheSize(options.cacheSize, url),
      access: accesses.at(0),
      others: accesses.slice(1),
    };
    for (const access of accesses) checkReplicaPlace(access.url, settings.store, directory);
    if (!url) refuseAbsent(settings, options);
    await preflight(settings, { adopts: options.adopt });
    const adoption = options.adopt && !isEmptyOrMissing(directory) ? await import('../adopt.js') : undefined;
    adoption?.checkAdoptable(directory);
    if (notice) notify(notice);
    const source = url || existsSync(settings.store) ? undefined : await holderAmong(accesses);
    if (source && adoption)
      throw new UnableError(
        `${source.url} has a volume already; mount that on an empty folder, and bring these files in with flexfs import`,
      );
    if (source) await (await import('../cloning.js')).cloneInto(source, settings.store, { isToWrite: true });
    const isNew = !readOnly && !(url ? readAnchor(url) : existsSync(settings.store));
    const refusal = isNew && (await givenPassphrase()) ? unusedPassphrase() : undefined;
    let created: boolean;
    if (remotes) {
      const ready = await remotes.prepareRemote(terminal, settings.access as Access, directory, {
        readOnly,
        refusal,
      });
      settings = { ...settings, store: ready.store, storeAsGiven: ready.store, readOnly: ready.readOnly };
      created = ready.created;
    } else {
      if (refusal) throw refusal;
      created = await createIfMissing(settings);
    }
    settings = await adjust(settings);
    const unknown = pushUrls.find((each) => !readAnchor(each));
    if (unknown && !settings.secrets && !options.quiet) notify(keepKey(unknown, settings.store));
    const original = await adoption?.adopt(settings);
    if (original)
      notify(
        `the original is now ${original}; remove it when you are satisfied. A shell that was in it must enter ${directory} again`,
      );
    const announce = ({ readOnly }: { readOnly: boolean }) =>
      options.quiet ||
      report(
        options,
        { store: settings.store, url, directory, driver, created, readOnly, original },
        printable(
          `Mounted ${created ? 'a new volume, ' : ''}${url ?? settings.store} on ${directory}${readOnly ? ', read-only' : ''}`,
        ),
      );
    if (!settings.foreground) {
      const started = await launch(settings);
      started.notices.forEach(notify);
      announce(started);
      return;
    }
    const { Daemon } = await import('../../daemon/daemon.js');
    process.chdir('/');
    const daemon = await Daemon.start(settings);
    announce(daemon.settings);
    // The fuse-native driver keeps the event loop alive for good.
    await daemon.ended().finally(() => setImmediate(() => process.exit()));
  },
});
