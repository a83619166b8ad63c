import { fork, type ChildProcess } from 'node:child_process';
import { UnreachableError, type FlatError } from '../../util/errors.js';
import { packageFile } from '../../util/package-files.js';
import type { Said } from '../http/call.js';
import { Watchdog } from '../network/body.js';

/** The messages between a `HostProcess` and its process. A reply without an id is a heartbeat. */
export interface DiskRequest {
  readonly id: number;
  readonly route: string;
  readonly body: Buffer;
}
export interface DiskReply {
  readonly id?: number;
  readonly body?: Buffer;
  readonly said?: Said;
  /** Why the replica's place cannot be reached. */
  readonly absence?: FlatError;
}

/** The child process is stopped after this long without a call. A mount polls more often, and so keeps it running. */
const IDLE_MS = 30_000;

/** The child process is killed only after this many silent time-out periods, since a slow disk can block it for long. */
const PERIODS = 12;

/** One run of the child process that serves a store on a disk. */
export class HostProcess {
  private readonly child: ChildProcess;
  private readonly waiting = new Map<number, (reply: DiskReply | Error) => void>();
  private watchdog: Watchdog | undefined;
  private idle: NodeJS.Timeout | undefined;
  private nextId = 1;
  private heardAt = 0;

  constructor(
    private readonly path: string,
    private readonly timeoutMs: number,
  ) {
    this.child = fork(packageFile('dist/bin/disk-host.cjs'), [path], {
      cwd: '/',
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    });
    this.child.on('message', (reply: DiskReply) => {
      this.watchdog?.feed();
      this.heardAt = performance.now();
      this.waiting.get(reply.id ?? 0)?.(reply);
    });
    for (const event of ['error', 'disconnect'])
      this.child.on(event, () => this.fail('the process that serves it has ended'));
  }

  get isRunning(): boolean {
    return this.child.connected;
  }

  async ask(route: string, body: Buffer): Promise<DiskReply> {
    const id = this.nextId++;
    clearTimeout(this.idle);
    if (this.waiting.size === 0) this.heardAt = performance.now();
    this.watchdog ??= new Watchdog(this.timeoutMs, (periods) => {
      if (periods >= PERIODS) this.fail('its disk does not answer', { kills: true });
    });
    const reply = await new Promise<DiskReply | Error>((resolve) => {
      this.waiting.set(id, resolve);
      this.child.send({ id, route, body } satisfies DiskRequest, () => {});
    });
    this.waiting.delete(id);
    if (this.waiting.size === 0) {
      this.watchdog?.stop();
      this.watchdog = undefined;
      this.idle = setTimeout(() => this.stop(), IDLE_MS).unref();
    }
    if (reply instanceof Error) throw reply;
    return reply;
  }

  /**
   * Fails the pending calls if the child has been silent this long. It is not killed, since its disk may only be
   * slow.
   */
  abandonIfSilent(milliseconds: number): void {
    if (performance.now() > this.heardAt + milliseconds) this.fail('its disk does not answer');
  }

  /** Has the process close the store and end. */
  stop(): void {
    if (this.child.connected) this.child.disconnect();
    // A process that waits for a dead disk must not keep this one from exiting.
    if (this.waiting.size > 0) this.child.unref();
  }

  private fail(cause: string, { kills = false } = {}): void {
    const error = new UnreachableError(`cannot reach ${this.path}: ${cause}; check the disk, and try again`);
    for (const answer of this.waiting.values()) answer(error);
    if (!kills) return;
    this.child.kill('SIGKILL');
    this.child.unref();
    this.stop();
  }
}
