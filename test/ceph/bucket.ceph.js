// What only a bucket has: packs, a catalogue, a fence, and the ways in which S3 refuses.
import assert from 'node:assert/strict';
import t from 'tap';
import { connect } from '../../dist/remote/connect.js';
import { push } from '../../dist/remote/push.js';
import { Bucket } from '../../dist/remote/s3/bucket.js';
import { Job } from '../../dist/util/job.js';
import { prune } from '../../dist/upkeep/retention/prune.js';
import { TestBucket } from '../helpers/bucket.js';
import { bytesFrom } from '../helpers/data.js';
import { Drive } from '../helpers/drive.js';
import { interruptPushes } from '../helpers/interruptions.js';
import { Proxy } from '../helpers/proxy.js';
import { runRemoteModel } from '../helpers/remote-model.js';
import { Workbench } from '../helpers/volume.js';

const PATIENCE = { warn() {}, periods: 1 };

async function setUp(t) {
  const [drive, bucket] = [Drive.for(t), await TestBucket.start()];
  const proxy = await Proxy.start(t, bucket.endpoint);
  const url = bucket.admit(drive.env, 'a b/é+%41', proxy.url);
  return { drive, bucket, proxy, url, access: { url, timeoutMs: 30_000, variables: drive.env } };
}

async function connected(t, access) {
  const remote = await connect(access);
  t.teardown(() => remote.close());
  return remote;
}

t.test('each way to fail has its own message and exit code', async (t) => {
  const { drive, bucket, proxy, url } = await setUp(t);
  drive.mount().sh('head -c 2M /dev/urandom >f; flexfs push "$URL"');
  const audit = (variables = '', target = url) =>
    drive.sh(`${variables} flexfs audit '${target}' 2>&1 >/dev/null || echo $?`);
  t.match(audit('AWS_SECRET_ACCESS_KEY=wrong'), /^flexfs: the S3 credentials are wrong .*\n3\n$/);
  t.match(audit('AWS_ACCESS_KEY_ID='), /^flexfs: there are no S3 credentials.*\n3\n$/);
  t.match(audit('', 's3://no-such-bucket/v'), /^flexfs: there is no bucket no-such-bucket.*\n3\n$/);
  await proxy.set({ cutAfter: 0 });
  t.match(audit(), /^flexfs: cannot reach .*\n3\n$/);
  await proxy.set();
  const [{ name }] = await bucket.objects('packs/');
  await bucket.write(name, (await bucket.read(name)).subarray(0, 1e6));
  t.match(audit(), /the object s3:.*\/packs\/\S+ is truncated\n[^]*1\n$/);
  await bucket.remove(name);
  t.match(audit(), /the object s3:.*\/packs\/\S+ is missing\n[^]*1\n$/);
  t.match(drive.run('gc', url), { status: 1, stderr: /cannot collect/ });
  t.match(
    drive.sh('echo new >g; flexfs prune 0; flexfs push 2>&1'),
    /has not yet removed what was pruned.*: cannot collect.*\nPushed/,
  );
  drive.sh('flexfs push --repair; flexfs gc "$URL"; flexfs verify "$URL"');

  const { AWS_ENDPOINT_URL: endpoint, AWS_ACCESS_KEY_ID: id, AWS_SECRET_ACCESS_KEY: secret } = drive.env;
  drive.sh(`
    mkdir ~/.aws; printf '[profile work]\\r\\nservices = own\\r\\n[services own]\\r\\ns3 =\\r\\n  endpoint_url = ${endpoint}\\r\\n' >~/.aws/config
    printf '[work]\\naws_access_key_id=${id}\\naws_secret_access_key = ${secret}\\n' >~/.aws/credentials
    echo '{"Version": 1, "AccessKeyId": "${id}", "SecretAccessKey": "${secret}"}' >~/keys
    printf '[default]\\nendpoint_url = ${endpoint}\\ncredential_process = cat %s\\n' ~/keys >>~/.aws/config
    unset AWS_ENDPOINT_URL AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY
    is '' "$(AWS_PROFILE=work flexfs status "$URL" 2>&1 >/dev/null)"; flexfs status "$URL"
    AWS_PROFILE=none fails 'no AWS profile none' flexfs status "$URL"`);
});

t.test('a second writer is fenced, and a service that would not fence it is refused', async (t) => {
  const { access, proxy } = await setUp(t);
  const bench = await Workbench.for(t);
  const pushWith = async () => push(bench.volume, await connected(t, access), { job: new Job() });
  // The condition is signed, so the proxy cannot drop it; it gives the answer of a service that ignores it.
  const ignoring = {
    answer:
      '(_, answer) => { if (answer.status === 412) Object.assign(answer, { status: 200, headers: { etag: "1" } }) }',
  };
  await proxy.set(ignoring);
  await t.rejects(pushWith(), /ignores If-None-Match/);
  await proxy.set();
  await pushWith();
  const slow = await connected(t, access);
  const base = await slow.state();
  const upload = await slow.upload({ base, writer: 'a'.repeat(12), tagKey: 0 });
  bench.save('f', bytesFrom('f', 100));
  await pushWith();
  await t.rejects(upload.publish(base.signed), /another push/);
  bench.save('g', bytesFrom('g', 100));
  await proxy.set(ignoring);
  await t.rejects(pushWith(), /ignores If-None-Match/);

  const throttling =
    '(_, answer, earlier) => { if (earlier.length % 3) Object.assign(answer, { status: earlier.length % 2 ? 503 : 500 }) }';
  await proxy.set({ remember: true, answer: throttling });
  t.match(await pushWith(), { changed: true, version: 2 }, 'throttling is waited out');
});

t.test(
  'many small pushes stay cheap to make and to read, and a collection joins them beside a reader',
  async (t) => {
    const { access, bucket } = await setUp(t);
    const bench = await Workbench.for(t);
    bench.save('big', bytesFrom('big', 2e6));
    for (let i = 0; i < 140; i++) {
      bench.save('big', bytesFrom(i, 3000), 10_000 * i);
      const remote = await connected(t, access);
      await push(bench.volume, remote, { job: new Job() });
      if (i > 0) assert.ok(remote.traffic.requests <= 5, `push ${i}: ${remote.traffic.requests} requests`);
    }
    const { store } = bench.volume;
    const reader = await connected(t, access);
    const reads = async (id) =>
      Buffer.compare((await reader.read('blocks', [id]))[0].data, store.blocks.get(id)) === 0;
    t.ok(await reads(1));
    t.equal(reader.traffic.requests, 5, 'a listing, the manifest, a page, an index and the row');

    const listing = await Bucket.open(access, PATIENCE);
    t.teardown(() => listing.close());
    let listed = 0;
    for await (const { name } of listing.list('packs/', 7)) listed += Number(name.startsWith('packs/'));
    t.equal(listed, 140);
    await (await connected(t, access)).collect(new Job(), { erases: false });
    t.same([(await bucket.objects('packs/')).length, (await bucket.objects('pages/')).length], [1, 0]);
    t.ok(await reads(store.blocks.nextId - 1));
  },
);

for (const run of [0, 1]) {
  t.test(`two writers and a bucket agree with a model: ${run}`, async (t) => {
    const { access } = await setUp(t);
    await runRemoteModel(t, access, {
      seed: `${process.env.FLEXFS_SEED ?? 'bucket'} ${run}`,
      partial: run === 1,
      steps: 40,
    });
  });
}

t.test(
  'pushes and collections that are cut short leave a volume that verifies',
  { timeout: 3_000_000 },
  async (t) => {
    await interruptPushes(
      t,
      Drive.for(t).mount(),
      await TestBucket.start(),
      Number(process.env.FLEXFS_CUTS ?? 5),
    );
  },
);

/** A proxy's rule that gives an S3 error in place of the answer when `condition` holds. */
function refusing(condition, status, code, headers = {}) {
  const body = `Buffer.from('<Error><Code>${code}</Code></Error>')`;
  return `(request, answer) => { if (${condition})
    Object.assign(answer, { status: ${status}, headers: ${JSON.stringify(headers)}, body: ${body} }) }`;
}

t.test('the ways of other services: regions, checksums, and 403 for what is missing', async (t) => {
  const { drive, bucket, proxy, url } = await setUp(t);
  await proxy.set({
    answer: refusing("request.method === 'PUT' && !request.headers['content-md5']", 400, 'InvalidRequest'),
  });
  drive.mount().sh('head -c 2M /dev/urandom >f; flexfs push "$URL"');
  const elsewhere = "!request.headers.authorization.includes('/mx-central-1/')";
  await proxy.set({
    answer: refusing(elsewhere, 301, 'PermanentRedirect', { 'x-amz-bucket-region': 'mx-central-1' }),
  });
  t.equal(drive.json('audit', url).ok, true);
  await proxy.set({ answer: refusing("request.url.includes('/packs/')", 403, 'AccessDenied') });
  t.match(drive.run('audit', url), { status: 3, stderr: /denied access/ });
  await bucket.remove((await bucket.objects('packs/'))[0].name);
  await proxy.set({ answer: refusing('answer.status === 404', 403, 'AccessDenied') });
  t.match(drive.run('audit', url), { status: 1, stderr: /is missing/ });
});

t.test('a straggler, a cut listing and a failed deletion are tried again', async (t) => {
  const { access, proxy } = await setUp(t);
  const bucket = await Bucket.open({ ...access, timeoutMs: 3000 }, PATIENCE);
  t.teardown(() => bucket.close());
  const once = (part, change) => ({
    remember: true,
    answer: `({ url }, answer, earlier) => { if (url.includes('${part}') && earlier.filter((each) => each.url === url).length === 1) ${change} }`,
  });
  for (const name of ['slow', 'quick']) await bucket.put(name, Buffer.from(name));
  await proxy.set(once('/slow', 'answer.isWithheld = true'));
  const bodies = await Promise.all(['slow', 'quick'].map((name) => bucket.get(name, { length: 9 })));
  t.same(bodies.map(String), ['slow', 'quick']);
  await proxy.set(
    once('list-type', "answer.body = answer.body.subarray(0, answer.body.indexOf('<Contents>'))"),
  );
  t.equal((await bucket.list('').next()).value?.name, 'quick');
  const failure = '<DeleteResult><Error><Key>k</Key><Code>InternalError</Code></Error></DeleteResult>';
  await proxy.set(once('?delete', `answer.body = Buffer.from('${failure}')`));
  await bucket.remove(['slow']);
  t.equal((await proxy.set()).requests.length, 2);
});

t.test(
  'commands see through a 200 to a failed deletion, and take a 200 to a range of a whole object',
  async (t) => {
    const { drive, proxy, url, access } = await setUp(t);
    // Only a page of the catalogue is read as one range, and it takes 64 packs to fill one.
    const [bench, remote] = [await Workbench.for(t), await connected(t, access)];
    for (let i = 0; i < 64; i++) {
      bench.save('f', Buffer.from(`save ${i}`));
      await push(bench.volume, remote, { job: new Job() });
    }
    await proxy.set({
      answer: `(request, answer) => {
      if (answer.headers['content-range'] !== 'bytes 0-' + (answer.body.length - 1) + '/' + answer.body.length) return;
      answer.status = 200;
      delete answer.headers['content-range'];
    }`,
    });
    t.equal(drive.sh('flexfs clone "$URL" ~/copy >&2; flexfs cat f -C ~/copy'), 'save 63');
    t.match((await proxy.set()).requests.join(), /GET \S+\/pages\//);

    drive.env.URL = `${url}-2`;
    drive.mount();
    for (const [body, reason] of [
      ['<Error><Code>InternalError</Code></Error>', /has not erased .*keeps answering InternalError/],
      ['', /has not erased .*cut short/],
    ]) {
      drive.sh('echo hunter2 >secret; flexfs push "$URL"; flexfs purge secret --yes');
      await proxy.set({
        answer: `({ url }, answer) => { if (url.includes('?delete')) answer.body = Buffer.from('${body}'); }`,
      });
      t.match(drive.run('push', '-C', drive.dir, '--timeout', '1s'), { status: 3, stderr: reason });
      t.match(drive.run('status', drive.dir, '--check'), { status: 3, stdout: /has not erased/ });
      await proxy.set();
      drive.sh('flexfs push; flexfs status --check; flexfs verify "$URL"');
    }
  },
);

t.test('a writer that runs for long notices that its fence has gone', async (t) => {
  const { access, proxy } = await setUp(t);
  const [bench, remote] = [await Workbench.for(t), await connected(t, access)];
  await push(bench.volume, remote, { job: new Job() });
  await proxy.set({
    answer:
      '(_, answer) => { if (answer.status === 412) Object.assign(answer, { status: 200, headers: { etag: "1" } }) }',
  });
  bench.save('f', bytesFrom('f', 100));
  const { now } = Date;
  t.capture(Date, 'now', () => now() + 61_000);
  await t.rejects(push(bench.volume, remote, { job: new Job() }), /ignores If-None-Match/);
});

t.test('relative paths in AWS variables hold for a mount too', async (t) => {
  const { drive, url } = await setUp(t);
  drive.store = url;
  drive.sh(`
    printf '[default]\\naws_access_key_id=%s\\naws_secret_access_key=%s' $AWS_ACCESS_KEY_ID $AWS_SECRET_ACCESS_KEY >keys`);
  Object.assign(drive.env, { AWS_ACCESS_KEY_ID: '', AWS_SHARED_CREDENTIALS_FILE: 'keys' });
  drive.mount().sh('echo one >f');
  t.equal(drive.unmount().sh(`AWS_SHARED_CREDENTIALS_FILE='~/keys' flexfs cat f -C "$URL"`), 'one\n');
});

/** Runs `before` ahead of each manifest that a remote publishes, as long as it returns true. */
function beforePublishing({ heads }, before) {
  const { publish } = heads;
  heads.publish = async (manifest) => {
    if (!(await before())) delete heads.publish;
    return publish.call(heads, manifest);
  };
}

for (const isPurged of [false, true]) {
  t.test(
    `a collection finishes beside pushes that use dead rows again${isPurged ? ', after a purge' : ''}`,
    async (t) => {
      const { access, bucket, drive } = await setUp(t);
      const bench = await Workbench.for(t);
      const pusher = Object.assign(await connected(t, access), { collect: async () => ({ freedBytes: 0 }) });
      const send = () => push(bench.volume, pusher, { job: new Job() });
      const content = (i) => bytesFrom(`file ${i}`, 200_000);
      for (let i = 0; i < 8; i++) bench.save('f', content(i));
      await send();
      const doomed = [1, 2, 3, 4, 5, 6, 7];
      await prune(bench.token, new Job(), doomed, () => new Set());
      if (isPurged)
        bench.change((transaction) => transaction.changeSettings({ purged: bench.volume.head.removals }));
      await send();
      const collector = await connected(t, access);
      let pushes = 0;
      beforePublishing(collector, async () => {
        bench.save(`again${pushes}`, content(pushes));
        assert.ok((await send()).bytes < 50_000, 'the push relies on the dead blocks');
        return ++pushes < 4;
      });
      await collector.collect(new Job(), { erases: isPurged });
      t.equal(pushes, 4);
      t.ok((await bucket.storedBytes()) < 1_200_000);
      const { root } = bench.volume.summary;
      t.match(drive.json('verify', access.url, '--root', root), { ok: true, root });

      bench.save('g', content(5));
      beforePublishing(pusher, async () => void (await collector.collect(new Job(), { erases: false })));
      await send();
      t.equal(
        drive.json('verify', access.url, '--root', bench.volume.summary.root).ok,
        true,
        'a push starts again after a collection',
      );

      beforePublishing(collector, async () => {
        bench.save('h', content(6));
        await send();
        await (await connected(t, access)).collect(new Job(), { erases: false });
      });
      await t.rejects(collector.collect(new Job(), { erases: false }), /try again/);
    },
  );
}
