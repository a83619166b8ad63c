// A proxy on loopback that counts, records, cuts, stalls or falsifies. It has a thread of its own, since tests block theirs.
import { once } from 'node:events';
import { createServer, request as forward } from 'node:http';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';

export class Proxy {
  static async start(t, target) {
    const proxy = new Proxy();
    proxy.worker = new Worker(new URL(import.meta.url), { workerData: { target }, execArgv: [], env: {} });
    [proxy.url] = await once(proxy.worker, 'message');
    t.teardown(() => proxy.worker.terminate());
    return proxy;
  }

  /**
   * Sets the rules, and resolves to what passed under the old ones. `cutAfter` is a count of bytes. `answer` is the
   * source of a function of the request, the answer and the earlier answers, which may change the answer or set `isWithheld`.
   */
  async set(rules = {}) {
    this.worker.postMessage(rules);
    return (await once(this.worker, 'message'))[0];
  }
}

function serve(target) {
  const fresh = () => ({ bytes: 0, requests: [], recorded: [] });
  let [rules, seen] = [{}, fresh()];
  const earlier = [];
  const sockets = new Set();
  const wire = () => [...sockets].reduce((sum, socket) => sum + socket.bytesRead + socket.bytesWritten, 0);
  let wireBefore = 0;
  const bodyOf = async (stream, onPart) => {
    const parts = [];
    for await (const part of stream) onPart(parts[parts.push(part) - 1]);
    return Buffer.concat(parts);
  };
  const pass = async (request, response) => {
    const { method, url, headers } = request;
    const count = (part) => {
      if (rules.record) seen.recorded.push(part);
      if ((seen.bytes += part.length) > rules.cutAfter) throw new Error('cut');
    };
    seen.requests.push(`${method} ${url}`);
    if (rules.stall) return;
    count(Buffer.from(url));
    const own = rules.answer && new Function(`return ${rules.answer}`)();
    const onward = forward(target + url, { method, headers, agent: false });
    const answered = once(onward, 'response');
    answered.catch(() => {});
    await bodyOf(request, (part) => (count(part), onward.write(part))).catch((error) => {
      onward.destroy();
      throw error;
    });
    onward.end();
    const [got] = await answered;
    const answer = { url, status: got.statusCode, headers: got.headers, body: await bodyOf(got, count) };
    if (rules.remember) earlier.push({ ...answer });
    own?.({ method, url, headers }, answer, earlier);
    if (answer.isWithheld) return;
    const length = method === 'HEAD' ? {} : { 'content-length': answer.body.length };
    for (const name of ['connection', 'transfer-encoding']) delete answer.headers[name];
    response.writeHead(answer.status, { ...answer.headers, ...length }).end(answer.body);
  };
  const server = createServer((request, response) => pass(request, response).catch(() => response.destroy()));
  server.on('connection', (socket) => sockets.add(socket));
  server.listen(0, '127.0.0.1', () => parentPort.postMessage(`http://127.0.0.1:${server.address().port}`));
  parentPort.on('message', (next) => {
    const [{ requests, recorded }, total] = [seen, wire()];
    parentPort.postMessage({
      requests,
      wireBytes: total - wireBefore,
      recorded: Buffer.concat(recorded).toString('latin1'),
    });
    if (rules.stall) server.closeAllConnections();
    [rules, seen, wireBefore] = [next, fresh(), total];
  });
}

if (!isMainThread && workerData?.target) serve(workerData.target);
