/** Time-outs and size limits for reading from a peer that may be slow or send too much. */
import type { IncomingMessage } from 'node:http';
import type { Pacer } from './pacer.js';

/** A transfer that moves fewer bytes than this in a time-out period counts as stalled, so a trickle still times out. */
export const MIN_PROGRESS = 16_384;

export class TooLarge extends Error {}
export class TooSlow extends Error {}

/** Reports each time-out period in which a transfer has not moved. */
export class Watchdog {
  private readonly timer: NodeJS.Timeout;
  private signs = 0;
  private silences = 0;
  private bytes = 0;
  private isStopped = false;

  /** `onSilence` gets the number of silent periods in a row. */
  constructor(milliseconds: number, onSilence: (periods: number) => void) {
    this.timer = setInterval(() => {
      const { signs } = this;
      // Let the event loop first deliver any data that arrived while this thread was busy.
      setImmediate(() => signs === this.signs && onSilence(++this.silences));
    }, milliseconds);
  }

  /** Records progress of this many bytes. A call without `bytes` always counts as enough progress. */
  feed(bytes = MIN_PROGRESS): void {
    if (this.isStopped || (this.bytes += bytes) < MIN_PROGRESS) return;
    this.bytes = this.silences = 0;
    this.signs++;
    this.timer.refresh();
  }

  stop(): void {
    this.isStopped = true;
    this.signs++;
    clearInterval(this.timer);
  }
}

/** Starts the watchdog of one transfer, which calls `expire` when the transfer has taken too long. */
export type Watch = (expire: () => void) => Pick<Watchdog, 'feed' | 'stop'>;

export function readBody(
  message: IncomingMessage,
  limit: number,
  watch: Watch,
  pacer?: Pacer,
): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (Number(message.headers['content-length']) > limit) return reject(new TooLarge());
    if (message.destroyed) return reject(Object.assign(new Error('aborted'), { code: 'ECONNRESET' }));
    const parts: Buffer[] = [];
    let size = 0;
    // A pause of our own is no stall of the sender.
    const watchdog = watch(() => (message.isPaused() ? watchdog.feed() : end(new TooSlow())));
    const end = (error?: Error): void => {
      watchdog.stop();
      message.off('data', take);
      if (error) reject(error);
      else resolve(parts.length === 1 ? parts[0] : Buffer.concat(parts, size));
    };
    const take = (part: Buffer): void => {
      if ((size += part.length) > limit) return end(new TooLarge());
      parts.push(part);
      watchdog.feed(part.length);
      const delay = pacer?.delayAfter(part.length);
      if (!delay) return;
      message.pause();
      setTimeout(() => (watchdog.feed(), message.resume()), delay);
    };
    message.on('data', take).once('end', end).on('error', end);
  });
}
