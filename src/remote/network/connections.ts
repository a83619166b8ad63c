import { setMaxListeners } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import { isIP } from 'node:net';
import { checkServerIdentity } from 'node:tls';
import { urlToHttpOptions } from 'node:url';
import { UnableError, UnreachableError, codeOf, messageOf } from '../../util/errors.js';
import type { Access, ConnectOptions, Traffic } from '../remote.js';
import { MIN_PROGRESS, TooSlow, Watchdog, readBody } from './body.js';
import { proxyFor } from './proxy.js';
import { Retrier } from './retry.js';
import pLimit from 'p-limit';
import { pacerFor, type Pacer } from './pacer.js';

/** A body is written in slices of about this size, so that its progress shows. */
const SLICE_BYTES = 2 ** 18;

/** The most extra time-out periods that a stalled request is given; see `watch`. */
const MAX_EXTRA_PERIODS = 8;

const CAUSES: Record<string, string> = {
  ECONNREFUSED: 'nothing listens there',
  ECONNRESET: 'the connection was cut',
  EPIPE: 'the connection was cut',
  ENOTFOUND: 'the host is not known',
  EPROTO: 'it does not speak TLS',
};

export interface Outgoing {
  /** The scheme, host and port. `path` is separate, because URL parsing would normalise it and break its signature. */
  readonly origin: URL;
  readonly path: string;
  readonly method: string;
  readonly headers: http.OutgoingHttpHeaders;
  readonly body?: readonly Uint8Array[];
  /** Certificates to trust, in PEM. */
  readonly authority?: string;
}

export function isUntrusted(error: unknown): boolean {
  return /CERT|SELF_SIGNED|UNABLE_TO_VERIFY/.test(codeOf(error));
}

export function sizeOf(parts: readonly Uint8Array[] = []): number {
  return parts.reduce((sum, part) => sum + part.length, 0);
}

/** Regroups the bytes of `parts` into slices of `size` bytes, and a last one that may be shorter. Nothing is copied. */
export function* slicesOf(parts: readonly Uint8Array[], size: number): Generator<Uint8Array[]> {
  let slice: Uint8Array[] = [];
  let room = size;
  for (let rest of parts) {
    for (; rest.length > room; [slice, room] = [[], size]) {
      yield [...slice, rest.subarray(0, room)];
      rest = rest.subarray(room);
    }
    slice.push(rest);
    room -= rest.length;
  }
  yield slice;
}

function credentialsFor({ username, password }: URL): http.OutgoingHttpHeaders {
  const pair = Buffer.from(decodeURIComponent(`${username}:${password}`));
  return username ? { 'proxy-authorization': `Basic ${pair.toString('base64')}` } : {};
}

/** The HTTP connections to one remote, direct or through a proxy. They count the traffic, time requests out, and have the retrier that all requests share. */
export class Connections {
  readonly traffic: Traffic = { requests: 0, sentBytes: 0, receivedBytes: 0 };
  private readonly agents = new Map<string, Promise<http.Agent>>();
  private readonly closing = new AbortController();
  private readonly inTurn = pLimit(1);
  readonly retrier: Retrier;
  private proxy: URL | undefined;
  /** The bytes that all requests have moved, in both directions. */
  private moved = 0;
  /** The bytes in the bodies of the requests that have no answer yet. */
  private unanswered = 0;

  constructor(
    private readonly access: Access,
    private readonly maxSockets: number,
    options: Required<ConnectOptions>,
  ) {
    setMaxListeners(0, this.closing.signal);
    this.retrier = new Retrier(access.timeoutMs, options, this.closing.signal);
  }

  /** Resolves when the headers of the response have come. Under a limit, bodies go one by one, so that none seems stalled to the remote. */
  send(outgoing: Outgoing): Promise<http.IncomingMessage> {
    const pacer = pacerFor(this.access, 'upload');
    const takesTurn = pacer && sizeOf(outgoing.body) > MIN_PROGRESS;
    return takesTurn ? this.inTurn(() => this.transmit(outgoing, pacer)) : this.transmit(outgoing, pacer);
  }

  private async transmit(outgoing: Outgoing, pacer: Pacer | undefined): Promise<http.IncomingMessage> {
    const { body = [] } = outgoing;
    const request = await this.open(outgoing);
    const size = sizeOf(body);
    this.traffic.requests++;
    this.unanswered += size;
    let watchdog: ReturnType<Connections['watch']> | undefined;
    try {
      return await new Promise((resolve, reject) => {
        watchdog = this.watch(
          () => reject(new TooSlow()),
          () => !request.socket,
        );
        request.once('response', resolve).on('error', reject);
        request.once('socket', (socket) => {
          const [read, written] = [socket.bytesRead, socket.bytesWritten];
          request.once('close', () => {
            this.traffic.receivedBytes += socket.bytesRead - read;
            this.traffic.sentBytes += socket.bytesWritten - written;
          });
          watchdog?.feed(MIN_PROGRESS);
        });
        const slices = [
          ...slicesOf(
            body,
            pacer ? Math.min(SLICE_BYTES, Math.ceil(pacer.bytesPerSecond / 16)) : SLICE_BYTES,
          ),
        ];
        const write = (index: number): void => {
          const parts = slices[index];
          if (index === slices.length - 1 && size === 0) return void request.end();
          const next = (error?: Error | null) => {
            if (error) return;
            watchdog?.feed(sizeOf(parts));
            if (index + 1 < slices.length) paced(index + 1);
          };
          request.cork();
          for (const part of parts.slice(0, -1)) request.write(part);
          request.write(parts[parts.length - 1], next);
          if (index === slices.length - 1) request.end();
          else request.uncork();
        };
        const paced = (index: number): void => {
          const delay = pacer?.delayAfter(sizeOf(slices[index]));
          if (delay) setTimeout(write, delay, index);
          else write(index);
        };
        paced(0);
      });
    } catch (error) {
      request.destroy();
      throw error;
    } finally {
      this.unanswered -= size;
      watchdog?.stop();
    }
  }

  async read(response: http.IncomingMessage, limit: number): Promise<Buffer> {
    try {
      return await readBody(
        response,
        limit,
        (expire) => this.watch(expire),
        pacerFor(this.access, 'download'),
      );
    } catch (error) {
      response.destroy();
      throw error;
    }
  }

  /** The error to show for a request that had no answer from the remote. `where` names the remote. */
  explain(where: string, error: unknown): Error {
    if (isUntrusted(error))
      return new UnableError(
        `the certificate of ${where} is not trusted (${messageOf(error)}); name its authority with --ca-file`,
      );
    const cause =
      error instanceof TooSlow
        ? `no answer in ${this.access.timeoutMs / 1000} s; on a very slow network, give a longer --timeout`
        : (CAUSES[codeOf(error)] ?? messageOf(error));
    const way = this.proxy ? ` through the proxy ${this.proxy.host} (NO_PROXY bypasses it)` : '';
    return new UnreachableError(`cannot reach ${where}${way}: ${cause}`);
  }

  close(): void {
    this.closing.abort();
    for (const agent of this.agents.values()) void agent.then((each) => each.destroy());
  }

  /**
   * Starts the time-out of one request. A request can look stalled while other requests use up the bandwidth, or
   * while its body waits in the buffers of the kernel or a proxy. In those cases it gets extra time-out periods.
   */
  private watch(expire: () => void, isQueued = () => false) {
    let seen = this.moved;
    const watchdog = new Watchdog(this.access.timeoutMs, (periods) => {
      const isBusy = this.moved - seen >= MIN_PROGRESS;
      seen = this.moved;
      const extra = Math.min(
        MAX_EXTRA_PERIODS,
        isBusy ? Infinity : Math.floor(this.unanswered / SLICE_BYTES),
      );
      if (isBusy && isQueued()) watchdog.feed();
      else if (periods > extra) expire();
    });
    return {
      feed: (bytes = 0) => {
        this.moved += bytes;
        seen += bytes;
        watchdog.feed(bytes);
      },
      stop: () => watchdog.stop(),
    };
  }

  private async open({ origin, path, method, headers, authority }: Outgoing): Promise<http.ClientRequest> {
    const proxy = (this.proxy = proxyFor(origin, this.access.variables));
    // HTTPS goes through a tunnel. Plain HTTP is sent to the proxy itself, with the whole URL as its path.
    const relay = origin.protocol === 'http:' ? proxy : undefined;
    const { protocol, hostname, port } = urlToHttpOptions(relay ?? origin);
    const client = protocol === 'https:' ? https : http;
    const agent = await this.agentFor(client, relay ? undefined : proxy);
    if (this.closing.signal.aborted) throw new Error('the connection is closed');
    return client.request({
      ...{ protocol, hostname, port, method, agent },
      ca: authority,
      // The proxy agent does not pass an IP address to TLS, which would then check the certificate against localhost.
      ...(proxy &&
        !relay &&
        isIP(hostname ?? '') && {
          checkServerIdentity: (_, certificate) => checkServerIdentity(hostname as string, certificate),
        }),
      path: relay ? origin.origin + path : path,
      headers: relay ? { host: origin.host, ...headers, ...credentialsFor(relay) } : headers,
    });
  }

  private agentFor(client: typeof http | typeof https, tunnel: URL | undefined): Promise<http.Agent> {
    const key = tunnel?.href ?? String(client === https);
    const options = { keepAlive: true, maxSockets: this.maxSockets };
    const make = async () =>
      tunnel
        ? new (await import('https-proxy-agent')).HttpsProxyAgent(tunnel, {
            ...options,
            signal: this.closing.signal,
          })
        : new client.Agent(options);
    if (!this.agents.has(key)) this.agents.set(key, make());
    return this.agents.get(key) as Promise<http.Agent>;
  }
}
