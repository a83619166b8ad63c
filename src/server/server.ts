import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import * as http from 'node:http';
import * as https from 'node:https';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import pLimit from 'p-limit';
import { HEADERS, OTHER_PROTOCOL, PROTOCOL, SMALL_BODY_BYTES } from '../remote/http/wire.js';
import { TooLarge, Watchdog, readBody } from '../remote/network/body.js';
import { sizeOf } from '../remote/network/connections.js';
import { VOLUME_NAME, VOLUME_NAME_RULE } from '../remote/urls.js';
import { UnableError, UsageError, codeOf, messageOf } from '../util/errors.js';
import { Calls, type Work } from './calls.js';
import { HostedVolume } from './hosted-volume.js';
import { HttpRefusal, refusalFor } from './refusal.js';
import { ROUTES, type Request, type Route } from './routes.js';
import { Tokens, authorise, type Grant } from './tokens.js';

export interface ServerSettings {
  readonly directory: string;
  readonly host: string;
  readonly port: number;
  readonly grants: readonly Grant[];
  readonly appendOnly: boolean;
  /** How long a client may take over its headers, or stall in a body. */
  readonly timeoutMs: number;
  readonly tls?: { readonly cert: string; readonly key: string };
  readonly log: (message: string) => void;
}

const MAX_CONNECTIONS = 1024;

/** The bounds on how long a request waits for its work. The upper one is well within the time-outs of proxies. */
const [MIN_WAIT_MS, MAX_WAIT_MS] = [100, 10_000];

type Routed = Pick<Request, 'path' | 'query' | 'role'> & { readonly route: Route };

function usingCertificate<Result>(use: () => Result): Result {
  try {
    return use();
  } catch (error) {
    throw new UsageError(`cannot use the certificate and its key: ${messageOf(error)}`);
  }
}

/** Serves the stores in a directory. It holds no key, and its clients need not trust it. */
export class Server {
  private readonly server: http.Server;
  private tokens: Tokens;
  private readonly calls = new Calls();
  private readonly volumes = new Map<string, HostedVolume>();
  private readonly concurrencyLimits = { proofs: pLimit(4), reads: pLimit(16), writes: pLimit(8) };
  /** Only one proof is made in each turn of the event loop, so that other requests are served in between. */
  private readonly proofQueue = pLimit(1);

  private constructor(private readonly settings: ServerSettings) {
    const { timeoutMs, tls } = settings;
    const limits = {
      headersTimeout: timeoutMs,
      requestTimeout: 0,
      connectionsCheckingInterval: timeoutMs / 4,
      // Longer than nginx keeps an idle connection, so that it never sends a request into one that is closing.
      keepAliveTimeout: 75_000,
    };
    const handle = (request: http.IncomingMessage, response: http.ServerResponse) =>
      void this.handle(request, response);
    this.tokens = new Tokens(settings.grants);
    this.server = tls
      ? usingCertificate(() => https.createServer({ ...limits, ...tls, handshakeTimeout: timeoutMs }, handle))
      : http.createServer(limits, handle);
    this.server.maxConnections = MAX_CONNECTIONS;
    // Disconnect a client that sends nothing at all, or stops reading a response.
    this.server.timeout = 3 * Math.max(timeoutMs, MAX_WAIT_MS);
  }

  static async start(settings: ServerSettings): Promise<Server> {
    const { directory, host, port } = settings;
    const started = new Server(settings);
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    try {
      await once(started.server.listen(port, host), 'listening');
    } catch (error) {
      const cause = codeOf(error) === 'EADDRINUSE' ? 'the port is in use' : messageOf(error);
      throw new UnableError(`cannot listen on ${host}:${port}: ${cause}; choose another with --listen`);
    }
    return started;
  }

  get url(): string {
    const { address, port } = this.server.address() as AddressInfo;
    return `${this.settings.tls ? 'https' : 'http'}://${address.includes(':') ? `[${address}]` : address}:${port}`;
  }

  async close(): Promise<void> {
    this.server.close().closeAllConnections();
    await Promise.all([...this.volumes.values()].map((volume) => volume.close()));
  }

  /** Takes new tokens and a new certificate. Throws, and changes nothing, if the certificate cannot be used. */
  renew({ grants, tls }: Pick<ServerSettings, 'grants' | 'tls'>): void {
    if (tls && this.server instanceof https.Server)
      usingCertificate(() => (this.server as https.Server).setSecureContext(tls));
    this.tokens = new Tokens(grants);
  }

  private async handle(request: http.IncomingMessage, response: http.ServerResponse): Promise<void> {
    response.setHeader(HEADERS.server, PROTOCOL).setHeader('cache-control', 'no-store');
    try {
      const routed = this.routeOf(request);
      if (this.settings.appendOnly) response.setHeader(HEADERS.appendOnly, '1');
      await this.serve(routed, request, response);
    } catch (error) {
      const { status, message, kind } = refusalFor(error);
      if (kind !== 'no volume' && !request.socket.destroyed) {
        const what = `${request.method} ${request.url?.split('?')[0].slice(0, 200)}`;
        this.settings.log(`${request.socket.remoteAddress} ${what}: ${status} ${message}`);
      }
      // The rest of a body that was not read must not be taken for the next request.
      if (!request.readableEnded) response.setHeader('connection', 'close');
      if (status === 401) response.setHeader('www-authenticate', 'Bearer');
      response.setHeader('content-type', 'application/json');
      this.send(response, status, [Buffer.from(JSON.stringify({ error: kind, message }))]);
    }
  }

  private async serve(
    routed: Routed,
    request: http.IncomingMessage,
    response: http.ServerResponse,
  ): Promise<void> {
    const { headers, url } = request;
    const { limit = 0 } = routed.route;
    const [id, place] = [headers[HEADERS.call], headers[HEADERS.part]];
    const name = `${url} ${String(id)}`;
    const closed = new Promise((resolve) => response.once('close', resolve));
    const read = () => readBody(request, limit, (expire) => new Watchdog(this.settings.timeoutMs, expire));
    // A large body is read only when it has its turn, which bounds the memory.
    const isLarge =
      !place && limit > SMALL_BODY_BYTES && !(Number(headers['content-length']) <= SMALL_BODY_BYTES);
    let body = isLarge ? undefined : await read();
    if (body && place && !(body = this.calls.addPart(name, String(place), body, limit)))
      return void response.writeHead(204).end();
    const work = (body && id && this.calls.take(name)) || this.begin(routed, () => body ?? read());
    let timer: NodeJS.Timeout | undefined;
    const waitMs = Math.max(MIN_WAIT_MS, Math.min(MAX_WAIT_MS, Number(headers[HEADERS.wait]) || MAX_WAIT_MS));
    const late = new Promise<undefined>((resolve) => {
      if (body && id) timer = setTimeout(() => resolve(undefined), waitMs);
    });
    try {
      const parts = await Promise.race([work.result, late]);
      if (!parts && this.calls.keep(name, work)) return this.send(response, 202, []);
      this.send(response, 200, parts ?? (await work.result));
    } catch (error) {
      work.release();
      throw error;
    } finally {
      clearTimeout(timer);
    }
    await closed;
    work.release();
  }

  private begin({ route, path, query, role }: Routed, read: () => Buffer | Promise<Buffer>): Work {
    let release = (): void => {};
    const released = new Promise<void>((resolve) => (release = resolve));
    const run = async () => {
      const body = await read();
      const answer = () => route.answer({ path, query, role, body, hosted: () => this.hosted(path) });
      return route.lane === 'proofs' ? this.proofQueue(() => setImmediate().then(answer)) : answer();
    };
    if (!route.lane) return { result: run(), release };
    const lane = this.concurrencyLimits[route.lane];
    // The work keeps its place in the lane until its answer has been sent.
    const result: Work['result'] = new Promise(
      (resolve, reject) => void lane(() => Promise.all([run().then(resolve, reject), released])),
    );
    return { result, release };
  }

  /**
   * Authorises a request and finds its route. The volume's name is never percent-decoded, so it cannot hide a
   * slash or `..`.
   */
  private routeOf({ headers, url = '', method }: http.IncomingMessage): Routed {
    const grants = this.tokens.authenticate(headers.authorization);
    const [, name = '', protocol, rest, query] = /^\/([^/]*)\/([^/]*)\/([^?]*)\??(.*)$/s.exec(url) ?? [];
    if (!VOLUME_NAME.test(name)) throw new HttpRefusal(400, `the name of a volume has ${VOLUME_NAME_RULE}`);
    if (protocol !== PROTOCOL && /^v\d+$/.test(protocol)) throw new HttpRefusal(400, OTHER_PROTOCOL);
    const route = protocol === PROTOCOL ? ROUTES.get(rest) : undefined;
    if (!route)
      throw new HttpRefusal(
        404,
        'there is no such route; a URL is the server and one name, as in https://host/volume, and a proxy must strip any folder before that',
      );
    if (method !== (route.limit === undefined ? 'GET' : 'POST'))
      throw new HttpRefusal(405, 'the route takes another method');
    const role = authorise(grants, name, route.role);
    if (Number(headers['content-length']) > (route.limit ?? 0)) throw new TooLarge();
    const path = join(this.settings.directory, `${name}.flexfs`);
    return { route, role, path, query: new URLSearchParams(query) };
  }

  private hosted(path: string): HostedVolume {
    let volume = this.volumes.get(path);
    if (!volume) this.volumes.set(path, (volume = new HostedVolume(path, this.settings.appendOnly)));
    return volume;
  }

  private send(response: http.ServerResponse, status: number, parts: readonly Uint8Array[]): void {
    if (status === 200) response.setHeader('content-type', 'application/octet-stream');
    response.writeHead(status, { 'content-length': sizeOf(parts) });
    response.cork();
    for (const part of parts) response.write(part);
    response.end();
  }
}
