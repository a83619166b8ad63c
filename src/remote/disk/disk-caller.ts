import { stat } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { UnreachableError } from '../../util/errors.js';
import { NoVolumeError, errorFor, type Call, type Caller } from '../http/call.js';
import { MAX_BODY_BYTES } from '../http/wire.js';
import type { Access, Traffic } from '../remote.js';
import { HostProcess } from './host-process.js';
import { findReplica, noteDisk } from './presence.js';

/** File times may be this coarse, as on FAT. */
const TIME_GRAIN_MS = 3000;

/**
 * Calls the server's routes on a store file, in a child process. A disk that is slow then holds up no mount, and one that is
 * pulled out ends only that process: SQLite maps a file into memory, and so can die of SIGBUS.
 */
export class DiskCaller implements Caller {
  readonly traffic: Traffic = { requests: 0, sentBytes: 0, receivedBytes: 0 };
  readonly idlePollMs = 2000;
  readonly maxBodyBytes = MAX_BODY_BYTES;
  private readonly path: string;
  private host: HostProcess | undefined;
  private isClosed = false;
  /** The last head, with the state of the files that it was read from. Polling then starts no process and wakes no disk. */
  private head: { stamp: string; answer: Buffer } | undefined;

  constructor(private readonly access: Access) {
    this.path = fileURLToPath(access.url);
  }

  async call({ route, body = [] }: Call): Promise<Buffer> {
    const file = await findReplica(this.path);
    if (!file && !route.startsWith('upload/begin?base=&'))
      throw new NoVolumeError(`there is no replica at ${this.path}; flexfs push creates one`);
    const wal = route === 'head' && (await stat(`${this.path}-wal`).catch(() => undefined));
    const isSettled = route === 'head' && file && !wal && Date.now() > file.ctimeMs + TIME_GRAIN_MS;
    const stamp = isSettled
      ? `${file.dev} ${file.ino} ${file.size} ${file.mtimeMs} ${file.ctimeMs}`
      : undefined;
    if (this.head && this.head.stamp === stamp) return this.head.answer;
    if (this.isClosed) throw new UnreachableError(`the transfer with ${this.path} was stopped`);
    if (!this.host?.isRunning) this.host = new HostProcess(this.path, this.access.timeoutMs);
    const sent = Buffer.concat(body);
    const { said, body: answer = Buffer.alloc(0) } = await this.host.ask(route, sent);
    this.traffic.requests++;
    this.traffic.sentBytes += sent.length;
    this.traffic.receivedBytes += answer.length;
    // An error from a disk that has just been pulled out is no damage, so look again whether it is there.
    if (said) throw await findReplica(this.path).then(() => errorFor(this.access.url, said));
    if (stamp) this.head = { stamp, answer };
    if (route === 'head' || route.startsWith('upload/begin')) await noteDisk(this.path);
    return answer;
  }

  close(): void {
    this.isClosed = true;
    this.host?.stop();
  }
}
