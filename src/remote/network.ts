/** Time-outs, size limits and error messages for reading from a peer that may be slow or send too much. */
import type { IncomingMessage } from 'node:http';
import { UnableError, UnreachableError, codeOf, messageOf } from '../util/errors.js';
import type { Access } from './remote.js';

/** A body times out unless this many bytes arrive in each time-out period. */
const MIN_PROGRESS = 16_384;

const CAUSES: Record<string, string> = {
  ECONNREFUSED: 'nothing listens there',
  ECONNRESET: 'the connection was cut',
  EPIPE: 'the connection was cut',
  ENOTFOUND: 'the host is not known',
  EPROTO: 'it does not speak TLS',
};

export class TooLarge extends Error {}
export class TooSlow extends Error {}

/**
 * Calls `expire` if `feed` is not called in time. Before expiring, it lets the event loop deliver any data
 * that arrived while this thread was busy.
 */
export class Watchdog {
  private readonly timer: NodeJS.Timeout;
  private signs = 0;

  constructor(milliseconds: number, expire: () => void) {
    this.timer = setTimeout(() => {
      const { signs } = this;
      setImmediate(() => signs === this.signs && expire());
    }, milliseconds);
  }

  feed(): void {
    this.signs++;
    this.timer.refresh();
  }

  stop(): void {
    this.signs++;
    clearTimeout(this.timer);
  }
}

export function readBody(message: IncomingMessage, limit: number, timeoutMs: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (Number(message.headers['content-length']) > limit) return reject(new TooLarge());
    if (message.destroyed) return reject(new Error('the connection was cut'));
    const parts: Buffer[] = [];
    let [size, counted] = [0, 0];
    const watchdog = new Watchdog(timeoutMs, () => end(new TooSlow()));
    const end = (error?: Error): void => {
      watchdog.stop();
      message.off('data', take);
      if (error) reject(error);
      else resolve(parts.length === 1 ? parts[0] : Buffer.concat(parts, size));
    };
    const take = (part: Buffer): void => {
      if ((size += part.length) > limit) return end(new TooLarge());
      parts.push(part);
      if (size - counted < MIN_PROGRESS) return;
      counted = size;
      watchdog.feed();
    };
    message.on('data', take).once('end', end).on('error', end);
  });
}

export function networkError({ url, timeoutMs }: Access, error: unknown): Error {
  if (/CERT|SELF_SIGNED|UNABLE_TO_VERIFY/.test(codeOf(error))) {
    return new UnableError(
      `the certificate of ${url} is not trusted (${messageOf(error)}); name its authority with --ca-file`,
    );
  }
  const cause =
    error instanceof TooSlow
      ? `no answer in ${timeoutMs / 1000} s`
      : (CAUSES[codeOf(error)] ?? messageOf(error));
  return new UnreachableError(`cannot reach ${url}: ${cause}`);
}
