// A TCP proxy on loopback that delays, and may limit the upload's rate. It has a thread of its own, since its users block theirs.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';

const [REQUESTS, BYTES] = [0, 1];

export class SlowLine {
  /** `target` is a URL on loopback. A new connection costs one round trip more, as TCP's handshake does. */
  static async start(target, { roundTripMs = 0, upBytesPerSecond = Infinity }) {
    const counts = new Float64Array(new SharedArrayBuffer(16));
    const line = { port: Number(new URL(target).port), roundTripMs, upBytesPerSecond, counts };
    const worker = new Worker(new URL(import.meta.url), { workerData: { line }, execArgv: [], env: {} });
    const [url] = await once(worker, 'message');
    return Object.assign(new SlowLine(), { worker, url, counts });
  }

  /** Runs `work`, and returns the HTTP requests and the bytes that passed meanwhile. */
  during(work) {
    const [requests, bytes] = this.counts;
    work();
    return { requests: this.counts[REQUESTS] - requests, bytes: this.counts[BYTES] - bytes };
  }

  stop() {
    return this.worker.terminate();
  }
}

function serve({ port, roundTripMs, upBytesPerSecond, counts }) {
  let uplinkFreeAt = 0;
  /** Passes on what `from` sends, in order, each part half a round trip after the time that `departureOf` gives. */
  const carry = (from, to, departureOf) => {
    let queue = Promise.resolve();
    const later = (departure, deliver) =>
      (queue = queue.then(async () => {
        const wait = departure + roundTripMs / 2 - performance.now();
        if (wait > 0) await sleep(wait);
        deliver();
      }));
    from.on('data', (part) => {
      counts[BYTES] += part.length;
      later(departureOf(part), () => to.write(part));
    });
    from.on('end', () => later(performance.now(), () => to.end())).on('error', () => to.destroy());
  };
  const options = { allowHalfOpen: true, noDelay: true };
  const server = createServer(options, (client) => {
    const upstream = connect({ ...options, host: '127.0.0.1', port });
    const connectedAt = performance.now() + roundTripMs;
    carry(upstream, client, () => performance.now());
    carry(client, upstream, (part) => {
      if (/^(GET|HEAD|PUT|POST|DELETE) \//.test(part.toString('latin1', 0, 8))) counts[REQUESTS]++;
      const now = performance.now();
      if (upBytesPerSecond === Infinity) return Math.max(now, connectedAt);
      uplinkFreeAt = Math.max(uplinkFreeAt, now) + (1000 * part.length) / upBytesPerSecond;
      client.pause();
      setTimeout(() => client.resume(), uplinkFreeAt - now);
      return Math.max(uplinkFreeAt, connectedAt);
    });
  });
  server.listen(0, '127.0.0.1', () => parentPort.postMessage(`http://127.0.0.1:${server.address().port}`));
}

if (!isMainThread && workerData?.line) serve(workerData.line);
