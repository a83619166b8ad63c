import { Worker } from 'node:worker_threads';
import { messageOf } from '../../util/errors.js';
import { packageFile } from '../../util/package-files.js';
import type { BatchMessage, Committed, CommitterSettings } from './messages.js';

export interface CommitterEvents {
  /** Called for each batch, in the order in which they were sent. */
  committed(answer: Committed): void;
  /** Called once the thread has ended without being asked to. Its connection to the store is closed by then. */
  failed(reason: string): void;
}

/** The request thread's handle on the committer's thread. */
export class Committer {
  private readonly worker: Worker;
  private readonly exited: Promise<void>;
  private isClosing = false;

  constructor(settings: CommitterSettings, events: CommitterEvents) {
    let failure: string | undefined;
    this.worker = new Worker(packageFile('dist/bin/committer.cjs'), { workerData: settings })
      .on('message', (answer: Committed) => events.committed(answer))
      .on('error', (error) => (failure = messageOf(error)));
    this.exited = new Promise((resolve) =>
      this.worker.once('exit', (code) => {
        resolve();
        if (!this.isClosing) events.failed(failure ?? `its thread ended with code ${code}`);
      }),
    );
  }

  send(batch: BatchMessage): void {
    this.worker.postMessage(batch);
  }

  /** Call only when every batch has been answered. */
  close(): Promise<void> {
    this.isClosing = true;
    this.worker.postMessage('close');
    return this.exited;
  }
}
