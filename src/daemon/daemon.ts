import { mkdirSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { toHex } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import { UnableError, messageOf } from '../errors.js';
import { FileSystem } from '../fs/filesystem.js';
import type { Driver, Mounted } from '../fuse/driver.js';
import { unmountDirectory } from '../fuse/fusermount.js';
import { extendSqlite } from '../store/sqlite/connection.js';
import { walNotice } from '../store/sqlite/file.js';
import { canonicalPath, contains, fileIdentity } from '../system.js';
import { prepareStateDirectory, stateFile } from '../trust/state-directory.js';
import { Auditor } from './auditor.js';
import { listen } from './control.js';
import { GitMount } from './git-mount.js';
import { LogFile } from './log-file.js';
import { openToChange, openToShow, type OpenStore } from './opening.js';
import { Operator } from './operator.js';
import type { DaemonState, Request, Stopped } from './protocol.js';
import { Replicator } from './replicator.js';
import { Schedule } from './schedule.js';
import type { DaemonSettings } from './settings.js';

/** Starting a program waits for the search of PATH, and SQLite spills to TMPDIR. Neither may lead into our mount. */
function keepOutOf(directory: string): void {
  const isOutside = (path: string) => isAbsolute(path) && !contains(directory, canonicalPath(path));
  const { env } = process;
  env.PATH = ['/usr/bin', '/bin', ...(env.PATH ?? '').split(':').filter(isOutside)].join(':');
  for (const name of ['TMPDIR', 'SQLITE_TMPDIR']) if (!isOutside(env[name] ?? '')) delete env[name];
}

async function loadDriver({ driver }: DaemonSettings): Promise<Driver> {
  return driver === 'native'
    ? (await import('../fuse/native/driver.js')).nativeDriver
    : (await import('../fuse/fallback/driver.js')).fallbackDriver;
}

/** One mount, from opening its store to closing it. */
export class Daemon {
  private readonly finished: Promise<void>;
  private readonly fs: FileSystem;
  private readonly log: LogFile;
  private readonly schedule: Schedule | undefined;
  private readonly operator: Operator | undefined;
  private readonly replicator: Replicator | undefined;
  private readonly gitMount: GitMount | undefined;
  private readonly storeFile: string;
  /** For whoever starts the daemon, and for whoever stops it. */
  readonly notices: string[];
  private readonly lastNotices: string[] = [];
  private isForced = false;
  private auditor: Auditor | undefined;
  private mounted: Mounted | undefined;
  private stopListening = (): void => {};
  private requestStop = (): void => {};
  private stopping = false;
  private unmounting: Promise<unknown> = Promise.resolve();

  private constructor(
    private readonly settings: DaemonSettings,
    private readonly opened: OpenStore,
  ) {
    const { volume, owned, tether } = opened;
    this.notices = [...opened.notices];
    this.log = new LogFile(stateFile(settings.store, 'log'), settings.foreground);
    const report = (message: string, where?: string) =>
      this.log.write(where ? `${decodeName(where)}: ${message}` : message);
    this.fs = new FileSystem(volume, { ...settings, report });
    this.storeFile = fileIdentity(settings.store);
    volume.store.warn = report;
    volume.accelerate();
    if (!owned && volume.isGit) this.gitMount = new GitMount(this.fs, settings);
    if (owned) {
      volume.store.checkpointInBackground();
      const schedule = (this.schedule = new Schedule(this.fs, owned, settings, report));
      const flushMappedPages = () => schedule.flushMappedPages();
      this.operator = new Operator({ fs: this.fs, tether, flushMappedPages }, owned, report);
      this.replicator =
        tether && new Replicator(this.fs, tether, this.operator, { follows: settings.readOnly, log: report });
    }
    this.finished = new Promise<void>((resolve) => (this.requestStop = resolve)).then(() => this.finish());
  }

  /** Resolves when the mount answers. */
  static async start(settings: DaemonSettings): Promise<Daemon> {
    prepareStateDirectory();
    keepOutOf(settings.directory);
    extendSqlite();
    const driver = await loadDriver(settings);
    const { store, storeAsGiven, secrets, access, cacheBytes } = settings;
    const opened =
      settings.readOnly && !cacheBytes
        ? await openToShow(store, storeAsGiven, secrets)
        : await openToChange(storeAsGiven, { unlock: () => secrets, access, cacheBytes });
    const daemon = new Daemon(settings, opened);
    try {
      await daemon.mount(driver);
    } catch (error) {
      daemon.requestStop();
      await daemon.finished.catch(() => {});
      throw error;
    }
    return daemon;
  }

  /** Settles when the mount is gone, all is durable, and whoever asked for that has been told. */
  async ended(): Promise<void> {
    await this.finished.finally(() => this.unmounting).finally(() => setImmediate());
  }

  private async mount(driver: Driver): Promise<void> {
    const { settings, log } = this;
    const { volume } = this.opened;
    this.notices.push(...((await this.replicator?.start()) ?? []));
    volume.branch = volume.branchNamed(settings.branch ?? volume.branch).name;
    // Fails here, with the reason, if the newest version cannot be read.
    const { number } = volume.tip;
    this.stopListening = await listen(settings.store, (request) => this.answer(request as Request));
    mkdirSync(settings.directory, { recursive: true });
    this.mounted = await driver(this.fs, { ...settings, source: settings.store });
    void this.mounted.ended.then(this.requestStop);
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP'] as const) process.on(signal, this.requestStop);
    process.on('uncaughtException', (error) => log.write(`unexpected error: ${error.stack}`));
    if (settings.auditEveryMs) {
      const subject = {
        store: settings.store,
        location: (settings.cacheBytes && settings.access?.url) || settings.store,
        volumeId: toHex(volume.head.volumeId),
      };
      this.auditor = new Auditor(subject, settings.auditEveryMs, (message) => log.write(message));
    }
    for (const notice of this.notices) log.write(notice);
    log.write(`mounted ${settings.store} on ${settings.directory} at version ${number} (${settings.driver})`);
  }

  private async answer(request: Request): Promise<unknown> {
    if (request.ask === 'unmount') {
      const outcome = this.unmount(request.force);
      this.unmounting = Promise.allSettled([this.unmounting, outcome]);
      return outcome;
    }
    if (this.stopping && request.ask !== 'progress')
      throw new UnableError(`${this.settings.directory} is being unmounted; try again in a moment`);
    if (request.ask === 'settle') return this.settle(request.durable);
    if (request.ask === 'progress') return this.operator?.progress;
    if (this.gitMount?.allows(request.operation)) return this.gitMount.run(request.operation);
    if (!this.operator || (this.settings.readOnly && request.operation.name !== 'pull')) {
      throw new UnableError(`${this.settings.directory} is mounted read-only`);
    }
    if (request.operation.name === 'beginRun' && this.settings.driver !== 'native')
      throw new UnableError('run needs the native driver: fuse-native does not say who is calling');
    return this.operator.run(request.operation);
  }

  private async unmount(force: boolean): Promise<Stopped> {
    this.isForced ||= force;
    if (!force && !this.stopping) {
      // While the mount stands, a user can still make room or copy the files out.
      this.opened.volume.store.refuseDeleted();
      this.fs.tree.commit('change');
      await unmountDirectory(this.settings.directory, false);
    }
    this.requestStop();
    await this.finished;
    return { pid: process.pid, notices: this.lastNotices };
  }

  private async settle(durable: boolean): Promise<DaemonState> {
    const { opened, settings } = this;
    const { volume, owned } = opened;
    await this.gitMount?.renew();
    for (const id of this.fs.authors.abandoned()) await this.operator?.run({ name: 'endRun', id });
    this.fs.settle();
    if (owned) {
      volume.store.flushTouches();
      if (durable) await owned.secure().catch((error) => this.log.write(`cannot sync: ${messageOf(error)}`));
    }
    return {
      pid: process.pid,
      driver: settings.driver,
      directory: settings.directory,
      branch: volume.branch,
      readOnly: settings.readOnly,
      sequence: volume.head.sequence,
      storeFile: this.storeFile,
      unsavedFiles: this.fs.saves.count,
      openVersions: this.fs.files.versions,
      secrets: settings.secrets,
      access: settings.access,
      remoteError: this.replicator?.error,
    };
  }

  private sayAtEnd(notice: string | undefined): void {
    if (!notice) return;
    this.lastNotices.push(notice);
    this.log.write(notice);
  }

  private async finish(): Promise<void> {
    this.stopping = true;
    this.auditor?.stop();
    this.replicator?.stop();
    try {
      try {
        await this.operator?.stop();
        if (this.mounted) await this.schedule?.flushMappedPages();
        this.schedule?.stop();
        await this.mounted?.close(() => this.fs.saveAll());
        if (this.mounted) this.sayAtEnd(await this.replicator?.finish(!this.isForced));
      } finally {
        // Before the lock is let go: the next daemon's socket has the same name.
        this.stopListening();
        await this.opened.close();
      }
      const { hasLeftWal, isPartial, path } = this.opened.volume.store;
      if (hasLeftWal && !isPartial) this.sayAtEnd(walNotice(path));
      if (this.mounted) this.log.write(`unmounted at version ${this.opened.volume.head.nextVersion - 1}`);
    } catch (error) {
      this.log.write(`the last changes may not be saved: ${messageOf(error)}`);
      throw error;
    }
  }
}
