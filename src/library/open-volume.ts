import { constants as buffers } from 'node:buffer';
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import pLimit from 'p-limit';
import { decodeChallenge } from '../audit/challenge.js';
import { prove } from '../audit/prover.js';
import { toHex } from '../encoding/bytes.js';
import { decodeName, encodeName } from '../encoding/text.js';
import { unwrapSecrets } from '../encryption/keyring.js';
import { refuseLocked } from '../format/cipher.js';
import { FileType, ROOT, isDirectory, isFile, type Inode } from '../format/inode.js';
import { NAME_MAX } from '../format/names.js';
import { assembleSnapshot, assembleWriter, type Assembly, type Snapshot } from '../operations/assemble.js';
import { flushDaemon } from '../operations/client/protocol.js';
import { explainFailure, removePath, replaceFile } from '../operations/direct.js';
import { UnableError, UsageError } from '../util/errors.js';
import { canonicalPath } from '../util/system.js';
import { fileBytes } from '../volume/changed-inodes.js';
import { holdingsOf } from '../volume/checks/auditing.js';
import { logEntries } from '../volume/history/log.js';
import { resolveRevision } from '../volume/history/revision.js';
import { LATEST } from '../volume/history/select.js';
import { createVolume } from '../volume/opening/create.js';
import type { Unlock } from '../volume/opening/open.js';
import type { Path } from '../volume/tree.js';
import type { Volume as Core } from '../volume/volume.js';
import type { At, DirectoryEntry, OpenOptions, VersionInfo, Volume } from './types.js';

const TYPES: Record<number, DirectoryEntry['type']> = {
  [FileType.file]: 'file',
  [FileType.directory]: 'directory',
  [FileType.symlink]: 'symlink',
};

function pathOf(given: string): Path {
  const names = encodeName(given)
    .split('/')
    .filter((name) => name !== '' && name !== '.');
  if (names.some((name) => name === '..' || name.includes('\0') || name.length > NAME_MAX)) {
    throw new UsageError(
      `'${given}' has a name that is .., holds a NUL, or is longer than ${NAME_MAX} bytes`,
    );
  }
  return names.join('/');
}

/** Has the store's daemon, if it has one, make the versions of all that was saved. */
async function isFlushed(path: string): Promise<boolean> {
  return (await flushDaemon(canonicalPath(path), false).catch(() => undefined)) !== undefined;
}

class OpenVolume implements Volume {
  private readonly queue = pLimit(1);
  private readonly core: Core;
  private closing: Promise<void> | undefined;

  constructor(private readonly opened: Assembly | Snapshot) {
    this.core = opened.volume;
  }

  get root(): string {
    return toHex(this.core.head.layer2.hash);
  }

  readFile(path: string, options: At = {}): Promise<Uint8Array> {
    return this.run(() => {
      const { inode } = this.find(path, options, isFile, 'file');
      if (fileBytes(inode) > buffers.MAX_LENGTH) throw new UnableError(`${path} is too large for one array`);
      const bytes = Buffer.allocUnsafe(fileBytes(inode));
      let at = 0;
      for (const part of this.core.files.stream(inode.content)) at += part.copy(bytes, at);
      return bytes;
    });
  }

  readDirectory(path: string, options: At = {}): Promise<DirectoryEntry[]> {
    return this.run(() => {
      const { tree, inode } = this.find(path, options, isDirectory, 'folder');
      const entries = [...tree.names.entries(inode.content)].sort((a, b) => (a.name < b.name ? -1 : 1));
      return entries.map(({ name, type, target }) => ({
        name: decodeName(name),
        type: TYPES[type] ?? 'other',
        size: fileBytes(tree.inode(target)),
      }));
    });
  }

  writeFile(path: string, data: Uint8Array | string): Promise<number> {
    const bytes = typeof data === 'string' ? Buffer.from(data) : data;
    return this.change(path, (assembly) => {
      if (!(bytes instanceof Uint8Array)) throw new UsageError('the data must be a string or a Uint8Array');
      const old = this.core.versions.treeOf(this.core.tip).resolve(pathOf(path));
      if (old && !isFile(old)) throw new UnableError(`${path} is not a regular file`);
      return replaceFile(assembly, pathOf(path), old?.content, bytes);
    });
  }

  remove(path: string): Promise<number> {
    return this.change(path, (assembly) => {
      const { inode } = this.find(path, {}, ({ number }) => number !== ROOT, 'file or folder');
      if (isDirectory(inode) && inode.content) throw new UnableError(`${path} is not empty`);
      return removePath(assembly, pathOf(path), isDirectory(inode));
    });
  }

  versions({ path = '', limit = Infinity } = {}): Promise<VersionInfo[]> {
    return this.run(() => {
      if (!(limit >= 1) || Math.floor(limit) !== limit)
        throw new UsageError('the limit must be a whole number from 1 up');
      return Array.from(logEntries(this.core, { path: pathOf(path), limit }), ({ version }) => ({
        version: version.number,
        time: new Date(version.time),
      }));
    });
  }

  prove(challenge: string): Promise<Uint8Array> {
    return this.run(async () => {
      const asked = decodeChallenge(challenge);
      const { volume } = await assembleSnapshot(this.core.path, { judged: false });
      try {
        return prove(holdingsOf(volume, asked.root), asked);
      } finally {
        await volume.close();
      }
    });
  }

  close(): Promise<void> {
    return (this.closing ??= this.queue(async () => void (await this.opened.close())));
  }

  private async run<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    if (this.closing) throw new UsageError('the volume is closed');
    return this.queue(work).catch((error: unknown) => {
      throw explainFailure(error);
    });
  }

  private change(path: string, edit: (assembly: Assembly) => Promise<number>): Promise<number> {
    return this.run(() => {
      if (!('fs' in this.opened))
        throw new UnableError(`cannot change ${path}: the volume is open read-only`);
      this.core.kind.refuseEdits();
      return edit(this.opened);
    });
  }

  private find(path: string, { at = LATEST }: At, isRight: (inode: Inode) => boolean, what: string) {
    const version = resolveRevision(this.core, encodeName(String(at))).version;
    const tree = this.core.versions.treeOf(version);
    const inode = tree.resolve(pathOf(path));
    if (!inode || !isRight(inode)) throw new UnableError(`version ${version.number} has no ${what} ${path}`);
    return { tree, inode };
  }
}

/**
 * Opens a store, after checking it against its anchor (this machine's record of what it last saw there). A
 * store has one writer at a time, and a mount counts as one.
 */
export async function openVolume(
  store: string,
  { create, readOnly, passphrase }: OpenOptions = {},
): Promise<Volume> {
  const path = resolve(store);
  if (passphrase === '') throw new UsageError('the passphrase is empty');
  if (create && !existsSync(path)) await createVolume(path, undefined, passphrase);
  const unlock: Unlock = (head) =>
    passphrase === undefined ? refuseLocked() : unwrapSecrets(head, passphrase);
  const beforeJudging = ({ encryption }: Core): void => {
    if (passphrase !== undefined && !encryption.isSecret)
      throw new UnableError(`a passphrase was given, but ${store} is not encrypted`);
  };
  const opened = readOnly
    ? await assembleSnapshot(path, { unlock, beforeJudging, isMounted: await isFlushed(path) })
    : await assembleWriter(path, { unlock, beforeJudging });
  for (const notice of opened.notices) process.emitWarning(notice, 'FlexfsNotice');
  return new OpenVolume(opened);
}
