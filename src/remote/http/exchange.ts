/** Makes HTTP requests to a flexfs server, with retries and with limits on size and time. */
import { randomUUID } from 'node:crypto';
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from 'node:http';
import { decodeTyped } from '../../encoding/text.js';
import { DamageError, FlexfsError, UnableError, unlessFailed } from '../../util/errors.js';
import { TooLarge, TooSlow } from '../network/body.js';
import { Connections, isUntrusted, sizeOf, slicesOf } from '../network/connections.js';
import { TRANSIENT_STATUSES, Throttled } from '../network/retry.js';
import type { Access, ConnectOptions, RemoteState, Traffic } from '../remote.js';
import { readUserFile } from '../user-files.js';
import { errorFor, type Call, type Said } from './call.js';
import { HttpRemote } from './http-remote.js';
import { HEADERS, LONGEST_WAIT_MS, OTHER_PROTOCOL, PROTOCOL, SMALL_BODY_BYTES } from './wire.js';
import { sha256Hex } from '../../encoding/sha256.js';

const CONNECTIONS = 16;
const MESSAGE_BYTES = 4096;

/** The smallest part into which a body is split. If a proxy refuses even this size, the call fails. */
const LEAST_BODY_BYTES = 2 ** 14;

const FOREIGN = 'it does not answer as a flexfs server does';
const SIGN_IN = 'check the URL, and whether this network wants you to sign in';

interface Answer {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
}

/** Parses an error response of a flexfs server. Returns undefined for one from anything else, such as a proxy. */
function saidIn(body: Buffer): Said | undefined {
  const said = unlessFailed(() => JSON.parse(body.toString()) as Partial<Said> | null);
  return typeof said?.message === 'string' ? { error: said.error, message: said.message } : undefined;
}

async function textOf(file: string | undefined): Promise<string | undefined> {
  const bytes = file === undefined ? undefined : await readUserFile(file).catch(() => undefined);
  return bytes && decodeTyped(bytes);
}

export class Exchange extends HttpRemote {
  readonly traffic: Traffic;
  isAppendOnly: true | undefined;
  protected maxBodyBytes = SMALL_BODY_BYTES;
  private readonly connections: Connections;
  private readonly address: URL;
  private token: string | undefined;
  private authority: string | undefined;

  constructor(access: Access, options: Required<ConnectOptions>) {
    super(access, options.warn);
    ({ token: this.token, authority: this.authority } = access);
    this.address = new URL(access.url);
    this.connections = new Connections(access, CONNECTIONS, options);
    this.traffic = this.connections.traffic;
  }

  protected call(call: Call): Promise<Buffer> {
    const id = randomUUID();
    return this.connections.retrier.run(
      () => this.attempt(call, id),
      (error) => this.explain(error),
    );
  }

  waitForChange(known: RemoteState | undefined): Promise<RemoteState | undefined> {
    // The answer comes before this client, or a proxy, would take the server for dead.
    const waitMs = Math.ceil(Math.min(LONGEST_WAIT_MS, this.access.timeoutMs / 4));
    return this.state(known && `wait?head=${sha256Hex(known.signed.body)}&ms=${waitMs}`);
  }

  async askForTurn(writer: string): Promise<void> {
    await this.call({ route: `upload/turn?base=&writer=${writer}`, body: [], limit: 0 });
  }

  close(): void {
    this.connections.close();
  }

  private explain(error: unknown): Error {
    if (error instanceof TooLarge) return new DamageError(`${this.url} sent more than it was asked for`);
    return error instanceof FlexfsError ? error : this.connections.explain(this.url, error);
  }

  /** Sends a call until it has its result. A server that is still at work answers 202, and is then asked again. */
  private async attempt(call: Call, id: string): Promise<Buffer> {
    const { url, timeoutMs } = this.access;
    const patientUntil = performance.now() + (call.patienceMs ?? timeoutMs);
    for (;;) {
      const { token, authority } = this;
      const size = Math.min(sizeOf(call.body), this.maxBodyBytes);
      const answer = await this.deliver(call, id).catch(async (error: unknown) => {
        if (!isUntrusted(error) || (await this.renewAuthority()) === authority) throw error;
      });
      if (!answer) continue;
      const { status, headers, body } = answer;
      const protocol = headers[HEADERS.server];
      const said = status === 200 ? undefined : saidIn(body);
      // An error body in flexfs's own format identifies a flexfs server, even without the protocol header.
      if (protocol !== PROTOCOL && (protocol ?? said?.error === 'refused'))
        throw new UnableError(`${url}: ${OTHER_PROTOCOL}`);
      if (status === 200 && protocol) {
        this.isAppendOnly = headers[HEADERS.appendOnly] === '1' || undefined;
        return body;
      }
      if (status === 202 && protocol) {
        if (performance.now() > patientUntil) throw new TooSlow();
      } else if (status === 413 && !said && size > LEAST_BODY_BYTES) {
        this.maxBodyBytes = Math.min(this.maxBodyBytes, Math.ceil(size / 2));
      } else if (status === 413 && !said) {
        throw new UnableError(
          `a proxy before ${url} refuses a request as too large; raise its limit, which in nginx is client_max_body_size`,
        );
      } else if (!said || !protocol) {
        // This response may come from a captive portal or a wrong address, so it is not reported as damage.
        throw TRANSIENT_STATUSES.includes(status)
          ? new Throttled(`a proxy answers HTTP ${status}; check that the server behind it runs`)
          : new Error(
              `${FOREIGN} (HTTP ${status}); ${status === 407 ? "put the user and password in the proxy's URL" : SIGN_IN}`,
            );
      } else if (status === 408 || status === 503) {
        throw new Throttled(said.message.slice(0, 500));
      } else if (status !== 401 || (await this.renewToken()) === token) {
        throw errorFor(url, said);
      }
    }
  }

  /** Sends a call's body, in parts if a proxy would refuse it whole. */
  private async deliver(call: Call, id: string): Promise<Answer> {
    const [total, size] = [sizeOf(call.body), this.maxBodyBytes];
    const common = { [HEADERS.call]: id, [HEADERS.wait]: Math.ceil(this.access.timeoutMs / 3) };
    if (total <= size) return this.request(call, common);
    for (let [offset, parts] = [0, slicesOf(call.body ?? [], size)]; ; offset += size) {
      const part = { ...call, body: parts.next().value as Uint8Array[] };
      const answer = await this.request(part, { ...common, [HEADERS.part]: `${offset}/${total}` });
      if (answer.status !== 204 || offset + size >= total) return answer;
    }
  }

  private async request({ route, body, limit }: Call, own: OutgoingHttpHeaders): Promise<Answer> {
    const { connections, token, authority, address } = this;
    const response = await connections.send({
      origin: address,
      path: `${address.pathname}/${PROTOCOL}/${route}`,
      method: body ? 'POST' : 'GET',
      headers: {
        ...own,
        ...(token && { authorization: `Bearer ${token}` }),
        ...(body && { 'content-length': sizeOf(body) }),
      },
      ...{ body, authority },
    });
    const { statusCode: status = 0, headers } = response;
    const answer =
      status === 200 && headers[HEADERS.server]
        ? connections.read(response, limit)
        : connections.read(response, MESSAGE_BYTES).catch(() => Buffer.alloc(0));
    return { status, headers, body: await answer };
  }

  private async renewToken(): Promise<string | undefined> {
    const line = /^[ \t]*([!-~]+)[ \t]*(\r|\n|$)/.exec((await textOf(this.access.tokenFile)) ?? '');
    return (this.token = line?.[1] ?? this.token);
  }

  private async renewAuthority(): Promise<string | undefined> {
    return (this.authority = (await textOf(this.access.authorityFile)) ?? this.authority);
  }
}
