import { readdirSync, writeFileSync } from 'node:fs';
import { connect as connectSocket } from 'node:net';
import t from 'tap';
import { sliceLeaf } from '../../../dist/format/slice.js';
import { connect } from '../../../dist/remote/connect.js';
import { push } from '../../../dist/remote/push.js';
import { OwnerKey } from '../../../dist/trust/owner-key.js';
import { Job } from '../../../dist/util/job.js';
import { Dice, bytesFrom } from '../../helpers/data.js';
import { Drive } from '../../helpers/drive.js';
import { Served, TOKEN, makeCertificate } from '../../helpers/server.js';
import { Workbench } from '../../helpers/volume.js';
import { FILL } from '../../helpers/remote-suite.js';

/** Sends bytes as they are, and resolves to the final status once the server has hung up. */
async function raw({ endpoint }, ...parts) {
  const socket = connectSocket(Number(new URL(endpoint).port), '127.0.0.1');
  let answer = '';
  socket.on('error', () => {}).on('data', (bytes) => (answer += bytes));
  for (const part of parts) socket.write(part);
  await new Promise((resolve) => socket.on('close', resolve));
  return Number(/HTTP\/1.1 ([2-5]\d\d)/.exec(answer)?.[1] ?? 0);
}

function headOf(line, length = 0, token = TOKEN) {
  return `${line} HTTP/1.1\r\nHost: x\r\nConnection: close\r\nAuthorization: Bearer ${token}\r\nContent-Length: ${length}\r\n\r\n`;
}

t.test('each token may do what its role allows, and no more', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  const url = served.admit(drive.env);
  drive.mount().sh('echo a >f; flexfs push $URL; echo b >f');
  drive.sh('cd; echo secret >pass; flexfs init $URL-sealed --encrypt --passphrase-file pass');
  writeFileSync(
    `${drive.home}/tokens`,
    '\ufeff# Who may do what\r\nwrite\tscoped other\r\n\r\nread  elsewhere  # All of them\r\n',
  );
  await served.restart('--tokens', `${drive.home}/tokens`);
  const statuses = (token) => {
    drive.env.FLEXFS_TOKEN = token;
    return [
      ['audit', url],
      ['cat', 'f', '-C', url],
      ['push', '-C', drive.dir],
    ]
      .map((words) => drive.run(...words).status)
      .join();
  };
  t.same(['', 'wrong', 'scoped', 'auditor', 'elsewhere', TOKEN].map(statuses), [
    '3,3,3',
    '3,3,3',
    '3,3,3',
    '3,3,3',
    '0,0,3',
    '0,0,0',
  ]);
  drive.env.FLEXFS_TOKEN = '';
  t.match(drive.run('audit', url), { status: 3, stderr: /a token is needed; set FLEXFS_TOKEN/ });
  const asAuditor = ['--token-file', drive.sh('echo auditor >~/token; echo -n ~/token')];
  t.match(drive.run('audit', url, ...asAuditor), {
    status: 3,
    stderr: /not encrypted, so its proofs would show/,
  });
  t.match(drive.json('audit', `${url}-sealed`, ...asAuditor), { ok: true, taggedBlocks: Number });
  t.match(drive.run('verify', `${url}-sealed`, ...asAuditor), { status: 3, stderr: /token that may read/ });
  t.equal(
    served.host.sh(`flexfs cat f -C '${served.store()}'; find . -name '*.anchor'`),
    'b\n',
    'an ordinary store, and no key',
  );

  const bare = drive.start('serve', 'more', '--listen', '127.0.0.1:0');
  const [first, second] = [await bare.lines.next(), await bare.lines.next()].map(({ value }) => value);
  drive.sh(`${second} flexfs push ${/http\S+/.exec(first)[0]}/copy`);
  process.kill(bare.pid, 'SIGTERM');
  t.equal(await bare.ended, 0);
});

t.test('names that leave the directory, and oversized, slow or malformed requests are refused', async (t) => {
  const served = await Served.start(t, '--timeout', '1s');
  const begin = (name) => `POST /${name}/v3/upload/begin?base=&writer=0123456789ab`;
  for (const name of ['..', '../x', '%2e%2e%2fx', '.hidden', 'a%00b', '', 'a/b', 'a\\b', 'x'.repeat(101)]) {
    t.match(await raw(served, headOf(begin(name), 3), '\0\0\0'), /^40[04]$/, name);
  }
  t.same([readdirSync(served.directory), readdirSync(served.host.home).sort()], [[], ['bin', 'volumes']]);
  t.equal(await raw(served, headOf(begin('v'), 3), '\0\0\0'), 200);
  const rows = 'POST /v/v3/upload/rows?base=&writer=0123456789ab';
  const chunked = headOf('POST /v/v3/proof').replace('Content-Length: 0', 'Transfer-Encoding: chunked');
  const cases = [
    [413, headOf(rows, 2 ** 40)],
    [413, chunked, `20000\r\n${'x'.repeat(2 ** 17)}\r\n`],
    [431, `GET /v/v3/head HTTP/1.1\r\nX: ${'x'.repeat(20_000)}\r\n\r\n`],
    [408, 'GET /v/v3/head HTTP/1.1\r\n'],
    [408, headOf(rows, 1000), 'x'],
    [400, 'nonsense\r\n\r\n'],
    [400, headOf('POST /v/v3/proof', 2), '{}'],
    [400, headOf(rows, 3), '\x7f\x09\x01'],
    [401, headOf(rows, 1000, 'wrong')],
    [405, headOf('DELETE /v/v3/head')],
  ];
  t.same(
    await Promise.all(cases.map(([, ...parts]) => raw(served, ...parts))),
    cases.map(([status]) => status),
  );
  const dice = new Dice('requests');
  for (let i = 0; i < 100; i++) {
    const route = dice.pick(['read/blocks', 'upload/rows', 'upload/head', 'upload/lacking/records', 'proof']);
    const body = dice.bytes(dice.below(40));
    const status = await raw(
      served,
      headOf(`POST /v/v3/${route}?base=&writer=0123456789ab`, body.length),
      body,
    );
    if (status >= 500 || status === 0) t.fail(`${route} ${body.toString('hex')}: ${status}`);
  }
});

t.test('a head is taken only if it is signed, follows, and has all its rows', async (t) => {
  const [served, bench] = [await Served.start(t), await Workbench.for(t)];
  const remote = await connect({ url: `${served.endpoint}/volume`, token: TOKEN, timeoutMs: 30_000 });
  t.teardown(() => remote.close());
  const { volume } = bench;
  const { store } = volume;
  const stale = store.head.read();
  bench.save('f', bytesFrom('old', 50_000));
  await push(volume, remote, { job: new Job() });
  const [base, old] = [await remote.state(), volume.head];
  bench.save('g', bytesFrom('new', 50_000));
  const signed = store.head.read();
  const upload = await remote.upload({ base, writer: 'a'.repeat(12), tagKey: 0 });
  const rowsFrom = (table, id) =>
    store[table].idsAfter(id - 1, 1000).map((id) => ({ table, id, data: store[table].get(id) }));
  const [[block, ...blocks], records] = [
    rowsFrom('blocks', old.nextBlock),
    rowsFrom('records', old.nextRecord),
  ];

  t.match(await upload.publish(signed), { records: [Number] });
  await upload.write([...records, ...blocks, { ...block, data: bytesFrom('wrong', block.data.length) }]);
  t.same(await upload.publish(signed), { records: [], blocks: [block.id] });
  await upload.write([block]);
  // Another writer's upload drops these rows, and all that the server knew of them.
  await remote.upload({ base, writer: 'b'.repeat(12), tagKey: 0 });
  await t.rejects(upload.publish(signed), /another push/);
  await remote.upload({ base, writer: 'a'.repeat(12), tagKey: 0 });
  await upload.write([...records, ...blocks]);
  t.same(await upload.publish(signed), { records: [], blocks: [block.id] });
  await upload.write([block]);
  await t.rejects(upload.publish({ ...signed, signature: stale.signature }), /bad signature/);
  await t.rejects(upload.publish(stale), /does not follow/);
  volume.useKey(OwnerKey.generate());
  bench.change((transaction) => transaction.set({}));
  await t.rejects(upload.publish(store.head.read()), /not signed by this volume's owner/);
  t.same((await remote.state()).signed, base.signed);
  t.equal(await upload.publish(signed), undefined);
  await t.rejects(remote.upload({ base, writer: 'b'.repeat(12), tagKey: 0 }), /the head has moved/);
});

t.test('an append-only server lets no client destroy history, and can still be healed', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t, '--append-only')];
  const url = served.admit(drive.env);
  drive.mount().sh(`${FILL}; flexfs push $URL; flexfs rollback 0; flexfs push`);
  const remote = await connect({ url, token: TOKEN, timeoutMs: 30_000 });
  t.teardown(() => remote.close());
  const base = await remote.state();
  const upload = await remote.upload({ base, writer: 'a'.repeat(12), tagKey: 0 });
  await upload.write(
    [1, 2, 3].flatMap((id) =>
      ['records', 'blocks'].map((table) => ({ table, id, data: bytesFrom(id, 999) })),
    ),
  );
  await upload.publish(base.signed);
  await t.rejects(remote.upload({ base, writer: 'a'.repeat(12), tagKey: 5 }), /replace the tags/);
  drive.sh('flexfs gc $URL; flexfs verify $URL');
  served.damage();
  served.sql('UPDATE records SET data = randomblob(length(data)) WHERE id = 3');
  drive.sh('flexfs push --repair; flexfs verify $URL; flexfs prune 1 --force');
  t.match(drive.run('push', '-C', drive.dir), {
    status: 3,
    stderr: /append-only, and the push would remove or alter version 1/,
  });
  drive.sh('flexfs cat big --at 1 -C $URL | cmp - ~/data');
});

t.test('TLS needs a certificate that the client trusts', async (t) => {
  const drive = Drive.for(t);
  const served = await Served.start(t, ...makeCertificate(drive, 'cert'));
  drive.store = served.admit(drive.env);
  t.match(drive.run('init', drive.store), { status: 3, stderr: /certificate .* is not trusted/ });
  drive.mount('--ca-file', 'cert.pem').sh('echo a >f; flexfs push; flexfs audit');
  t.equal(drive.unmount().sh('flexfs cat f -C $URL --ca-file cert.pem'), 'a\n');
  await served.kill();
  t.match(drive.run('audit', drive.store), { status: 3, stderr: /cannot reach .* nothing listens there\n$/ });
});

t.test('two leaves that give one block id two hashes are both checked', async (t) => {
  const [served, bench] = [await Served.start(t), await Workbench.for(t)];
  const remote = await connect({ url: `${served.endpoint}/volume`, token: TOKEN, timeoutMs: 30_000 });
  t.teardown(() => remote.close());
  const { volume, fs } = bench;
  const [block] = volume.files.blocks.put([bytesFrom('block', 100)]);
  const sound = { block, plainSize: 100, offset: 0, length: 100 };
  const forged = {
    ...sound,
    block: { ...sound.block, hash: `${sound.block.hash.slice(0, 16)}${'x'.repeat(16)}` },
  };
  const handle = bench.openFile('f');
  fs.saves
    .edit(fs.tree.get(bench.node('f')), 0)
    .paste(0, volume.editor.build([sound, forged].map(sliceLeaf)));
  fs.files.release(handle);
  const upload = await remote.upload({ writer: 'a'.repeat(12), tagKey: 0 });
  const { store } = volume;
  await upload.write(
    ['records', 'blocks'].flatMap((table) =>
      store[table].idsAfter(0, 99).map((id) => ({ table, id, data: store[table].get(id) })),
    ),
  );
  t.same(await upload.publish(store.head.read()), { records: [], blocks: [sound.block.id] });
});

t.test('an init that is refused leaves nothing in the way of the next', async (t) => {
  const [served, drive] = [await Served.start(t), Drive.for(t)];
  drive.store = served.admit(drive.env);
  drive.sh('FLEXFS_TOKEN=reader fails token flexfs init $URL; flexfs init $URL');
  t.equal(drive.mount().sh('echo one >f; cat f'), 'one\n');
});
