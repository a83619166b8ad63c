import * as http from 'node:http';
import * as https from 'node:https';
import { TooSlow } from '../network.js';
import type { Traffic } from '../remote.js';

/** The HTTP statuses that are worth a retry: throttling, and transient faults of the service. */
const TRANSIENT_STATUSES = [408, 429, 499, 500, 502, 503, 504, 520];

export class Throttled extends Error {}

const CONNECTIONS = 32;

/**
 * The HTTP layer under the S3 client. It adds time-outs and counts traffic, and leaves retries to `Bucket`.
 */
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
    // Allow longer for a large body: its last megabytes wait in the kernel's buffer, where progress is
    // invisible.
    const timeout = this.timeoutMs * (1 + Math.min(4, size / 2 ** 20));
    const request = this.client.request({ ...options, timeout }, (response) => {
      if (!TRANSIENT_STATUSES.includes(response.statusCode ?? 0)) return onResponse(response);
      response.on('error', () => {}).resume();
      request.emit('error', new Throttled(`it keeps answering HTTP ${response.statusCode}`));
    });
    traffic.requests++;
    return request.once('socket', (socket) => {
      const [read, written] = [socket.bytesRead, socket.bytesWritten];
      // Before timing out, let the event loop read any data that arrived while this thread was busy.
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
