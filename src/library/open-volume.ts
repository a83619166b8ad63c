import { constants as buffers } from 'node:buffer';
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { decodeChallenge } from '../audit/challenge.js';
import { prove } from '../audit/prover.js';
import { Delta } from '../blocks/delta.js';
import { toHex } from '../encoding/bytes.js';
import { decodeName, encodeName } from '../encoding/text.js';
import { unwrapSecrets } from '../encryption/keyring.js';
import { UnableError, UsageError } from '../errors.js';
import { refuseLocked } from '../format/cipher.js';
import { FileType, ROOT, isDirectory, isFile, type Inode, type Place } from '../format/inode.js';
import { NAME_MAX } from '../format/names.js';
import { Refusal } from '../fs/errno.js';
import { FileSystem } from '../fs/filesystem.js';
import { Namespace } from '../fs/namespace.js';
import { explain } from '../store/sqlite/connection.js';
import { OWN_IDS } from '../system.js';
import { Lane } from '../tasks.js';
import { fileBytes } from '../volume/changed-inodes.js';
import { holdingsOf } from '../volume/checks/auditing.js';
import { logEntries } from '../volume/history/log.js';
import { resolveRevision } from '../volume/history/revision.js';
import { LATEST } from '../volume/history/select.js';
import { refuseGit } from '../volume/labels.js';
import { createVolume } from '../volume/opening/create.js';
import { openToRead, type Unlock } from '../volume/opening/open.js';
import { OwnedVolume } from '../volume/opening/owned-volume.js';
import { baseName, parentPath, splitPath, type Path } from '../volume/tree.js';
import type { Volume as Core } from '../volume/volume.js';
import type { At, DirectoryEntry, OpenOptions, VersionInfo, Volume } from './types.js';

const STEP = 2 ** 20;
const CALLER = { ...OWN_IDS, pid: process.pid };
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

class OpenVolume implements Volume {
  private readonly lane = new Lane();
  private readonly fs: FileSystem;
  private closing: Promise<void> | undefined;

  constructor(
    private readonly core: Core,
    private readonly owned?: OwnedVolume,
  ) {
    this.fs = new FileSystem(core);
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
    return this.change(path, (namespace) => {
      const { saves } = this.fs;
      if (!(bytes instanceof Uint8Array)) throw new UsageError('the data must be a string or a Uint8Array');
      const old = this.core.versions.treeOf(this.core.tip).resolve(pathOf(path));
      if (old && !isFile(old)) throw new UnableError(`${path} is not a regular file`);
      // Nothing changes until all the data is stored.
      const delta = new Delta(this.core.files, this.core.nodes, old?.content);
      for (let at = 0; at < bytes.length; at += STEP) {
        const part = Buffer.from(bytes.subarray(at, at + STEP));
        saves.claim(part.length);
        delta.write(part);
        this.core.store.stream();
      }
      const content = delta.finish();
      const place = this.placeOf(namespace, pathOf(path));
      const inode = namespace.find(place) ?? namespace.create(place, { mode: FileType.file | 0o644 }, CALLER);
      const editor = saves.edit(inode, this.fs.authors.of(CALLER.pid));
      editor.resize(0);
      editor.paste(0, content);
      saves.save(inode);
    });
  }

  remove(path: string): Promise<number> {
    return this.change(path, (namespace) => {
      const { inode } = this.find(path, {}, ({ number }) => number !== ROOT, 'file or folder');
      if (isDirectory(inode) && inode.content) throw new UnableError(`${path} is not empty`);
      namespace.remove(this.placeOf(namespace, pathOf(path)), isDirectory(inode));
      this.fs.tree.commit('change');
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
      const { volume } = await openToRead(this.core.store.path, { judged: false });
      try {
        return prove(holdingsOf(volume, asked.root), asked);
      } finally {
        await volume.store.close();
      }
    });
  }

  close(): Promise<void> {
    return (this.closing ??= this.lane.run(() => this.owned?.close() ?? this.core.store.close()));
  }

  private async run<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    if (this.closing) throw new UsageError('the volume is closed');
    return this.lane.run(work).catch((error: unknown) => {
      throw error instanceof Refusal
        ? new UnableError(`the volume refuses that: ${error.code}`)
        : explain(error);
    });
  }

  private change(path: string, edit: (namespace: Namespace) => void): Promise<number> {
    return this.run(async () => {
      if (!this.owned) throw new UnableError(`cannot change ${path}: the volume is open read-only`);
      refuseGit(this.core);
      this.fs.tree.actAs(this.fs.authors.of(CALLER.pid));
      edit(new Namespace(this.fs.tree));
      this.core.store.flushTouches();
      await this.owned.secure();
      return this.core.tip.number;
    });
  }

  private find(path: string, { at = LATEST }: At, isRight: (inode: Inode) => boolean, what: string) {
    const version = resolveRevision(this.core, encodeName(String(at))).version;
    const tree = this.core.versions.treeOf(version);
    const inode = tree.resolve(pathOf(path));
    if (!inode || !isRight(inode)) throw new UnableError(`version ${version.number} has no ${what} ${path}`);
    return { tree, inode };
  }

  private placeOf(namespace: Namespace, path: Path): Place {
    let parent = ROOT;
    for (const name of splitPath(parentPath(path))) {
      const place = { parent, name };
      parent = (
        namespace.find(place) ?? namespace.create(place, { mode: FileType.directory | 0o755 }, CALLER)
      ).number;
    }
    return { parent, name: baseName(path) };
  }
}

/** Opens a store, once its anchor has vouched for it. A store has one writer at a time, and a mount is one. */
export async function openVolume(
  store: string,
  { create, readOnly, passphrase }: OpenOptions = {},
): Promise<Volume> {
  const path = resolve(store);
  if (passphrase === '') throw new UsageError('the passphrase is empty');
  if (create && !existsSync(path)) await createVolume(path, undefined, passphrase);
  const unlock: Unlock = (head) =>
    passphrase === undefined ? refuseLocked() : unwrapSecrets(head, passphrase);
  const prepare = ({ head }: Core): void => {
    if (passphrase !== undefined && !head.keyring)
      throw new UnableError(`a passphrase was given, but ${store} is not encrypted`);
  };
  if (readOnly) return new OpenVolume((await openToRead(path, { unlock, prepare })).volume);
  const owned = await OwnedVolume.open(path, { unlock, prepare });
  for (const notice of owned.notices) process.emitWarning(notice, 'FlexfsNotice');
  return new OpenVolume(owned.volume, owned);
}
