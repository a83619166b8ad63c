import { EventEmitter } from 'node:events';
import type { IncomingMessage, OutgoingHttpHeaders, RequestOptions } from 'node:http';
import type { Connections } from '../network/connections.js';
import { TRANSIENT_STATUSES, Throttled } from '../network/retry.js';
import { isFromGoogle, signForGoogle } from './google.js';
import type { Credentials } from './profile.js';

export const NOT_S3 =
  'it does not answer as S3 does; check the endpoint, and whether this network wants you to sign in';

/** The credentials and the trusted CA certificates of one S3 client. */
interface Identity {
  readonly credentials: Credentials;
  readonly authority: string | undefined;
}

/** The HTTP layer under the S3 client. It leaves retries to `Bucket`. */
export class Transport {
  /** True once a response has come from Google. A listing precedes every write, so writes can rely on this. */
  private isGoogle = false;

  constructor(private readonly connections: Connections) {}

  /** The part of `node:http` that the S3 client uses. */
  forClient(identity: Identity) {
    const request = (options: RequestOptions, onResponse: (response: IncomingMessage) => void) => {
      const events = new EventEmitter();
      const end = (body: string | Buffer | null) =>
        void this.send(options, typeof body === 'string' ? Buffer.from(body) : body, identity).then(
          onResponse,
          (error) => events.emit('error', error),
        );
      return Object.assign(events, { end });
    };
    return { request };
  }

  private async send(options: RequestOptions, body: Buffer | null, { credentials, authority }: Identity) {
    const given = options.headers as OutgoingHttpHeaders;
    const request = { method: options.method as string, path: options.path as string, headers: given };
    const response = await this.connections.send({
      ...request,
      origin: new URL(`${options.protocol}//${given.host}`),
      headers: this.isGoogle && given['if-none-match'] ? signForGoogle(request, credentials) : given,
      body: body ? [body] : [],
      authority,
    });
    const { statusCode: status = 0, headers } = response;
    this.isGoogle ||= isFromGoogle(headers);
    const isTransient = TRANSIENT_STATUSES.includes(status);
    // A captive portal's 200 must not pass for an object, or for a write that has succeeded.
    const isPage = /^text\/html/i.test(headers['content-type'] ?? '') && !headers.etag;
    const isForeign =
      status === 200 && (options.method === 'PUT' ? !headers.etag : isPage && !request.path.includes('?'));
    if (!isTransient && !isForeign) return response;
    response.on('error', () => {}).resume();
    throw isTransient ? new Throttled(`it keeps answering HTTP ${status}`) : new Error(NOT_S3);
  }
}
