// What lies between a client and a server: nginx, a forward proxy, a slow line, a restart and a captive portal.
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { Drive, until } from '../../helpers/drive.js';
import { startNginx, startTinyproxy } from '../../helpers/middleboxes.js';
import { Proxy } from '../../helpers/proxy.js';
import { Served, makeCertificate } from '../../helpers/server.js';
import { SlowLine } from '../../helpers/slow-line.js';

const fill = (size) => `head -c ${size} /dev/urandom | tee ~/data >big`;
const ROUND_TRIP =
  'flexfs push $URL; flexfs audit $URL; rm -f ~/copy.db; flexfs clone $URL ~/copy.db; flexfs cat big -C ~/copy.db | cmp - ~/data';
const KEEPALIVE = 'proxy_http_version 1.1; proxy_set_header Connection "";';

for (const directives of ['', KEEPALIVE, 'client_max_body_size 100k;']) {
  t.test(`nginx passes everything: ${directives || 'as installed'}`, async (t) => {
    const [drive, served] = [Drive.for(t), await Served.start(t)];
    const nginx = await startNginx(t, served.endpoint, directives);
    served.admit(drive.env, undefined, nginx.url);
    drive
      .mount()
      .sh(
        `${fill('8M')}; ${ROUND_TRIP}; setfattr -n user.big -v "$(seq 9000)" big; rm big; flexfs prune --keep-last 1; flexfs push`,
      );
    t.equal(/" 413 /.test(nginx.log()), directives.includes('100k'));
    t.ok(served.storedBytes() < 1e6);
  });
}

t.test(
  'a request may take much longer than the time-out, on a slow uplink or at a busy server',
  async (t) => {
    const [drive, served] = [Drive.for(t), await Served.start(t)];
    const nginx = await startNginx(t, served.endpoint, KEEPALIVE);
    const line = await SlowLine.start(nginx.url, { upBytesPerSecond: 250_000 });
    t.teardown(() => line.stop());
    const url = served.admit(drive.env, undefined, line.url);
    drive.mount().sh(fill('2500K'));
    t.ok(
      drive.json('push', url, '-C', drive.dir, '--timeout', '3s').sentBytes < 2.7e6,
      'nothing is sent twice',
    );

    const slowAudit = [
      'audit',
      served.admit(drive.env, undefined, nginx.url),
      '--root',
      drive.json('status', drive.dir).root,
    ];
    drive.sh(
      'for i in $(seq 40); do mkdir d$i; for j in $(seq 50); do echo $i $j >d$i/$j; done; done; flexfs push $URL',
    );
    slowAudit[3] = drive.json('status', drive.dir).root;
    t.equal(drive.json(...slowAudit, '--samples', 60_000, '--timeout', '1s').ok, true);
  },
);

t.test('a push waits for a server that restarts', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  const line = await SlowLine.start(served.endpoint, { upBytesPerSecond: 4e6 });
  t.teardown(() => line.stop());
  const url = served.admit(drive.env, undefined, line.url);
  drive.mount().sh(fill('24M'));
  const pushing = drive.start('push', url, '-C', drive.dir);
  await until('the push is under way', () => line.counts[1] > 4e6);
  await served.kill();
  await sleep(2000);
  await served.restart();
  t.equal(await pushing.ended, 0, pushing.said);
  drive.sh('flexfs verify $URL');
});

t.test('a captive portal is no sign of damage', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  const proxy = await Proxy.start(t, served.endpoint);
  const url = served.admit(drive.env, undefined, proxy.url);
  drive.mount().sh('echo one >f; flexfs push $URL; echo two >f');
  const page =
    "{ status: 200, headers: { 'content-type': 'text/html' }, body: Buffer.from('<html>Sign in</html>') }";
  for (const from of ['', '/v3/(proof|read|upload)']) {
    await proxy.set({
      answer: `({ url }, answer) => new RegExp('${from}').test(url) && Object.assign(answer, ${page})`,
    });
    for (const words of [
      ['audit', url],
      ['verify', url],
      ['clone', url, 'copy.db'],
      ['push', '-C', drive.dir],
    ])
      t.match(drive.run(...words), { status: 3, stderr: /wants you to sign in/ }, `${words[0]} ${from}`);
  }
  await proxy.set();
  drive.sh('flexfs push; flexfs audit $URL');
});

for (const variable of ['HTTP_PROXY', 'HTTPS_PROXY']) {
  t.test(`${variable} and NO_PROXY are honoured`, async (t) => {
    const [drive, proxy] = [Drive.for(t), await startTinyproxy(t)];
    const served = await Served.start(
      t,
      ...(variable === 'HTTP_PROXY' ? [] : makeCertificate(drive, 'cert')),
    );
    for (const name of Object.keys(drive.env)) if (/_proxy$/i.test(name)) delete drive.env[name];
    const trust = variable === 'HTTP_PROXY' ? [] : ['--ca-file', `${drive.home}/cert.pem`];
    const url = served.admit(drive.env);
    drive.env[variable] = proxy.url.replace('//', '//user:secret@');
    drive
      .mount('--push', url, ...trust)
      .sh(`flexfs() { command flexfs "$@" ${trust.join(' ')}; }; ${fill('3M')}; ${ROUND_TRIP}`);
    t.match(proxy.log(), variable === 'HTTP_PROXY' ? /POST http:.*upload\/rows/ : /CONNECT 127.0.0.1/);
    drive.env[variable] = proxy.url;
    t.match(drive.run('audit', url, ...trust), { status: 3, stderr: /through the proxy .*password/ });
    drive.env.NO_PROXY = 'example.invalid, 127.0.0.0/8';
    t.equal(drive.json('audit', url, ...trust).ok, true);
  });
}

t.test('a server and a mount take a new certificate and a new token without a restart', async (t) => {
  const drive = Drive.for(t);
  const tls = makeCertificate(drive, 'cert');
  drive.sh('echo write first >tokens; echo first >token');
  const served = await Served.start(t, ...tls, '--tokens', `${drive.home}/tokens`);
  const url = served.admit(drive.env);
  delete drive.env.FLEXFS_TOKEN;
  drive.mount('--push', url, '--ca-file', 'cert.pem', '--token-file', 'token').sh('echo one >f; flexfs push');
  makeCertificate(drive, 'cert');
  drive.sh('cd; echo write second >tokens; echo second >token');
  process.kill(served.child.pid, 'SIGHUP');
  await until('the server has read them', () => served.child.said.includes('again'));
  drive.sh('echo two >f');
  await until('all is pushed', () => drive.json('status', drive.dir).remote.upToDate);
  t.equal(drive.unmount().sh('flexfs cat f -C $URL --ca-file cert.pem --token-file token'), 'two\n');
  drive.sh('FLEXFS_TOKEN=first fails token flexfs audit $URL --ca-file cert.pem');
});
