// No answer of a remote weakens a check, and a peer of another protocol gets one message.
import { once } from 'node:events';
import { createServer } from 'node:net';
import t from 'tap';
import { LOCKED } from '../../../dist/format/cipher.js';
import { verifyProof } from '../../../dist/audit/verifier.js';
import { challengeFor, proofOf } from '../../helpers/audit.js';
import { Drive, until } from '../../helpers/drive.js';
import { Proxy } from '../../helpers/proxy.js';
import { Served } from '../../helpers/server.js';
import { Workbench } from '../../helpers/volume.js';

const OTHER_RELEASE = /releases of flexfs that cannot work together; install the same release on both\n$/;

async function behindProxy(t) {
  const [drive, served] = [Drive.for(t).mount(), await Served.start(t)];
  const proxy = await Proxy.start(t, served.endpoint);
  const url = served.admit(drive.env, 'volume', proxy.url);
  drive.sh('head -c 2M /dev/urandom >f; echo secret >g; flexfs push $URL');
  return { drive, served, proxy, url };
}

t.test('a server that refuses a challenge gets no easier one', async (t) => {
  const { drive, proxy, url } = await behindProxy(t);
  const refuse = (request, answer) => {
    const message = 'this is not a challenge that this flexfs can read';
    if (request.url.endsWith('/proof'))
      Object.assign(answer, {
        status: 400,
        body: Buffer.from(JSON.stringify({ error: 'refused', message })),
      });
  };
  await proxy.set({ answer: String(refuse) });
  t.match(drive.run('audit', url), { status: 3, stdout: /^$/, stderr: /not a challenge/ });
  t.equal((await proxy.set()).requests.filter((request) => request.endsWith('/proof')).length, 1);
});

t.test('a prover cannot skip the names of a plain volume by saying that it is encrypted', async (t) => {
  const bench = await Workbench.for(t);
  bench.save('f', Buffer.from('content'));
  const challenge = challengeFor(bench.volume, 'names');
  t.match(verifyProof(challenge, proofOf(bench.volume, challenge, { cipher: LOCKED })), {
    ok: false,
    failures: [{ failure: /leaves out the names/ }],
  });
});

t.test('a server cannot pass damage off as a prune that is under way', async (t) => {
  const { drive, served, proxy, url } = await behindProxy(t);
  served.damage();
  // After it has sent a row or a proof, it claims to have no volume, as if all had just been removed.
  const vanish = (request, answer) => {
    const wasAsked = globalThis.wasAsked;
    globalThis.wasAsked = !request.url.endsWith('/head');
    if (wasAsked && !globalThis.wasAsked)
      Object.assign(answer, { status: 404, body: Buffer.from('{"error":"no volume","message":"gone"}') });
  };
  await proxy.set({ answer: String(vanish) });
  t.match(drive.run('audit', url), { status: 1, stdout: /FAILED/ });
  t.match(drive.run('audit', url, '--samples', 1, '--read-all-every', '1s'), { status: 1 });
});

t.test('a push of a purge fails until the server has erased it', async (t) => {
  const { drive, proxy, url } = await behindProxy(t);
  drive.sh('flexfs purge g --yes');
  const unerased = (request, answer) =>
    request.url.endsWith('/collect') && answer.body.fill(0, answer.body.length - 1);
  await proxy.set({ answer: String(unerased) });
  for (let i = 0; i < 2; i++)
    t.match(drive.run('push', '-C', drive.dir), { status: 3, stderr: /has not erased what was purged/ });
  t.match(drive.run('gc', url), { status: 3 });
  t.match(drive.run('status', drive.dir, '--check'), { status: 3, stdout: /has not erased/ });
  await proxy.set();
  drive.sh('flexfs push; flexfs status --check');
});

t.test('a replica that loses its volume under an idle mount raises the alarm', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  drive
    .mount('--push', served.admit(drive.env), '--on-failure', 'echo $FLEXFS_EVENT >~/alarm')
    .sh('echo 1 >f; flexfs push');
  served.host.sh(`rm '${served.store()}'`);
  await until('it is noticed', () => drive.run('status', drive.dir, '--check').status === 1);
  drive.sh("soon 'grep -qx damage ~/alarm'; flexfs push --repair; soon 'flexfs status --check'");
  t.match(drive.json('audit', drive.env.URL), { ok: true });
});

t.test('a client and a server of different protocols say so, and do nothing else', async (t) => {
  const { drive, served, proxy, url } = await behindProxy(t);
  const answer = await fetch(`${served.endpoint}/volume/v1/head`, {
    headers: { authorization: `Bearer ${drive.env.FLEXFS_TOKEN}` },
  });
  t.match([answer.status, `${(await answer.json()).message}\n`], [400, OTHER_RELEASE]);
  for (const header of ["'1'", 'undefined']) {
    // These are the answers of releases 2.0 and 1.0 to a route that they do not know.
    await proxy.set({
      answer: `(_, answer) => Object.assign(answer, { status: 404, headers: JSON.parse(JSON.stringify({ 'flexfs-server': ${header} })),
        body: Buffer.from('{"error":"refused","message":"there is no such route"}') })`,
    });
    for (const words of [
      ['audit', url],
      ['push', '-C', drive.dir],
    ])
      t.match(drive.run(...words), { status: 3, stderr: OTHER_RELEASE });
  }
});

t.test('so do a command and a daemon, and the drive can still be unmounted', async (t) => {
  const drive = Drive.for(t).mount();
  const socket = drive.sh('echo saved >f; echo -n ~/state/flexfs/*.sock');
  const said = drive.python(`
    import socket
    control = socket.socket(socket.AF_UNIX); control.connect('${socket}')
    control.sendall(b'{"ask":"unmount","force":true}\\n'); print(control.recv(1000).decode())`);
  t.match(said, /another release of flexfs; unmount it, and mount it again/);

  drive.sh(`rm ${socket}`);
  const other = createServer((client) =>
    client.once('data', () => client.end('{"error":{"message":"x","exitCode":3}}\n')),
  );
  await once(other.listen(socket), 'listening');
  t.teardown(() => other.close());
  const log = drive.start('log', '-C', drive.dir);
  await once(log, 'close');
  t.match([log.exitCode, log.said], [3, /another release of flexfs/]);
  t.equal(await drive.start('unmount', drive.dir).ended, 0);
  t.equal(drive.sh('flexfs cat f -C $STORE'), 'saved\n');
});
