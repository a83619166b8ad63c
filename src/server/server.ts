import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import * as http from 'node:http';
import * as https from 'node:https';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import pLimit from 'p-limit';
import { VOLUME_NAME, VOLUME_NAME_RULE } from '../remote/connect.js';
import { APPEND_ONLY_HEADER, PROTOCOL } from '../remote/http/wire.js';
import { TooLarge, readBody } from '../remote/network.js';
import { UnableError, UsageError, codeOf, messageOf } from '../util/errors.js';
import { HostedVolume } from './hosted-volume.js';
import { HttpRefusal, refusalFor } from './refusal.js';
import { ROUTES, type Route } from './routes.js';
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
const HEARTBEAT_MS = 500;

/** Serves the stores in a directory. It holds no key, and its clients need not trust it. */
export class Server {
  private readonly server: http.Server;
  private readonly tokens: Tokens;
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
      keepAliveTimeout: 30_000,
    };
    const handle = (request: http.IncomingMessage, response: http.ServerResponse) =>
      void this.handle(request, response);
    this.tokens = new Tokens(settings.grants);
    try {
      this.server = tls
        ? https.createServer({ ...limits, ...tls, handshakeTimeout: timeoutMs }, handle)
        : http.createServer(limits, handle);
    } catch (error) {
      throw new UsageError(`cannot use the certificate and its key: ${messageOf(error)}`);
    }
    this.server.maxConnections = MAX_CONNECTIONS;
    // Disconnect a client that sends nothing at all, or stops reading a response.
    this.server.timeout = 3 * timeoutMs;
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

  private async handle(request: http.IncomingMessage, response: http.ServerResponse): Promise<void> {
    let heartbeat: NodeJS.Timeout | undefined;
    const sent = new Promise((resolve) => response.once('close', resolve));
    try {
      const { route, path, query } = this.routeOf(request);
      if (this.settings.appendOnly) response.setHeader(APPEND_ONLY_HEADER, '1');
      heartbeat = setInterval(() => response.headersSent || response.writeProcessing(), HEARTBEAT_MS);
      const serve = async () => {
        const body = await readBody(request, route.limit ?? 0, this.settings.timeoutMs);
        const answer = () => route.answer({ path, query, body, hosted: () => this.hosted(path) });
        const parts = await (route.lane === 'proofs'
          ? this.proofQueue(() => setImmediate().then(answer))
          : answer());
        this.send(response, 200, parts);
        await sent;
      };
      await (route.lane ? this.concurrencyLimits[route.lane](serve) : serve());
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
    } finally {
      clearInterval(heartbeat);
    }
  }

  /**
   * Authorises a request and finds its route. The volume's name is never percent-decoded, so it cannot hide a
   * slash or `..`.
   */
  private routeOf({ headers, url = '', method }: http.IncomingMessage): {
    route: Route;
    path: string;
    query: URLSearchParams;
  } {
    const grants = this.tokens.authenticate(headers.authorization);
    const [, name = '', protocol, rest, query] = /^\/([^/]*)\/([^/]*)\/([^?]*)\??(.*)$/s.exec(url) ?? [];
    if (!VOLUME_NAME.test(name)) throw new HttpRefusal(400, `the name of a volume has ${VOLUME_NAME_RULE}`);
    const route = protocol === PROTOCOL ? ROUTES.get(rest) : undefined;
    if (!route)
      throw new HttpRefusal(
        404,
        'there is no such route; a URL is the server and one name, as in https://host/volume',
      );
    if (method !== (route.limit === undefined ? 'GET' : 'POST'))
      throw new HttpRefusal(405, 'the route takes another method');
    authorise(grants, name, route.role);
    if (Number(headers['content-length']) > (route.limit ?? 0)) throw new TooLarge();
    return {
      route,
      path: join(this.settings.directory, `${name}.flexfs`),
      query: new URLSearchParams(query),
    };
  }

  private hosted(path: string): HostedVolume {
    let volume = this.volumes.get(path);
    if (!volume) this.volumes.set(path, (volume = new HostedVolume(path, this.settings.appendOnly)));
    return volume;
  }

  private send(response: http.ServerResponse, status: number, parts: readonly Uint8Array[]): void {
    response.writeHead(status, { 'content-length': parts.reduce((sum, part) => sum + part.length, 0) });
    response.cork();
    for (const part of parts) response.write(part);
    response.end();
  }
}
