/** Makes HTTP requests to a flexfs server, with retries and with limits on size and time. */
import * as http from 'node:http';
import * as https from 'node:https';
import { DamageError, NoSpaceError, UnableError, UnreachableError, codeOf } from '../../util/errors.js';
import { TooLarge, TooSlow, Watchdog, networkError, readBody } from '../network.js';
import { ConflictError, type Access, type Traffic } from '../remote.js';
import { APPEND_ONLY_HEADER, PROTOCOL } from './wire.js';

export interface Call {
  readonly route: string;
  readonly body?: readonly Uint8Array[];
  /** The most bytes that the answer may have. */
  readonly limit: number;
  /** How long the server may hold off the time-out by sending `102 Processing`. */
  readonly patienceMs?: number;
}

const ATTEMPTS = 3;
const MESSAGE_BYTES = 4096;

export class NoVolumeError extends UnableError {}

function refusal(url: string, status: number, body: Buffer): Error {
  let said: { error?: unknown; message?: unknown } | undefined;
  try {
    said = JSON.parse(body.toString()) as typeof said;
  } catch {
    // The body is not JSON, so something other than flexfs has answered, such as a proxy.
  }
  if (typeof said?.message !== 'string') {
    return new (status >= 500 ? UnreachableError : UnableError)(
      `${url} does not answer as a flexfs server does (HTTP ${status})`,
    );
  }
  const kinds = {
    damage: DamageError,
    conflict: ConflictError,
    full: NoSpaceError,
    'no volume': NoVolumeError,
  };
  const Kind = Object.entries(kinds).find(([name]) => name === said.error)?.[1] ?? UnableError;
  return new Kind(`${url} says: ${said.message.slice(0, 500)}`);
}

export class Exchange {
  readonly traffic: Traffic = { requests: 0, sentBytes: 0, receivedBytes: 0 };
  isAppendOnly = false;
  private readonly client: typeof http | typeof https;
  private readonly agent: http.Agent;
  private isClosed = false;

  constructor(private readonly access: Access) {
    this.client = access.url.startsWith('https:') ? https : http;
    this.agent = new this.client.Agent({ keepAlive: true, maxSockets: 16, ca: access.authority });
  }

  /**
   * Every call is idempotent, so it is retried if the connection is cut. A call with `patienceMs` is also
   * retried once after a time-out.
   */
  async call(call: Call): Promise<Buffer> {
    const { url } = this.access;
    for (let attempt = 1; ; attempt++) {
      let answer: { status: number; body: Buffer };
      try {
        answer = await this.once(call);
      } catch (error) {
        if (error instanceof TooLarge) throw new DamageError(`${url} sent more than it was asked for`);
        const isSlow = error instanceof TooSlow;
        const again = isSlow
          ? call.patienceMs && attempt === 1
          : ['ECONNRESET', 'EPIPE'].includes(codeOf(error));
        if (again && attempt < ATTEMPTS && !this.isClosed) continue;
        throw networkError(this.access, error);
      }
      if (answer.status === 200) return answer.body;
      throw refusal(url, answer.status, answer.body);
    }
  }

  close(): void {
    this.isClosed = true;
    this.agent.destroy();
  }

  private async once({
    route,
    body,
    limit,
    patienceMs = 0,
  }: Call): Promise<{ status: number; body: Buffer }> {
    const { url, token, timeoutMs } = this.access;
    if (this.isClosed) throw new Error('the connection is closed');
    const length = body?.reduce((sum, part) => sum + part.length, 0);
    const request = this.client.request(`${url}/${PROTOCOL}/${route}`, {
      agent: this.agent,
      method: body ? 'POST' : 'GET',
      headers: {
        ...(token && { authorization: `Bearer ${token}` }),
        ...(body && { 'content-length': length }),
      },
    });
    this.traffic.requests++;
    this.traffic.sentBytes += length ?? 0;
    let watchdog: Watchdog | undefined;
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        request.once('response', resolve).on('error', reject);
        // Start the time-out only once there is a socket: waiting for a free connection is not the server's
        // fault.
        request.once('socket', () => {
          const end = performance.now() + patienceMs;
          watchdog = new Watchdog(timeoutMs, () => reject(new TooSlow()));
          request.on('information', () => performance.now() < end && watchdog?.feed());
        });
        request.cork();
        for (const part of body ?? []) request.write(part);
        request.end();
      });
      const status = response.statusCode ?? 0;
      if (status === 200) this.isAppendOnly = response.headers[APPEND_ONLY_HEADER] === '1';
      const bytes = await readBody(response, status === 200 ? limit : MESSAGE_BYTES, timeoutMs).catch(
        (error: unknown) => {
          if (status === 200) throw error;
          request.destroy();
          return Buffer.alloc(0);
        },
      );
      this.traffic.receivedBytes += bytes.length;
      return { status, body: bytes };
    } catch (error) {
      request.destroy();
      throw error;
    } finally {
      watchdog?.stop();
    }
  }
}
