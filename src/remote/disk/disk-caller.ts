import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { errorFrom, UnreachableError } from '../../util/errors.js';
import { errorFor, type Call } from '../http/call.js';
import { HttpRemote } from '../http/http-remote.js';
import { MAX_BODY_BYTES } from '../http/wire.js';
import type { Traffic } from '../remote.js';
import { HostProcess } from './host-process.js';
import { sizeOf } from '../network/connections.js';
import { pacerFor } from '../network/pacer.js';

/**
 * Calls the server's routes on a store file, in a child process. So a slow disk does not stall the mount, and an
 * unplugged one kills only the child (SQLite maps a file into memory, which then raises SIGBUS). This process never
 * touches the disk, because a system call that hangs would keep it from exiting.
 */
export class DiskCaller extends HttpRemote {
  readonly traffic: Traffic = { requests: 0, sentBytes: 0, receivedBytes: 0 };
  protected readonly maxBodyBytes = MAX_BODY_BYTES;
  private readonly path = fileURLToPath(this.url);
  private host: HostProcess | undefined;
  private readonly closing = new AbortController();

  protected async call({ route, body = [] }: Call): Promise<Buffer> {
    await this.pace('upload', sizeOf(body));
    if (this.closing.signal.aborted) throw new UnreachableError(`the transfer with ${this.path} was stopped`);
    if (!this.host?.isRunning) this.host = new HostProcess(this.path, this.access.timeoutMs);
    const sent = Buffer.concat(body);
    const { said, absence, body: answer = Buffer.alloc(0) } = await this.host.ask(route, sent);
    this.traffic.requests++;
    this.traffic.sentBytes += sent.length;
    this.traffic.receivedBytes += answer.length;
    if (absence) throw absence.exitCode === 3 ? new UnreachableError(absence.message) : errorFrom(absence);
    if (said) throw errorFor(this.url, said);
    await this.pace('download', answer.length);
    return answer;
  }

  private async pace(direction: 'upload' | 'download', bytes: number): Promise<void> {
    const delay = pacerFor(this.access, direction)?.delayAfter(bytes);
    if (delay) await sleep(delay, undefined, { signal: this.closing.signal }).catch(() => {});
  }

  abandonIfSilent(milliseconds: number): void {
    this.host?.abandonIfSilent(milliseconds);
  }

  close(): void {
    this.closing.abort();
    this.host?.stop();
  }
}
