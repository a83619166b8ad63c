/** The server of `flexfs web`: the page's files, its queries, its tasks and its downloads. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import type { LastingLocation } from '../operations/client/forks.js';
import type { Frontend } from '../operations/frontend.js';
import {
  DamageError,
  UnableError,
  UsageError,
  codeOf,
  describeError,
  flatten,
  isExpected,
} from '../util/errors.js';
import { packageFile } from '../util/package-files.js';
import type { Volume } from '../volume/volume.js';
import type { Located, Queries, Tasks } from './api.js';
import { DOWNLOADS, Downloads } from './downloads.js';
import { HEADERS, HttpError, checkToken, refuseStrangers } from './guard.js';
import { applyEdit, planEdit } from './queries/edit.js';
import { compare, pictureBytes, sightOf } from './queries/file.js';
import { listDeleted, listEntries } from './queries/folder.js';
import { forkOf, listForks } from './queries/forks.js';
import { healthOf, stateOf } from './queries/state.js';
import { activityOf, itemOf, itemsOf } from './queries/timeline.js';
import { Source } from './source.js';
import { TASK_NAMES, runTask, type Credentials } from './tasks/runner.js';

const MOST_REQUEST_BYTES = 2 ** 20;

/** The page's own files hold nothing of the volume, so they need no token. That lets a bookmark do without it. */
const FILES = new Map([
  ['/', ['index.html', 'text/html; charset=utf-8']],
  ['/page.js', ['page.js', 'text/javascript']],
  ['/audit-worker.js', ['audit-worker.js', 'text/javascript']],
  ['/page.css', ['page.css', 'text/css']],
  ['/icon.svg', ['icon.svg', 'image/svg+xml']],
]);

type Handlers = {
  [Name in keyof Queries]: (request: Parameters<Queries[Name]>[0]) => Promise<ReturnType<Queries[Name]>>;
};

function handlersFor(source: Source, downloads: Downloads): Handlers {
  const reading =
    <Request, Result>(query: (volume: Volume, request: Request) => Result) =>
    (request: Request) =>
      source.read(({ volume }) => query(volume, request));
  return {
    stamp: () => source.stamp(),
    state: () => source.read((found) => stateOf(found, source.location)),
    health: () =>
      source.read((found) => healthOf(found, source.location), { durable: true, isPassive: true }),
    activity: reading((volume, { edges }) => activityOf(volume, edges)),
    items: reading(itemsOf),
    item: (request) => source.read(({ volume }) => itemOf(source.frontend, volume, request)),
    sight: reading(sightOf),
    entries: reading(listEntries),
    deleted: reading(listDeleted),
    forks: () => source.read(listForks),
    fork: (request) => source.read((found) => forkOf(found, request)),
    compare: (request) => source.read(({ volume }) => compare(source.frontend, volume, request)),
    plan: (edit) => planEdit(source, edit),
    apply: (edit) => applyEdit(source, edit),
    ticket: (request) => downloads.issue(request),
  };
}

async function bodyOf(request: IncomingMessage): Promise<object> {
  if (!(Number(request.headers['content-length']) <= MOST_REQUEST_BYTES))
    throw new HttpError(413, 'a request must state its length, which is at most 1 MiB');
  const body = await json(request).catch(() => undefined);
  if (typeof body !== 'object' || body === null) throw new UsageError('a request must be an object in JSON');
  return body;
}

function send(response: ServerResponse, status: number, type: string, body: string | Uint8Array): void {
  response.writeHead(status, { 'content-type': type }).end(body);
}

/** A front end that notes the secrets which the user gives, so that tasks need not ask again. */
function noting(frontend: Frontend, credentials: Credentials): Frontend {
  return {
    ...frontend,
    unlock: (need, known) => async (head) =>
      (credentials.secrets ??= await frontend.unlock(need, known)(head)),
    accessTo: async (...words) => (credentials.access = await frontend.accessTo(...words)),
    withProgress: (_, work) => work(),
  };
}

export class WebServer {
  readonly token = randomBytes(24).toString('hex');
  private readonly http = createServer((request, response) => void this.serve(request, response));
  private readonly credentials: Credentials = {};
  private readonly source: Source;
  private readonly downloads: Downloads;
  private readonly handlers: Handlers;

  constructor(frontend: Frontend, location: LastingLocation) {
    this.source = new Source(noting(frontend, this.credentials), location);
    this.downloads = new Downloads(this.source);
    this.handlers = handlersFor(this.source, this.downloads);
  }

  /** Opens the volume once, so that a passphrase is asked for now. Listens on the first free port, and resolves to the origin. */
  async start(host: string, ports: readonly number[]): Promise<string> {
    await this.handlers.state({});
    for (const port of ports) {
      try {
        await once(this.http.listen(port, host), 'listening');
        break;
      } catch (error) {
        if (port === ports.at(-1))
          throw new UnableError(
            `cannot listen on ${host}:${port} (${codeOf(error)}); choose another port with --listen`,
          );
      }
    }
    const { address, port } = this.http.address() as AddressInfo;
    return `http://${address.includes(':') ? `[${address}]` : address}:${port}`;
  }

  close(): void {
    this.http.close().closeAllConnections();
    this.source.renew();
  }

  private async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    try {
      response.setHeaders(HEADERS);
      refuseStrangers(request);
      const [path] = (request.url ?? '').split('?');
      await (request.method === 'GET' ? this.get(path, response) : this.post(path, request, response));
    } catch (error) {
      const isFault = response.headersSent ? error instanceof DamageError : !isExpected(error);
      if (isFault) this.source.frontend.notify(describeError(error));
      if (response.headersSent) return void response.destroy();
      const status =
        error instanceof HttpError ? error.status : error instanceof UsageError ? 400 : isFault ? 500 : 409;
      send(response, status, 'application/json', JSON.stringify(flatten(error)));
    }
  }

  private async get(path: string, response: ServerResponse): Promise<void> {
    const [file, type] = FILES.get(path) ?? [];
    if (file && type) return send(response, 200, type, readFileSync(packageFile(`dist/page/${file}`)));
    const download = this.downloads.take(path);
    if (download) return this.downloads.send(download, response);
    throw new HttpError(
      404,
      path.startsWith(DOWNLOADS)
        ? 'a link for a download works once, and for a minute'
        : 'there is no such address',
    );
  }

  private async post(path: string, request: IncomingMessage, response: ServerResponse): Promise<void> {
    checkToken(request, this.token);
    const { source, handlers } = this;
    const [, kind, name] = (request.method === 'POST' && /^\/(\w+)\/?(\w*)$/.exec(path)) || [];
    const body = await bodyOf(request);
    if (kind === 'api' && Object.hasOwn(handlers, name))
      return send(
        response,
        200,
        'application/json',
        JSON.stringify(await handlers[name as keyof Queries](body as never)),
      );
    if (kind === 'picture')
      return send(
        response,
        200,
        'application/octet-stream',
        await source.read(({ volume }) => pictureBytes(volume, body as Located)),
      );
    if (kind === 'task' && TASK_NAMES.includes(name))
      return runTask(
        { ...this.credentials, name: name as keyof Tasks, request: body, location: source.location },
        response,
      );
    throw new HttpError(404, 'there is no such address');
  }
}
