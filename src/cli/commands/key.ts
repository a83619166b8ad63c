import { existsSync } from 'node:fs';
import { toHex } from '../../encoding/bytes.js';
import { printable } from '../../encoding/text.js';
import { isEncrypted } from '../../format/head.js';
import { mountHolding } from '../../mounts/mount-table.js';
import { changeVolume } from '../../operations/client/change.js';
import { readVolume } from '../../operations/client/read.js';
import { isUrl } from '../../remote/urls.js';
import { allAnchors, type Anchor, readAnchor } from '../../trust/anchor.js';
import { decodeKeyFile, encodeKeyFile, importKeys } from '../../trust/key-file.js';
import { importedKeys, keysInUse, knownSecret, publicKeyOf, signersOf } from '../../trust/keys.js';
import { FlexfsError, UnableError, UsageError } from '../../util/errors.js';
import { isStateFile } from '../../util/state-directory.js';
import { canonicalPath } from '../../util/system.js';
import { anchorsAt } from '../../volume/opening/open.js';
import { ownerKeyOf } from '../../volume/signing.js';
import { writeOutput } from '../audit/files.js';
import { defineCommand, flag, neededWord } from '../command.js';
import { readText } from '../input/files.js';
import { findTarget, type Target } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { notify, report } from '../output/print.js';

interface Options {
  readonly json: boolean;
  readonly C?: string;
  readonly file: string;
  readonly force?: boolean;
}

/**
 * Finds the owner's key from an anchor alone, so that export works even if the store is refused or its disk
 * is absent.
 */
function anchoredKey(anchor: Anchor | undefined) {
  if (!anchor) return undefined;
  const { volumeId } = anchor;
  const imported = isUrl(anchor.path) ? undefined : importedKeys(volumeId).at(0)?.secretKey;
  const secretKey =
    imported ??
    signersOf(anchor)
      .map((publicKey) => knownSecret({ volumeId, publicKey }))
      .find(Boolean);
  return secretKey ? { anchor, secretKey } : undefined;
}

function peek(target: Target) {
  return readVolume(terminal, target, ({ volume }) => volume.head, { judged: false, key: 'optional' });
}

async function findKey(chosen: string | undefined) {
  const absent =
    chosen && !isUrl(chosen) && !existsSync(chosen) ? anchoredKey(anchorsAt(chosen).at(0)) : undefined;
  if (absent) return absent;
  const target = findTarget(chosen);
  const anchor = target.url ? readAnchor(target.url) : anchorsAt(target.store).at(0);
  // The anchor may belong to another volume, created at this path while this store was absent.
  const isItsOwn = target.url ?? toHex((await peek(target)).volumeId) === anchor?.volumeId;
  return (
    anchoredKey(isItsOwn ? anchor : undefined) ??
    readVolume(terminal, target, ({ volume }) => {
      const secretKey = ownerKeyOf(volume)?.export();
      if (!secretKey)
        throw new UnableError(
          "the owner's key is not on this machine; export it on the one that made the volume, or if it is lost, run flexfs key new",
        );
      return { anchor: { ...volume.summary, path: volume.path, secretKey }, secretKey };
    })
  );
}

async function exportKey(options: Options): Promise<void> {
  const { file, force } = options;
  const { anchor, secretKey } = await findKey(options.C);
  const path = canonicalPath(file);
  if (path === anchor.path) throw new UsageError(`${file} is the store; name a new file for the key`);
  const mount = mountHolding(path);
  if (mount && readAnchor(mount.source)?.volumeId === anchor.volumeId)
    throw new UsageError(
      `${file} is inside the volume, whose disk must not hold its key; name a file outside the mount`,
    );
  writeOutput({ output: file, force }, encodeKeyFile(anchor, secretKey, keysInUse(anchor.volumeId)));
  report(
    options,
    { output: file, volumeId: anchor.volumeId, publicKey: publicKeyOf(secretKey) },
    printable(`Wrote the key of ${anchor.path} to ${file}`),
    'Whoever has it can rewrite the history of that volume: keep it secret, and away from the store',
  );
}

/**
 * The stores to sign with an imported key: the chosen one, or else every existing store of the volume that
 * has an anchor. Caches are left out, since they must keep their remote's key.
 */
function storesOf({ volumeId }: Anchor, chosen: Target | undefined): Target[] {
  const seen = allAnchors().flatMap(({ anchor, current }) =>
    current && anchor.volumeId === volumeId ? anchor.path : [],
  );
  const paths = chosen ? [chosen.store] : seen;
  return paths.flatMap((store) => (existsSync(store) && !isStateFile(store) ? { store, path: '' } : []));
}

async function importFile(options: Options): Promise<void> {
  const keys = decodeKeyFile(readText(options.file), options.file);
  const [key] = keys;
  const chosen = options.C === undefined ? undefined : findTarget(options.C);

  if (chosen && toHex((await peek(chosen)).volumeId) !== key.volumeId)
    throw new UnableError(
      `${options.file} is the key of ${key.path}, which is another volume than ${chosen.store}`,
    );
  await importKeys(keys);
  const signed: string[] = [];
  for (const target of storesOf(key, chosen)) {
    try {
      const head = await peek(target);
      if (toHex(head.volumeId) !== key.volumeId || isEncrypted(head)) continue;
      await changeVolume(terminal, target, { name: 'useImportedKey' });
      if (toHex(head.publicKey) !== key.publicKey) signed.push(target.store);
    } catch (error) {
      if (!(error instanceof FlexfsError)) throw error;
      notify(`${target.store} gets the key when it is next mounted for writing: ${error.message}`);
    }
  }
  report(
    options,
    { volumeId: key.volumeId, publicKey: key.publicKey, signed },
    printable(`Imported the key of ${key.path}. This machine signs that volume with it from now on`),
    ...signed.map((store) => printable(`${store} is now signed with it`)),
  );
}

async function makeKey(options: Options): Promise<void> {
  const target = findTarget(options.C);
  if (target.url)
    throw new UnableError(
      `a remote keeps the key that it was created with; run flexfs clone ${target.url} STORE, and give that store a new key`,
    );
  if (existsSync(options.file) && !options.force)
    throw new UnableError(`${options.file} already exists; name a new file, or add --force`);
  await changeVolume(terminal, target, { name: 'useNewKey' });
  await exportKey(options);
  notify('remotes that have the old key refuse this store; push it to a new URL');
}

const ACTIONS = { export: exportKey, import: importFile, new: makeKey };

export const command = defineCommand({
  usage: 'key <action> <file>',
  summary: "Export or import a volume's signing key, or replace one that is lost",
  examples: [
    ['key export work.key -C ~/work', 'Write the key of ~/work to work.key'],
    ['key import work.key', 'Install that key on another machine'],
    ['key new work.key -C work.flexfs', 'Give a store whose key is lost a new one, and export that'],
  ],
  options: (cli) =>
    cli
      .positional('action', {
        ...neededWord('Write the key to the file, read it from the file, or make a new key and write that'),
        choices: ['export', 'import', 'new'] as const,
      })
      .positional('file', neededWord('The key file'))
      .option('force', flag('With export or new: replace the file if it exists')),
  run: (options) => ACTIONS[options.action](options),
});
