import * as http from 'node:http';
import * as https from 'node:https';
import { TooSlow } from '../network.js';
import type { Traffic } from '../remote.js';

/** Throttling, and faults of the service that may pass. */
const PASSING_STATUSES = [408, 429, 499, 500, 502, 503, 504, 520];

export class Throttled extends Error {}

const CONNECTIONS = 32;

/** What the S3 client makes its requests through. It adds time-outs and counts, and leaves retries to us. */
export class Transport {
  readonly agent: http.Agent;
  private readonly client: typeof http | typeof https;

  constructor(
    private readonly traffic: Traffic,
    private readonly timeoutMs: number,
    tls: { authority?: string } | undefined,
  ) {
    this.client = tls ? https : http;
    this.agent = new this.client.Agent({ keepAlive: true, maxSockets: CONNECTIONS, ca: tls?.authority });
  }

  request(
    options: https.RequestOptions,
    onResponse: (response: http.IncomingMessage) => void,
  ): http.ClientRequest {
    const { traffic } = this;
    const size = Number((options.headers as http.OutgoingHttpHeaders)['content-length'] ?? 0);
    // The last megabytes of a body wait in the kernel, where their progress does not show.
    const timeout = this.timeoutMs * (1 + Math.min(4, size / 2 ** 20));
    const request = this.client.request({ ...options, timeout }, (response) => {
      if (!PASSING_STATUSES.includes(response.statusCode ?? 0)) return onResponse(response);
      response.on('error', () => {}).resume();
      request.emit('error', new Throttled(`it keeps answering HTTP ${response.statusCode}`));
    });
    traffic.requests++;
    return request.once('socket', (socket) => {
      const [read, written] = [socket.bytesRead, socket.bytesWritten];
      // What came while this thread was busy is seen first.
      request.on('timeout', (seen = socket.bytesRead) =>
        setImmediate(() => socket.bytesRead === seen && request.destroy(new TooSlow())),
      );
      request.once('close', () => {
        traffic.receivedBytes += socket.bytesRead - read;
        traffic.sentBytes += socket.bytesWritten - written;
      });
    });
  }
}
