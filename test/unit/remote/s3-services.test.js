// Services that CI cannot run, as their documentation describes them, in a mock that clients reach as their HTTP proxy.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import t from 'tap';
import { connect } from '../../../dist/remote/connect.js';
import { planPurge } from '../../../dist/upkeep/purge/plan.js';
import { push } from '../../../dist/remote/push.js';
import { Job } from '../../../dist/util/job.js';
import { bytesFrom } from '../../helpers/data.js';
import { Workbench } from '../../helpers/volume.js';

const errorOf = (status, code) => [status, `<Error><Code>${code}</Code></Error>`];

/** How each service answers a PUT of a key that `exists` or not. Undefined stores the object. */
const SERVICES = {
  amazon: (headers, exists) =>
    headers['if-none-match'] && exists ? errorOf(412, 'PreconditionFailed') : undefined,
  b2: (headers) => headers['if-none-match'] && errorOf(501, 'NotImplemented'),
  google(headers, exists) {
    if (!headers['x-goog-if-generation-match']) return undefined;
    if (Object.keys(headers).some((name) => name.startsWith('x-amz-')))
      return errorOf(400, 'ExcessHeaderValues');
    return exists ? errorOf(412, 'PreconditionFailed') : undefined;
  },
};

let mocks = 0;

async function startMock(t, service, profile = '') {
  // `deletions` has the bodies with which the next DeleteObjects are answered, with status 200, and not carried out.
  const [objects, seen, deletions] = [new Map(), [], []];
  let keyId;
  const answer = ({ method, headers, url, body }) => {
    if (!headers.authorization.includes(`Credential=${keyId}/`)) return errorOf(403, 'InvalidAccessKeyId');
    if (method === 'POST') {
      const [failure] = deletions.splice(0, 1);
      if (failure === undefined)
        for (const [, name] of body.toString().matchAll(/<Key>(.*?)</g)) objects.delete(name);
      return [
        200,
        failure ?? '<?xml version="1.0"?>\n<DeleteResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/"/>',
      ];
    }
    const key = url.pathname.replace(/^(\/bucket)?\/?/, '');
    if (method === 'PUT')
      return SERVICES[service](headers, objects.has(key)) ?? (objects.set(key, body), [200, '']);
    // Like any HTTP server may, it answers a range with the whole object.
    if (key) return objects.has(key) ? [200, objects.get(key)] : errorOf(404, 'NoSuchKey');
    const keys = [...objects.keys()].filter((name) => name.startsWith(url.searchParams.get('prefix'))).sort();
    const contents = keys.map((name) => `<Contents><Key>${name}</Key><Size>1</Size></Contents>`);
    return [200, `<ListBucketResult><Name>bucket</Name>${contents.join('')}</ListBucketResult>`];
  };
  const server = createServer(async (request, response) => {
    const { method, headers } = request;
    seen.push({ method, headers, url: new URL(request.url), body: Buffer.concat(await request.toArray()) });
    const [status, body] = answer(seen.at(-1));
    response
      .writeHead(status, { etag: '"1"', ...(service === 'google' && { 'x-guploader-uploadid': '1' }) })
      .end(body);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  t.teardown(() => server.close().closeAllConnections());
  const [bench, home] = [await Workbench.for(t), t.testdir({ config: `[default]\n${profile}` })];
  const setKey = (id) =>
    writeFileSync(
      `${home}/keys`,
      `[default]\naws_access_key_id=${(keyId = id)}\naws_secret_access_key=secret\n`,
    );
  setKey('first');
  const proxy = `http://127.0.0.1:${server.address().port}`;
  const variables = {
    HTTP_PROXY: proxy,
    AWS_ENDPOINT_URL: 'http://s3.invalid',
    AWS_CONFIG_FILE: `${home}/config`,
    AWS_SHARED_CREDENTIALS_FILE: `${home}/keys`,
  };
  const remote = await connect({
    url: `s3://bucket/${service}${mocks++}`,
    timeoutMs: 30_000,
    variables,
  });
  t.teardown(() => remote.close());
  return {
    seen,
    objects,
    deletions,
    remote,
    bench,
    proxy,
    setKey,
    send: () => push(bench.volume, remote, { job: new Job() }),
  };
}

t.test('virtual addressing puts the bucket in the host, and rotated credentials are used', async (t) => {
  const { seen, send, setKey } = await startMock(t, 'amazon', 's3 =\n  addressing_style = virtual\n');
  await send();
  t.same([...new Set(seen.map(({ url }) => url.host))], ['bucket.s3.invalid']);
  setKey('rotated');
  await send();
  t.match(seen.at(-1).headers.authorization, /Credential=rotated\//);
});

t.test('a bucket that answers a range with the whole object can be read', async (t) => {
  const { remote, bench, send } = await startMock(t, 'amazon');
  for (let i = 0; i < 70; i++) {
    bench.save(`f${i}`, bytesFrom(`f${i}`, 20_000));
    await send();
  }
  const other = await connect(remote.access);
  t.teardown(() => other.close());
  const { store, head } = bench.volume;
  const ids = Array.from({ length: head.nextBlock - 1 }, (_, index) => index + 1);
  const rows = (await other.read('blocks', ids)).sort((a, b) => a.id - b.id);
  t.same(
    rows.map(({ data }) => data),
    ids.map((id) => store.blocks.get(id)),
  );
});

t.test('a deletion counts only if the bucket says that it is done', async (t) => {
  const { objects, deletions, remote, bench, send } = await startMock(t, 'amazon');
  const secret = bytesFrom('secret', 20_000);
  const holdsSecret = () => [...objects.values()].some((body) => body.includes(secret.subarray(0, 100)));
  const error = '<Error><Code>InternalError</Code></Error>';
  bench.save('secret', secret);
  await send();
  await bench.apply({
    name: 'purge',
    ...planPurge(bench.volume, { paths: ['secret'], ignored: false }).request,
  });
  deletions.push(
    '',
    error,
    '<DeleteResult>',
    '<DeleteResult><Error><Key>k</Key><Code>Locked</Code></Error></DeleteResult>',
  );
  await t.rejects(send(), /has not erased what was purged.*Locked/);
  t.same([deletions, holdsSecret()], [[], true]);
  await send();
  t.notOk(holdsSecret());
  t.ok(await remote.state());
});

t.test('a service without conditional writes is refused before any data is sent', async (t) => {
  const { seen, send } = await startMock(t, 'b2');
  await t.rejects(send(), /lacks a feature that flexfs needs/);
  t.notOk(seen.some(({ url }) => url.pathname.includes('packs/')));
});

t.test("Google's header fences a second writer, in a request that is signed as curl signs it", async (t) => {
  const { seen, remote, bench, proxy, send } = await startMock(t, 'google');
  await send();
  const slow = await connect(remote.access);
  t.teardown(() => slow.close());
  const base = await slow.state();
  const upload = await slow.upload({ base, writer: 'a'.repeat(12), tagKey: 0 });
  bench.save('f', bytesFrom('f', 100));
  await send();
  await t.rejects(upload.publish(base.signed), /another push/);

  const { url, headers, body } = seen.find((each) => each.method === 'PUT');
  const given = Object.keys(headers).filter((name) => /^(x-goog-|content-md5)/.test(name));
  await promisify(execFile)('curl', [
    ...['-qs', '--proxy', proxy, '--noproxy', '', '-X', 'PUT', '--data-binary', body.toString(), url.href],
    ...['--aws-sigv4', 'goog:goog:auto:storage', '--user', 'first:secret'],
    ...given.flatMap((name) => ['-H', `${name}: ${headers[name]}`]),
  ]);
  t.match(seen.at(-1).headers['user-agent'], /^curl/);
  t.equal(seen.at(-1).headers.authorization, headers.authorization);
});
