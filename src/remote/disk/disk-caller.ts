import { fileURLToPath } from 'node:url';
import { errorFrom, UnreachableError } from '../../util/errors.js';
import { errorFor, type Call } from '../http/call.js';
import { HttpRemote } from '../http/http-remote.js';
import { MAX_BODY_BYTES } from '../http/wire.js';
import type { Traffic } from '../remote.js';
import { HostProcess } from './host-process.js';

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
  private isClosed = false;

  protected async call({ route, body = [] }: Call): Promise<Buffer> {
    if (this.isClosed) throw new UnreachableError(`the transfer with ${this.path} was stopped`);
    if (!this.host?.isRunning) this.host = new HostProcess(this.path, this.access.timeoutMs);
    const sent = Buffer.concat(body);
    const { said, absence, body: answer = Buffer.alloc(0) } = await this.host.ask(route, sent);
    this.traffic.requests++;
    this.traffic.sentBytes += sent.length;
    this.traffic.receivedBytes += answer.length;
    if (absence) throw absence.exitCode === 3 ? new UnreachableError(absence.message) : errorFrom(absence);
    if (said) throw errorFor(this.url, said);
    return answer;
  }

  abandonIfSilent(milliseconds: number): void {
    this.host?.abandonIfSilent(milliseconds);
  }

  close(): void {
    this.isClosed = true;
    this.host?.stop();
  }
}
