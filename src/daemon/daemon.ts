import { mkdirSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { toHex } from '../encoding/bytes.js';
import type { Driver, Mounted } from '../fuse/driver.js';
import { unmountDirectory } from '../mounts/fusermount.js';
import { mountOn } from '../mounts/mount-table.js';
import type { Assembly } from '../operations/assemble.js';
import { PUSH_WITHIN_MS } from '../operations/client/alarms.js';
import type { DaemonState, Request, Stopped } from '../operations/client/protocol.js';
import { contextOf, type Context } from '../operations/context.js';
import { GitMount } from '../operations/git-mount.js';
import type { Operation, ResultOf } from '../operations/operations.js';
import { OperationQueue } from '../operations/queue.js';
import { showIgnored } from '../operations/tree-edit.js';
import { type Duties, knownDamage, readHealth, showDamage, writeHealth } from '../trust/health.js';
import { describeError, isExpected, messageOf, UnableError, type Warn } from '../util/errors.js';
import { prepareStateDirectory, stateFile } from '../util/state-directory.js';
import { fileIdentity } from '../util/system.js';
import { Alerts } from './alerts.js';
import { Auditor } from './auditor.js';
import { listen } from './control.js';
import { tuneEngine } from './engine.js';
import { keepOutOf } from './environment.js';
import { ForkMounts, type OneMount } from './fork-mounts.js';
import { Healer } from './healer.js';
import { guardInodeNumbers } from './inode-floor.js';
import { LogFile } from './log-file.js';
import { flushMappedPages } from './mapped-pages.js';
import { openStore } from './open-store.js';
import { Schedule } from './schedule.js';
import type { DaemonSettings } from './settings.js';
import { SpaceWatch } from './space-watch.js';
import { Upkeep } from './upkeep.js';
import { Replicators } from './replicators.js';
import { pushOrMerge } from '../operations/push-or-merge.js';

/** Operations on the whole store, which run on the drive's own volume whichever mount they are asked from. */
const OF_STORE = ['push', 'pull', 'repair', 'gc'];

/** Runs a drive and its forks, from opening its store to closing it, and answers commands on the control socket. */
export class Daemon {
  /** Messages for the command that started the daemon. */
  readonly notices: string[];
  private readonly finished: Promise<void>;
  private readonly schedule: Schedule | undefined;
  private readonly queue: OperationQueue | undefined;
  private readonly upkeep: Upkeep | undefined;
  private readonly spaceWatch: SpaceWatch | undefined;
  private readonly healer: Healer | undefined;
  private readonly replicators: Replicators | undefined;
  private readonly gitMount: GitMount | undefined;
  private readonly forks: ForkMounts | undefined;
  private readonly storeFile: string;
  private readonly alerts: Alerts;
  private noteCleanUnmount = (): void => {};
  /** Messages for the command that stops the daemon. */
  private readonly lastNotices: string[] = [];
  private isForced = false;
  private hasUnpushed = false;
  /** The context of the push that follows the unmount. */
  private lastPush: Context | undefined;
  private auditor: Auditor | undefined;
  private mounted: Mounted | undefined;
  /** The drive's device in the kernel's table of mounts. */
  private device: string | undefined;
  private stopListening = (): void => {};
  private requestStop = (): void => {};
  private stopping = false;
  private unmounting: Promise<unknown> = Promise.resolve();

  private constructor(
    readonly settings: DaemonSettings,
    private readonly assembly: Assembly,
    private readonly log: Warn,
  ) {
    const { volume, anchored } = assembly;
    this.notices = [...assembly.notices];
    this.storeFile = fileIdentity(settings.store);
    const location = (settings.cacheBytes && settings.access?.url) || settings.store;
    const checked = { location, volumeId: toHex(volume.head.volumeId) };
    const alerts = (this.alerts = new Alerts(settings, checked, log));
    assembly.events.on('damage', (message) => alerts.damage(message));
    if (anchored) {
      this.schedule = new Schedule(assembly, anchored, settings, log);
      assembly.drives.add(assembly.fs, () => flushMappedPages(assembly.fs, settings));
      const queue = (this.queue = new OperationQueue(contextOf(assembly), anchored));
      this.forks = settings.readOnly ? undefined : new ForkMounts(assembly, anchored, settings, log);
      this.upkeep = settings.readOnly ? undefined : new Upkeep(assembly, queue, log);
      this.spaceWatch = settings.readOnly ? undefined : new SpaceWatch(assembly, alerts, log);
      this.healer = new Healer(assembly, queue, log);
      this.replicators = new Replicators(assembly, queue, settings, { log, alerts });
    } else if (volume.kind.isFedByPushes) {
      this.gitMount = new GitMount(assembly, settings.storeAsGiven);
    }
    this.finished = new Promise<void>((resolve) => (this.requestStop = resolve)).then(() => this.finish());
  }

  /** Resolves when the mount answers. */
  static async start(settings: DaemonSettings): Promise<Daemon> {
    tuneEngine();
    prepareStateDirectory();
    keepOutOf(settings.directory);
    const logFile = new LogFile(stateFile(settings.store, 'log'), settings.foreground);
    const log = (message: string) => logFile.write(message);
    const driver =
      settings.driver === 'native'
        ? (await import('../fuse/libfuse3/driver.js')).newDriver()
        : (await import('../fuse/libfuse2/driver.js')).driver;
    const opened = await openStore(settings, driver, log);
    const daemon = new Daemon(opened.settings, opened.assembly, log);
    try {
      await daemon.mount(driver);
    } catch (error) {
      if (!isExpected(error)) log(`cannot mount: ${describeError(error)}`);
      daemon.requestStop();
      await daemon.finished.catch(() => {});
      throw error;
    }
    return daemon;
  }

  /**
   * Resolves or rejects once the mount is gone, all changes are durable, and any `unmount` request is
   * answered.
   */
  async ended(): Promise<void> {
    await this.finished.finally(() => this.unmounting).finally(() => setImmediate());
  }

  private async mount(driver: Driver): Promise<void> {
    const { settings, log } = this;
    const { volume, fs } = this.assembly;
    for (const access of [this.assembly.upstream?.access ?? [], settings.others ?? []].flat())
      await this.replicators?.add(access);
    this.notices.push(...((await this.replicators?.start()) ?? []));
    const { branch } = settings;
    if (branch) await fs.saver.exclusively(() => volume.useBranch(branch));
    else volume.useBranch(volume.branch);
    // Fails here, with the reason, if the newest version cannot be read.
    const { number } = volume.tip;
    if (!settings.readOnly) await showIgnored(this.assembly);
    if (!settings.readOnly) this.noteCleanUnmount = await guardInodeNumbers(volume);
    await this.noteDuties();
    this.stopListening = await listen(settings.store, (request) => this.answer(request as Request), log);
    mkdirSync(settings.directory, { recursive: true });
    process.on('uncaughtException', (error) => log(`unexpected error: ${describeError(error)}`));
    this.mounted = await driver.mount(fs, settings);
    this.device = mountOn(settings.directory)?.device;
    void this.mounted.ended.then(this.requestStop);
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP'] as const) process.on(signal, this.requestStop);
    if (settings.auditEveryMs) this.auditor = new Auditor(settings, settings.auditEveryMs, this.alerts, log);
    for (const notice of this.notices) log(notice);
    log(`mounted ${settings.store} on ${settings.directory} at version ${number} (${settings.driver})`);
  }

  /** Warns of known damage, and records what `status --check` may expect from now on, also after this mount has ended. */
  private async noteDuties(): Promise<void> {
    const { auditEveryMs, readOnly, access } = this.settings;
    const { checked } = this.alerts;
    const damage = knownDamage(checked);
    if (damage) this.notices.push(`warning: ${showDamage(damage)}`);
    if (this.assembly.volume.hasRescuedRows)
      this.alerts.damage('rows that are needed to open the store are damaged');
    const old = readHealth(checked, 'schedule');
    const pushWithinMs = this.settings.pushWithinMs ?? (access && PUSH_WITHIN_MS.byMount);
    const duties = { auditEveryMs, pushWithinMs, pushUrl: access?.url };
    const isSame = Object.entries(duties).every(([name, value]) => old?.[name as keyof Duties] === value);
    if (!isSame && (!readOnly || auditEveryMs))
      await writeHealth(checked, 'schedule', { since: new Date().toISOString(), ...duties });
    if (this.settings.allowOther) await writeHealth(checked, 'shared', true);
  }

  private async answer(request: Request): Promise<unknown> {
    if (request.ask === 'unmountBranch') return this.forks?.unmount(this.mountOf(request), request.force);
    if (request.ask === 'unmount') {
      const outcome = this.unmount(request.force);
      this.unmounting = Promise.allSettled([this.unmounting, outcome]);
      return outcome;
    }
    if (this.stopping && request.ask !== 'progress')
      throw new UnableError(`${this.settings.directory} is being unmounted; try again in a moment`);
    if (request.ask === 'flush') return this.flush(request);
    if (request.ask === 'progress') return this.queue?.progress;
    if (request.ask === 'remote') return this.setRemote(request);
    if (request.ask === 'mountBranch') return this.mountBranch(request);
    if (request.ask === 'openPaths') return this.assembly.drives.on(request.branch)?.openPaths;
    if (this.gitMount?.allows(request.operation)) return this.gitMount.run(request.operation);
    const on = this.mountOf(OF_STORE.includes(request.operation.name) ? {} : request);
    if (!this.queue || (on.settings.readOnly && !['pull', 'pin'].includes(request.operation.name)))
      throw new UnableError(`${on.settings.directory} is mounted read-only`);
    if (request.operation.name === 'beginRun' && this.settings.driver !== 'native')
      throw new UnableError('run needs the native driver: fuse-native does not say who is calling');
    return this.apply(this.queue, request.operation, on);
  }

  private async apply(queue: OperationQueue, operation: Operation, on: OneMount): Promise<unknown> {
    const { replicators } = this;
    const run = <O extends Operation>(each: O) => queue.run(each, { isAwaited: true, on });
    if (operation.name === 'settings') return run(operation).finally(() => this.upkeep?.restartPolicy());
    if (operation.name !== 'push') return run(operation);
    const { access, repair } = operation;
    const pushed = await (access.url === replicators?.states.at(0)?.access.url
      ? pushOrMerge(run, access, repair)
      : run(operation));
    replicators?.noteSuccess(access.url);
    return pushed;
  }

  private async setRemote({ url, access }: Extract<Request, { ask: 'remote' }>): Promise<void> {
    if (this.settings.readOnly) return;
    if (!access) return this.replicators?.remove(url);
    await this.replicators?.add(access);
    for (const notice of (await this.replicators?.start(url)) ?? []) this.log(notice);
  }

  /** The mount that a request is about. The default is the drive. */
  private mountOf({ device }: { device?: string }): OneMount {
    const {
      settings,
      assembly: { volume, fs },
    } = this;
    const fork = this.forks?.all.find((mount) => mount.device === device);
    if (this.forks && !fork && device && this.device && device !== this.device)
      throw new UnableError('this fork has been unmounted; flexfs fork NAME mounts it again');
    return fork ?? { volume, fs, settings, device: this.device };
  }

  private async mountBranch({
    mount,
    from,
    device,
    creates,
  }: Extract<Request, { ask: 'mountBranch' }>): Promise<ResultOf<{ name: 'fork'; label: string }>> {
    const { forks, queue, settings } = this;
    if (!forks || !queue)
      throw new UnableError(
        `${settings.directory} is mounted read-only, and so can have no other mount beside it`,
      );
    forks.refuse(mount.branch);
    const { tip } = creates ? { tip: 0 } : this.assembly.volume.branchNamed(mount.branch);
    const made = mount.readOnly
      ? { from: tip, created: false }
      : await queue.run(
          { name: 'fork', label: mount.branch, from },
          { isAwaited: true, on: this.mountOf({ device }) },
        );
    if (mount.allowOther) await writeHealth(this.alerts.checked, 'shared', true);
    await queue.betweenEdits(() => forks.mount(mount));
    return made;
  }

  private async unmount(force: boolean): Promise<Stopped> {
    this.isForced ||= force;
    if (force) this.abortTransfers();
    if (!force && !this.stopping) {
      // Fail before unmounting if saving is impossible, while the user can still free space or copy files
      // out.
      this.assembly.anchored?.refuseDeleted();
      const { volume, fs } = this.assembly;
      await volume.whileDeleting(() => (fs.tree.commit('change'), fs.saver.catchUp()));
      await this.forks?.unmountAll(false);
      // Under fuse-native, the signal for the child's end is lost if it reaches a thread that libfuse is cancelling.
      await Promise.race([unmountDirectory(this.settings.directory, false), this.mounted?.ended]);
    }
    this.requestStop();
    await this.finished;
    return { pid: process.pid, notices: this.lastNotices, hasUnpushed: this.hasUnpushed };
  }

  private abortTransfers(): void {
    void this.replicators?.stop({ aborts: true });
    this.queue?.abortTransfers();
    for (const remote of this.lastPush?.remotes ?? []) remote.close();
  }

  private async flush(request: Extract<Request, { ask: 'flush' }>): Promise<DaemonState> {
    const { durable, isPassive, deletes } = request;
    const { settings, volume, fs } = this.mountOf(request);
    const { anchored, drives } = this.assembly;
    const mounts = [this.mountOf({}), ...(this.forks?.all ?? [])];
    await this.gitMount?.renew();
    for (const on of mounts)
      for (const id of on.fs.authors.abandoned()) await this.queue?.run({ name: 'endRun', id }, { on });
    const catchUp = () => (
      isPassive || drives.commitChanges({ reviews: true }),
      fs.catchUp({ indexed: true, isPassive: true })
    );
    await (deletes ? volume.whileDeleting(catchUp) : catchUp());
    const { isStuck } = this.assembly.fs.saver;
    if (durable)
      await anchored?.makeDurable().catch((error) => this.log(`cannot sync: ${describeError(error)}`));
    return {
      pid: process.pid,
      driver: settings.driver,
      directory: settings.directory,
      branch: volume.branch,
      readOnly: settings.readOnly,
      sequence: volume.head.sequence,
      storeFile: this.storeFile,
      mounts: mounts.map((each) => ({
        branch: each.volume.branch,
        directory: each.settings.directory,
        device: each.device,
      })),
      unsavedFiles: fs.saves.count,
      openVersions: drives.openVersions,
      secrets: settings.secrets,
      remotes: this.replicators?.states ?? [],
      isStuck,
    };
  }

  private sayAtEnd(notice: string | undefined): void {
    if (!notice) return;
    this.lastNotices.push(notice);
    this.log(notice);
  }

  private async finish(): Promise<void> {
    this.stopping = true;
    this.auditor?.stop();
    const replicasStopped = this.replicators?.stop();
    this.spaceWatch?.stop();
    const { assembly } = this;
    this.upkeep?.stop();
    try {
      try {
        await this.healer?.stop();
        await this.queue?.stop();
        await replicasStopped;
        await this.forks?.unmountAll(true).catch((error: unknown) => this.sayAtEnd(messageOf(error)));
        if (this.mounted)
          await flushMappedPages(assembly.fs, this.settings).catch((error: unknown) =>
            this.sayAtEnd(messageOf(error)),
          );
        this.schedule?.stop();
        await assembly.volume.whileDeleting(() => this.mounted?.close(() => assembly.fs.saveAll()));
        if (this.mounted) {
          const unpushed =
            (await this.replicators?.finish((this.lastPush = contextOf(assembly)), () => !this.isForced)) ??
            [];
          this.hasUnpushed = unpushed.length > 0 && assembly.upstream?.cache !== undefined;
          for (const notice of unpushed) this.sayAtEnd(notice);
        }
      } finally {
        // Stop listening before the lock is released, since the next daemon's socket has the same name.
        this.stopListening();
        this.replicators?.close();
        this.sayAtEnd(await this.assembly.close());
      }
      this.noteCleanUnmount();
      if (this.mounted) this.log(`unmounted at version ${this.assembly.volume.head.nextVersion - 1}`);
    } catch (error) {
      this.log(`the last changes may not be saved: ${describeError(error)}`);
      throw error;
    }
  }
}
