import { report } from '../output/print.js';
import { printable } from '../../encoding/text.js';
import { isEncrypted } from '../../format/head.js';
import { setRemoteInDaemon } from '../../operations/client/protocol.js';
import { readVolume } from '../../operations/client/read.js';
import { remotesOf } from '../../operations/client/remote-state.js';
import { withRemote } from '../../operations/client/remotes.js';
import { peekAtHead } from '../../operations/store-files.js';
import { cachePath } from '../../remote/cache/cache-file.js';
import { keepKey } from '../../remote/key-advice.js';
import { readLinks } from '../../remote/link.js';
import { findHead } from '../../remote/remote-head.js';
import { readAnchor } from '../../trust/anchor.js';
import { UsageError, UnreachableError, UnableError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { volumeKindOf } from '../../volume/kind.js';
import { defineCommand, URL_WORD } from '../command.js';
import { pairOf } from '../input/remote-pair.js';
import { storedAccess } from '../input/secrets.js';
import { type Target, findTarget, remoteUrl } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { notify } from '../output/print.js';
import { showRemote, showAudit } from '../status/text.js';
import { keepRemote, forgetRemote } from '../../remote/kept-remotes.js';

function storeOf(chosen: string | undefined): Target {
  const target = findTarget(chosen);
  if (target.url) throw new UsageError(`${target.url} is a remote; name a store or a mount with -C`);
  return target;
}

async function list(options: { json: boolean }, target: Target): Promise<void> {
  const remotes = await readVolume(terminal, target, (reading) => remotesOf(reading, { withAll: true }), {
    isPassive: true,
    key: 'optional',
  });
  report(
    options,
    { remotes },
    remotes.flatMap((remote) => [
      printable(showRemote(remote)),
      `  ${remote.kept ? 'Every mount keeps it up to date' : remote.continuous ? 'This mount keeps it up to date' : 'It is pushed to by hand'}. Last audit: ${showAudit(remote.lastAudit)}`,
    ]),
    remotes.length === 0 && 'There is no remote; flexfs remote add URL adds one',
  );
}

async function add(options: { json: boolean }, target: Target, given: string): Promise<void> {
  const { access, daemon } = await pairOf(given, target.store);
  const [store, { url }] = [canonicalPath(target.store), access];
  const head = await peekAtHead(store);
  if (volumeKindOf(head).isFedByPushes)
    throw new UsageError('a Git volume mounts read-only; copy it with flexfs push');
  // A remote that is away now is added all the same, but one that refuses this store is not.
  const theirs = await withRemote(terminal, access, (remote) => findHead(remote)).catch((error: unknown) => {
    if (!(error instanceof UnreachableError)) throw error;
    notify(error.message);
  });
  if (theirs && theirs.head.volumeId !== head.volumeId)
    throw new UnableError(`${url} holds another volume than ${store}; name another URL`);
  if (!theirs && !isEncrypted(head) && !readAnchor(url)) notify(keepKey(url, store));
  await keepRemote(store, head, storedAccess(access));
  await setRemoteInDaemon(store, url, access);
  const when = daemon && !daemon.readOnly ? 'this mount and every later one keep' : 'every mount keeps';
  report(options, { url }, printable(`Added ${url}: ${when} it up to date`));
}

async function remove(options: { json: boolean }, target: Target, given: string): Promise<void> {
  const [store, url] = [canonicalPath(target.store), remoteUrl(given)];
  const known = await readVolume(terminal, target, (reading) => remotesOf(reading, { withAll: true }), {
    isPassive: true,
    key: 'optional',
  });
  if (!known.some((each) => each.url === url))
    throw new UnableError(`${url} is not a remote of ${store}; flexfs remote lists them`);
  const head = await peekAtHead(store);
  await setRemoteInDaemon(store, url);
  await forgetRemote(store, head, url);
  report(options, { url }, printable(`Removed ${url}; what it holds stays there`));
}

export const command = defineCommand({
  usage: 'remote [action] [url]',
  summary: 'List, add or remove the remotes that every writable mount keeps up to date',
  examples: [
    ['remote add https://host/work', 'Keep the drive that you are in in step with a server'],
    ['remote add /media/usb/work.flexfs', 'Also keep a replica on a second disk'],
    ['remote', 'Show how far each remote is behind, and its last audit'],
  ],
  options: (cli) =>
    cli
      .positional('action', {
        choices: ['add', 'remove'] as const,
        describe: 'What to do [default: list them]',
      })
      .positional('url', URL_WORD),
  async run(options) {
    const { action, url } = options;
    const target = storeOf(options.C);
    if (!action) return list(options, target);
    if (url === undefined) throw new UsageError(`name the remote: flexfs remote ${action} URL`);
    const own = readLinks(canonicalPath(target.store))?.url;
    if (own && canonicalPath(target.store) === cachePath(own))
      throw new UnableError(
        `this is a mount of ${own}, and holds only part of it; clone that to have a store with remotes of its own`,
      );
    return (action === 'add' ? add : remove)(options, target, url);
  },
});
