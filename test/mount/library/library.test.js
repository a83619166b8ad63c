import { once } from 'node:events';
import { join } from 'node:path';
import { createContext, runInContext } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { buildSync } from 'esbuild';
import * as library from 'flexfs';
import * as verifier from 'flexfs/verifier';
import t from 'tap';
import { bytesFrom } from '../../helpers/data.js';
import { Drive, PROJECT } from '../../helpers/drive.js';

const { openVolume, createChallenge, verifyProof } = library;

async function opened(t, options) {
  const drive = new Drive();
  process.env.XDG_STATE_HOME = drive.state;
  const volume = await openVolume(drive.store, { create: true, ...options });
  t.teardown(() => volume.close().finally(() => drive.destroy()));
  return { drive, volume };
}

t.test('it exports what it promises, and nothing else', async (t) => {
  t.same(Object.keys(library), ['createChallenge', 'openVolume', 'verifyProof']);
  t.same(Object.keys(verifier), ['createChallenge', 'verifyProof']);
  await t.rejects(import('flexfs/dist/errors.js'), /ERR_PACKAGE_PATH_NOT_EXPORTED|not defined by "exports"/);
});

t.test('what it writes, a mount shows, and the other way round', async (t) => {
  const { drive, volume } = await opened(t);
  const big = bytesFrom('big', 9e6);
  t.same(
    await Promise.all([
      volume.writeFile('/a/b/é', 'one'),
      volume.writeFile('a/b/é', ''),
      volume.writeFile('big', big),
    ]),
    [1, 2, 3],
  );
  t.ok(big.equals(await volume.readFile('big')));
  t.equal(await volume.remove('big'), 4);
  t.equal(String(await volume.readFile('a/b/é', { at: 1 })), 'one');
  t.same(await volume.readDirectory('/', { at: '3' }), [
    { name: 'a', type: 'directory', size: 0 },
    { name: 'big', type: 'file', size: 9e6 },
  ]);
  t.match(await volume.versions({ path: 'a' }), [{ version: 2, time: Date }, { version: 1 }]);
  for (const [attempt, exitCode] of [
    [() => volume.readFile('big'), 3],
    [() => volume.readFile('../x'), 2],
    [() => volume.writeFile('a', 'x'), 3],
    [() => volume.writeFile('a/b/é/f', 'x'), 3],
    [() => volume.writeFile('f', 5), 2],
    [() => volume.remove('a'), 3],
    [() => openVolume(drive.store), 3],
  ]) {
    await t.rejects(attempt(), { exitCode });
  }
  t.equal((await volume.versions()).length, 5);
  await volume.close();
  await t.rejects(volume.versions(), /closed/);

  drive.mount().sh('is one $(cat .versions/1/a/b/é); echo mounted >f');
  const snapshot = await openVolume(drive.store, { readOnly: true });
  t.same(
    [String(await snapshot.readFile('f')), snapshot.root],
    ['mounted\n', drive.json('status', drive.dir).root],
  );
  await t.rejects(snapshot.writeFile('f', 'x'), /read-only/);
  await snapshot.close();
});

t.test('proofs are checked where there is nothing of Node', async (t) => {
  const { drive, volume } = await opened(t, { passphrase: 'secret' });
  await volume.writeFile('f', bytesFrom('f', 300_000));
  await t.rejects(openVolume(drive.store, { readOnly: true }), /needs its passphrase/);
  const entryPoints = [join(PROJECT, 'dist/library/verifier.js')];
  const [{ text }] = buildSync({
    entryPoints,
    bundle: true,
    write: false,
    platform: 'browser',
    globalName: 'pure',
  }).outputFiles;
  const pure = runInContext(`${text}; pure`, createContext({ crypto, TextEncoder, TextDecoder }));
  const challenge = pure.createChallenge({ root: volume.root });
  const proof = await volume.prove(challenge);
  t.match(pure.verifyProof(challenge, new Uint8Array(proof)), { ok: true });
  t.match(verifyProof(createChallenge({ root: volume.root }), proof), {
    ok: false,
    failures: [{ reason: /another challenge/ }],
  });
  drive.sh('sqlite3 $STORE "UPDATE blocks SET data = randomblob(length(data))"');
  t.match(verifyProof(challenge, await volume.prove(challenge)), { ok: false, failures: [{ version: 1 }] });
  t.throws(() => createChallenge({ root: volume.root, samples: 1e6 }), { exitCode: 2 });
});

t.test('opening a store again under another name keeps the locks of its writer', async (t) => {
  const { drive, volume } = await opened(t);
  await volume.writeFile('f', 'one');
  drive.sh('ln -s . link');
  await (await openVolume(`${drive.home}/link/store.db`, { readOnly: true })).close();
  t.equal(drive.sh("sqlite3 $STORE 'SELECT count(*) FROM head'; ls $STORE-wal"), `1\n${drive.store}-wal\n`);
});

t.test('a reader in another thread leaves the locks of the writer alone', async (t) => {
  const { drive, volume } = await opened(t);
  await volume.writeFile('f', 'one');
  const program = `import(${JSON.stringify(join(PROJECT, 'dist/library/index.js'))})
    .then(({ openVolume }) => openVolume(${JSON.stringify(drive.store)}, { readOnly: true }))
    .then((reader) => reader.close())`;
  await once(new Worker(program, { eval: true, execArgv: [] }), 'exit');
  // The last connection to close removes the WAL, and without the writer's locks this one would seem the last.
  drive.sh('sqlite3 store.db "SELECT count(*) FROM head"; test -s store.db-wal');
  t.equal(await volume.writeFile('f', 'two'), 2);
});

t.test('a name that SQLite would trim does not open the store beside it', async (t) => {
  const { drive } = await opened(t);
  await t.rejects(openVolume(`${drive.store} `, { create: true }), /must not end with a space/);
});

const textOf = async (stream) => {
  const parts = [];
  for await (const part of stream) parts.push(part);
  return Buffer.concat(parts).toString();
};

t.test('a store is an undo layer: diff, restore, undo and streams', async (t) => {
  const drive = Drive.for(t);
  process.env.XDG_STATE_HOME = drive.state;
  const volume = await openVolume(drive.store, { create: true });
  const long = 'line of text\n'.repeat(400_000);
  await volume.writeFile('long', long);
  const from = await volume.writeFile('d/f', 'one');
  await volume.remove('long');
  const to = await volume.writeFile('d/f', 'two');
  await volume.writeFile('later', 'kept');
  t.same(await volume.diff({ from, to }), [
    { change: 'modified', path: 'd/f', type: 'file' },
    { change: 'deleted', path: 'long', type: 'file' },
  ]);
  t.equal(await textOf(volume.readStream('long', { at: from })), long);
  t.equal(
    await textOf(volume.readStream('long', { at: from, offset: 2e6, length: 2e6 })),
    long.slice(2e6, 4e6),
  );
  t.equal(await textOf(volume.readStream('d/f', { offset: 9 })), '');
  await t.rejects(textOf(volume.readStream('d/f', { offset: -1 })), { exitCode: 2 });

  const newest = await volume.writeFile('d/f', 'three');
  await t.rejects(volume.undo({ from, to }), { exitCode: 3, conflicts: [{ path: 'd/f' }] });
  await t.rejects(volume.undo({ from: to, to: from }), /do not follow/);
  await t.rejects(volume.undo({}), { exitCode: 2 });
  t.equal(await volume.undo({ from: 'latest' }), newest);
  t.equal(await volume.undo({ from, to, force: true }), newest + 1);
  t.same(
    (await volume.diff({ from })).filter(({ change }) => change !== 'attributes'),
    [{ change: 'added', path: 'later', type: 'file' }],
  );
  await volume.restore('d/f');
  t.equal(await textOf(volume.readStream('d/f')), 'three');
  await volume.restore('d', { at: to });
  await t.rejects(volume.restore('later', { at: to }), /has no later/);
  await volume.close();
  t.equal(drive.mount().sh('flexfs verify >&2; cat d/f later'), 'twokept');
});

t.test('so is a mount, which needs no passphrase', async (t) => {
  const drive = Drive.for(t);
  process.env.XDG_STATE_HOME = drive.state;
  drive.sh(
    'export FLEXFS_PASSPHRASE=secret; flexfs init $STORE --encrypt; flexfs mount $STORE mount; cd mount; mkdir d; echo one >d/f; seq 900000 >long',
  );
  const [volume, reader] = [await openVolume(drive.dir), await openVolume(drive.dir, { readOnly: true })];
  const [{ version: from }] = await volume.versions({ limit: 1 });
  const stream = volume.readStream('long')[Symbol.asyncIterator]();
  const first = await stream.next();
  drive.sh('mv d e; echo two >e/f; rm long');
  t.match(await volume.diff({ from }), [
    { change: 'renamed', path: 'e', from: 'd', type: 'directory' },
    { path: 'e/f' },
    { change: 'deleted' },
  ]);
  await t.rejects(reader.undo({ from }), /read-only/);
  await volume.undo({ from });
  t.equal(drive.sh('echo *; cat d/f'), 'd long\none\n');
  t.equal(volume.root, drive.json('status', drive.dir).root);
  t.equal(Buffer.from(first.value) + (await textOf(stream)), drive.sh('seq 900000'));
  const challenge = createChallenge({ root: volume.root });
  t.equal(verifyProof(challenge, await volume.prove(challenge)).ok, true);
  await t.rejects(volume.writeFile('f', ''), /through the mount/);
  await t.rejects(openVolume(`${drive.dir}/d`), /name its mount point/);
  const unfinished = volume.readStream('long')[Symbol.asyncIterator]();
  await unfinished.next();
  await Promise.all([volume.close(), reader.close()]);
  await t.rejects(unfinished.next(), /closed/);
  t.equal(drive.must('unmount', drive.dir).stderr, '', 'no snapshot holds the WAL');
});
