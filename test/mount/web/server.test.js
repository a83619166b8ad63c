// The server of flexfs web: whom it answers, what it refuses, and its long lists.
import { writeFileSync } from 'node:fs';
import { request } from 'node:http';
import t from 'tap';
import { serveWeb } from '../../helpers/browser.js';
import { Drive } from '../../helpers/drive.js';
import { withDatabase } from '../../helpers/sectors.js';

/** Unlike fetch, this sends any header. */
function statusOf(url, headers, method = 'POST') {
  return new Promise((resolve, reject) => {
    request(url, { method, headers }, (response) => resolve(response.resume().statusCode))
      .on('error', reject)
      .end(method === 'POST' ? '{}' : undefined);
  });
}

async function allParts(ask, name, body) {
  const rows = [];
  for (let cursor, isFirst = true; isFirst || cursor !== undefined; isFirst = false) {
    const part = await ask(name, { ...body, cursor });
    rows.push(...part.rows);
    cursor = part.next;
  }
  return rows;
}

t.test('only a request with the token, a loopback name and no other origin is answered', async (t) => {
  const drive = Drive.for(t).mount();
  const { origin, headers, ask, child } = await serveWeb(drive);
  const state = `${origin}/api/state`;
  t.equal(await statusOf(state, headers), 200);
  t.equal(await statusOf(state, { ...headers, host: 'localhost:9' }), 200);
  for (const path of ['/api/state', '/picture', '/task/search', '/api/apply'])
    for (const given of [{}, { authorization: `${headers.authorization.slice(0, -1)}x` }])
      t.equal(await statusOf(origin + path, given), 401);
  for (const header of [
    { host: 'example.test' },
    { host: '127.0.0.1.example.test' },
    { origin: 'http://127.0.0.1:9' },
    { origin: 'null' },
    { 'sec-fetch-site': 'same-site' },
  ]) {
    t.equal(await statusOf(state, { ...headers, ...header }), 403);
    t.equal(await statusOf(`${origin}/`, header, 'GET'), 403);
  }
  for (const path of ['/api/state', '/download/guess', '/%2e%2e/bin/flexfs.cjs'])
    t.equal(await statusOf(origin + path, {}, 'GET'), 404);
  t.equal(await statusOf(state, { ...headers, 'content-length': 2 ** 30 }), 413);

  const bad = {
    constructor: {},
    sight: { path: '../x' },
    entries: { path: '', version: '1' },
    activity: { edges: 5 },
    plan: {},
    item: { selection: { spans: [[0]] } },
    compare: {},
  };
  for (const [name, body] of Object.entries(bad))
    t.ok([400, 404].includes((await ask(name, body)).status), name);
  t.match(drive.run('web', drive.dir, '--listen', '0.0.0.0:0'), { status: 2, stderr: /only on loopback/ });
  t.match(drive.run('web', drive.dir, '--listen', new URL(origin).host), {
    status: 3,
    stderr: /another port/,
  });
  process.kill(child.pid, 'SIGINT');
  t.same([await child.ended, child.said], [0, '']);
});

t.test('nothing changes on a read-only mount, and an unmounted store can be restored in', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo a >f; echo b >f');
  const { ask } = await serveWeb(drive.remount('--read-only'));
  const { root, readOnly } = await ask('state');
  const restore = { restore: { path: 'f', version: 1 } };
  t.match(readOnly, /read-only/);
  for (const edit of [restore, { undo: { spans: [[2, 2]] }, under: '' }])
    t.match(await ask('apply', edit), { status: 409, message: /read-only/ });
  t.equal(drive.unmount().json('status', drive.store).root, root);
  const { digest } = await ask('plan', restore);
  t.same(await ask('apply', { ...restore, digest }), { version: 3 });
  t.equal(drive.mount().sh('cat f'), 'a\n');
});

t.test('a download works once, gives a folder as tar, and breaks off at damage', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('mkdir -p d/e; head -c 5M /dev/urandom >d/big; echo "<script>" >d/e/p.html; cp -r d ~/wanted');
  const { origin, ask } = await serveWeb(drive);
  const { version } = await ask('sight', { path: '' });
  const address = origin + (await ask('ticket', { path: 'd', version }));
  const response = await fetch(address);
  t.match(Object.fromEntries(response.headers), {
    'content-disposition': /^attachment.*d\.tar$/,
    'x-content-type-options': 'nosniff',
  });
  writeFileSync(`${drive.home}/d.tar`, Buffer.from(await response.arrayBuffer()));
  drive.sh('cd; tar -xf d.tar; diff -r d wanted');
  t.equal((await fetch(address)).status, 404);
  withDatabase(drive.unmount().store, (db) => db.exec('DELETE FROM blocks WHERE id = 200'));
  await t.rejects(
    fetch(origin + (await ask('ticket', { path: 'd', version }))).then((cut) => cut.arrayBuffer()),
  );
});

t.test('long lists come in parts that lose and repeat nothing', async (t) => {
  const drive = Drive.for(t).mount();
  drive.python(`
    os.mkdir('wide'); os.mkdir('d')
    for i in range(10100): os.mkdir(f'wide/{i}')
    for i in range(700): write(f'd/{i}', b'x')
    latest()`);
  drive.sh('rm d/[1-5]*; for i in $(seq 50); do echo $i >f; sed -i s/^/x/ f; done; latest');
  const { ask } = await serveWeb(drive);
  const { newest, oldest, versions } = await ask('state');
  const names = async (name, path, filter = '') =>
    (await allParts(ask, name, { path, version: newest.version, filter })).map((row) => row.name);
  const numbers = (count, pattern = /./) =>
    Array.from({ length: count }, (_, i) => String(i)).filter((name) => pattern.test(name));
  t.same((await names('entries', 'wide')).sort(), numbers(10100).sort());
  t.same((await names('entries', 'wide', '99')).sort(), numbers(10100, /99/).sort());
  t.same(await names('entries', 'd'), numbers(700, /^[^1-5]/));
  t.same((await names('deleted', 'd')).sort(), numbers(700, /^[1-5]/).sort());
  t.same(await names('deleted', ''), [], "sed's temporary files are left out");
  const listed = async (body) => (await allParts(ask, 'items', body)).map(({ version }) => version);
  t.same(await listed({ path: '', unfolds: true }), numbers(versions).map(Number).reverse());
  t.same(
    await listed({ path: 'f' }),
    drive
      .sh('flexfs log f')
      .trim()
      .split('\n')
      .map((line) => parseInt(line)),
  );
  t.same(await ask('activity', { edges: [0, oldest.time, newest.time + 1, newest.time + 2] }), [
    0,
    versions,
    0,
  ]);
});

t.test('a long rewrite shows both of its sides', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('seq 5000 >f; seq 5001 10000 >f');
  const { ask } = await serveWeb(drive);
  const { hunks, isCut } = await ask('compare', {
    older: { path: 'f', version: 1 },
    newer: { path: 'f', version: 2 },
  });
  t.same(
    [isCut, hunks.includes('-1'), hunks.includes('+5001'), hunks.length < 4001],
    [true, true, true, true],
  );
});

t.test('a Git volume is shown by its commits, and cannot be changed', async (t) => {
  const drive = Drive.for(t);
  drive.sh(`git init -q repo; cd repo
    for text in one two; do echo $text >f; git add f; git -c user.name=T -c user.email=t@example.invalid commit -qm $text; done
    git push -q flexfs::$STORE HEAD`);
  const { ask } = await serveWeb(drive, drive.store);
  const { rows } = await ask('items', { path: 'f' });
  t.match(rows, [{ note: 'two' }, { note: 'one' }]);
  t.match(await ask('plan', { restore: { path: 'f', version: rows[1].version } }), {
    status: 409,
    message: /git push/,
  });
  t.equal(await ask('stamp'), await ask('stamp'));
});
