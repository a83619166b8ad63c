import { constants as buffers } from 'node:buffer';
import { existsSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import pLimit from 'p-limit';
import { decodeChallenge } from '../audit/challenge.js';
import { prove } from '../audit/prover.js';
import { toHex } from '../encoding/bytes.js';
import { encodeName, decodeName } from '../encoding/text.js';
import { unwrapSecrets } from '../encryption/keyring.js';
import { refuseLocked } from '../format/cipher.js';
import { type Inode, isDirectory, isFile, ROOT } from '../format/inode.js';
import { describeOrigin } from '../history/author-filter.js';
import { logEntries } from '../history/log.js';
import { mountHolding } from '../mounts/mount-table.js';
import { assembleSnapshot, assembleWriter, type Assembly } from '../operations/assemble.js';
import { inFork } from '../operations/client/confine.js';
import {
  checkMergedPaths,
  daemonOf,
  deleteFork,
  describeMergeConflict,
  describeMergeLeft,
  forksOf,
  lastingLocation,
  openFork,
} from '../operations/client/forks.js';
import { flushDaemon } from '../operations/client/protocol.js';
import { explainFailure, removePath, replaceFile } from '../operations/direct.js';
import type { VolumeLocation } from '../operations/frontend.js';
import { holdingsOf } from '../upkeep/checks/auditing.js';
import { isExpected, UnableError, unless, UsageError } from '../util/errors.js';
import { canonicalPath } from '../util/system.js';
import { fileBytes } from '../volume/changed-inodes.js';
import { LATEST } from '../volume/labels.js';
import { createVolume } from '../volume/opening/create.js';
import type { Unlock } from '../volume/opening/open.js';
import type { Volume as Core } from '../volume/volume.js';
import { FRONTEND, type Held, type Backend, mountBackend, storeBackend, warn } from './backend.js';
import { versionNamedBy, findIn, typeName, volumePath } from './paths.js';
import { runConfined } from './running.js';
import type {
  Fork,
  ForkOptions,
  MergeOptions,
  MergeResult,
  RunOptions,
  RunResult,
  At,
  Change,
  DirectoryEntry,
  OpenOptions,
  StreamOptions,
  UndoOptions,
  VersionInfo,
  VersionRange,
  Volume,
} from './types.js';
import { publicChange, changesOf, conflictError, restoreRequestOf, undoRequestOf } from './undoing.js';

const FILE = { name: 'file', is: isFile };
const FOLDER = { name: 'folder', is: isDirectory };
const REMOVABLE = { name: 'file or folder', is: ({ number }: Inode) => number !== ROOT };

/** Has the store's daemon, if it has one, make the versions of all that was saved. */
async function isFlushed(path: string): Promise<boolean> {
  return (await flushDaemon(canonicalPath(path), false).catch(() => undefined)) !== undefined;
}

class OpenVolume implements Volume {
  private readonly queue = pLimit(1);
  private closing: Promise<void> | undefined;

  constructor(private readonly backend: Backend) {}

  get root(): string {
    return toHex(this.backend.last.head.layer2.hash);
  }

  readFile(path: string, { at }: At = {}): Promise<Uint8Array> {
    return this.read((core) => {
      const { inode } = findIn(core, path, at, FILE);
      if (fileBytes(inode) > buffers.MAX_LENGTH)
        throw new UnableError(`${path} is too large for one array; use readStream`);
      const bytes = Buffer.allocUnsafe(fileBytes(inode));
      let end = 0;
      for (const part of core.files.stream(inode.content)) end += part.copy(bytes, end);
      return bytes;
    });
  }

  async *readStream(
    path: string,
    { at, offset = 0, length = Infinity }: StreamOptions = {},
  ): AsyncGenerator<Uint8Array> {
    if (![offset, length].every((count) => count >= 0 && Math.floor(count) === count))
      throw new UsageError('the offset and the length must be whole numbers from 0 up');
    const held = await this.run(() => this.backend.hold());
    try {
      const { inode } = await this.run(() => findIn(held.volume, path, at, FILE));
      const parts = held.volume.files.stream(
        inode.content,
        offset,
        Math.min(fileBytes(inode), offset + length),
      );
      for (let part; !(part = await this.run(() => parts.next())).done;) yield part.value;
    } finally {
      await held.release();
    }
  }

  readDirectory(path: string, { at }: At = {}): Promise<DirectoryEntry[]> {
    return this.read((core) => {
      const { tree, inode } = findIn(core, path, at, FOLDER);
      const entries = [...tree.names.entries(inode.content)].sort((a, b) => (a.name < b.name ? -1 : 1));
      return entries.map(({ name, type, target }) => ({
        name: decodeName(name),
        type: typeName(type),
        size: fileBytes(tree.inode(target)),
      }));
    });
  }

  writeFile(path: string, data: Uint8Array | string): Promise<number> {
    const bytes = typeof data === 'string' ? Buffer.from(data) : data;
    return this.edit((assembly) => {
      if (!(bytes instanceof Uint8Array)) throw new UsageError('the data must be a string or a Uint8Array');
      const { versions, tip } = assembly.volume;
      const old = versions.treeOf(tip).resolve(volumePath(path));
      if (old && !isFile(old)) throw new UnableError(`${path} is not a regular file`);
      return replaceFile(assembly, volumePath(path), old?.content, bytes);
    });
  }

  remove(path: string): Promise<number> {
    return this.edit((assembly) => {
      const { inode } = findIn(assembly.volume, path, LATEST, REMOVABLE);
      if (isDirectory(inode) && inode.content) throw new UnableError(`${path} is not empty`);
      return removePath(assembly, volumePath(path), isDirectory(inode));
    });
  }

  versions({ path = '', limit = Infinity } = {}): Promise<VersionInfo[]> {
    return this.read((core) => {
      if (!(limit >= 1) || Math.floor(limit) !== limit)
        throw new UsageError('the limit must be a whole number from 1 up');
      return Array.from(logEntries(core, { path: volumePath(path), limit }), ({ version }) => ({
        version: version.number,
        time: new Date(version.time),
        ...describeOrigin(version),
      }));
    });
  }

  diff(range: VersionRange): Promise<Change[]> {
    return this.read((core) => changesOf(core, range));
  }

  restore(path: string, options: At = {}): Promise<number> {
    return this.run(async () => {
      const request = await this.look((core) => restoreRequestOf(core, path, options));
      return (await this.backend.change({ name: 'restore', requests: [request], pid: process.pid })).version;
    });
  }

  undo(options: UndoOptions): Promise<number> {
    return this.run(async () => {
      const { force = false } = options;
      const [request, tip] = await this.look(
        (core) => [undoRequestOf(core, options, force), core.tip.number] as const,
      );
      if (!request) return tip;
      const { version, conflicts } = await this.backend.change({
        name: 'undo',
        ...request,
        pid: process.pid,
      });
      if (conflicts.length > 0 && !force) throw conflictError(conflicts);
      return version;
    });
  }

  fork(name: string, { from, directory }: ForkOptions = {}): Promise<string> {
    return this.run(async () => {
      const how = {
        from: from === undefined ? undefined : await this.look((core) => versionNamedBy(core, from).number),
        directory: directory && canonicalPath(directory),
      };
      return (await openFork(await this.backend.mount(), encodeName(name), how)).path;
    });
  }

  forks(): Promise<Fork[]> {
    return this.read((core, held) =>
      forksOf(held, Infinity, core.branch).map(({ name, path = null, unmerged }) => ({
        name: decodeName(name),
        path,
        changes: unmerged.changes.map(publicChange),
      })),
    );
  }

  /** Only the fork is made in the queue, so that other calls go on while the command runs. */
  async runInFork(name: string, words: readonly string[], options: RunOptions = {}): Promise<RunResult> {
    const confined = await this.run(async () => {
      if (!Array.isArray(words) || !words[0])
        throw new UsageError('the command must be an array of a program and its arguments');
      const drive = await this.backend.mount();
      const cwd = join((await daemonOf(drive)).directory, decodeName(volumePath(options.cwd ?? '')));
      return inFork(drive, encodeName(name), words, { cwd });
    });
    return runConfined(confined, words, options);
  }

  merge(name: string, { paths = [''], onConflict }: MergeOptions = {}): Promise<MergeResult> {
    return this.run(async () => {
      if (![undefined, 'force', 'markers'].includes(onConflict))
        throw new UsageError("onConflict must be 'force' or 'markers'");
      const request = { label: encodeName(name), under: paths.map(volumePath), onConflict };
      await this.look((core) => checkMergedPaths(core, request));
      const done = await this.backend.change({ name: 'merge', ...request, pid: process.pid });
      const conflicts = done.conflicts
        .map(describeMergeConflict)
        .map(({ path, reason }) => ({ path, reason }));
      if (conflicts.length > 0 && !onConflict) {
        const message = `cannot merge ${name}, and nothing was changed (${conflicts[0].path}: ${conflicts[0].reason})`;
        throw Object.assign(new UnableError(message), { conflicts });
      }
      return { version: done.version, conflicts, left: done.left.map(describeMergeLeft) };
    });
  }

  deleteFork(name: string, { force = false } = {}): Promise<void> {
    return this.run(
      async () => void (await deleteFork(FRONTEND, await this.backend.mount(), encodeName(name), force)),
    );
  }

  prove(challenge: string): Promise<Uint8Array> {
    return this.read(async (core) => {
      const asked = decodeChallenge(challenge);
      if (core.onDemand)
        throw new UnableError('a mount of a URL holds only part of its volume; flexfs prove asks the remote');
      const { volume } = await assembleSnapshot(core.path, { judged: false });
      try {
        return prove(holdingsOf(volume, asked.root), asked).bytes;
      } finally {
        await volume.close();
      }
    });
  }

  close(): Promise<void> {
    return (this.closing ??= this.queue(() => this.backend.close()));
  }

  private async run<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    if (this.closing) throw new UsageError('the volume is closed');
    return this.queue(work).catch((error: unknown) => {
      throw explainFailure(error);
    });
  }

  private async look<Result>(work: (core: Core, held: Held) => Result | Promise<Result>): Promise<Result> {
    const held = await this.backend.hold();
    try {
      return await work(held.volume, held);
    } finally {
      await held.release();
    }
  }

  private read<Result>(work: (core: Core, held: Held) => Result | Promise<Result>): Promise<Result> {
    return this.run(() => this.look(work));
  }

  private edit(work: (assembly: Assembly) => Promise<number>): Promise<number> {
    return this.run(() => {
      const assembly = this.backend.writer();
      assembly.volume.kind.refuseEdits();
      return work(assembly);
    });
  }
}

/** The drive or fork that is mounted on a folder. */
function volumeMountedOn(folder: string): VolumeLocation {
  const path = canonicalPath(folder);
  const mount = mountHolding(path);
  if (mount?.directory === path && mount.root === '/') return { store: mount.source, device: mount.device };
  throw new UnableError(
    `${folder} is a folder; name ${mount ? `its mount point, ${mount.directory}` : 'a store or a mount point'}`,
  );
}

/**
 * Opens a store, after checking it against its anchor (this machine's record of what it last saw there). A
 * store has one writer at a time, and a mount counts as one, so a mounted volume is opened by its mount point.
 */
export async function openVolume(
  store: string,
  { create, readOnly, passphrase }: OpenOptions = {},
): Promise<Volume> {
  const path = resolve(store);
  if (passphrase === '') throw new UsageError('the passphrase is empty');
  if (unless(isExpected, () => statSync(path).isDirectory()))
    return new OpenVolume(
      await mountBackend(await lastingLocation(volumeMountedOn(path)), readOnly ?? false),
    );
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
  opened.notices.forEach((notice) => warn(notice));
  return new OpenVolume(storeBackend(opened));
}
