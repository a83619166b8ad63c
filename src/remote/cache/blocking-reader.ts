import { setFlagsFromString } from 'node:v8';
import { MessageChannel, Worker, receiveMessageOnPort, type MessagePort } from 'node:worker_threads';
import type { DataTable, Row } from '../../store/rows.js';
import { UnreachableError, errorFrom, type FlatError } from '../../util/errors.js';
import { packageFile } from '../../util/package-files.js';
import type { Access, Remote } from '../remote.js';

export interface WorkerSetup {
  readonly access: Access;
  readonly port: MessagePort;
  readonly signal: Int32Array;
}

export interface ReadRequest {
  readonly table: DataTable;
  readonly ids: readonly number[];
}

export type ReadAnswer = { rows: Row[]; warnings: string[] } | { error: FlatError; isUnreachable: boolean };

/**
 * How long to wait for the worker, in case it has died. The remote's own time-out ends a read much sooner.
 */
const PATIENCE_MS = 600_000;

/** Lets synchronous code read from a remote: a worker thread makes the request while this thread blocks. */
export class BlockingReader {
  private thread: { worker: Worker; port: MessagePort; signal: Int32Array } | undefined;

  constructor(private readonly remote: Pick<Remote, 'url' | 'access' | 'warn'>) {}

  read(request: ReadRequest): Row[] {
    const { port, signal } = (this.thread ??= this.start());
    Atomics.store(signal, 0, 0);
    port.postMessage(request);
    // The notification for the previous answer may arrive late, so wait until the signal's value has changed.
    const end = performance.now() + PATIENCE_MS + this.remote.access.timeoutMs;
    while (Atomics.wait(signal, 0, 0, end - performance.now()) === 'ok');
    const answer = receiveMessageOnPort(port)?.message as ReadAnswer | undefined;
    if (!answer) {
      this.close();
      throw new UnreachableError(`${this.remote.url} did not answer`);
    }
    if ('error' in answer)
      throw answer.isUnreachable ? new UnreachableError(answer.error.message) : errorFrom(answer.error);
    for (const message of answer.warnings) this.remote.warn(message);
    return answer.rows.map((row) => ({
      ...row,
      data: Buffer.from(row.data.buffer, row.data.byteOffset, row.data.length),
    }));
  }

  close(): void {
    void this.thread?.worker.terminate();
    this.thread = undefined;
  }

  private start() {
    const { port1, port2 } = new MessageChannel();
    const signal = new Int32Array(new SharedArrayBuffer(4));
    const workerData: WorkerSetup = { access: this.remote.access, port: port2, signal };
    // Node 20 aborts the process if a worker is ended while V8 is optimizing its code on another thread. The flag affects only new workers.
    setFlagsFromString('--no-concurrent-recompilation');
    const worker = new Worker(packageFile('dist/remote/cache/read-worker.js'), {
      workerData,
      transferList: [port2],
    });
    worker.on('error', () => {}).unref();
    return { worker, port: port1, signal };
  }
}
