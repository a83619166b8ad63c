// Servers that alter, withhold, replay or roll back.
import { hash } from 'node:crypto';
import { copyFileSync, writeFileSync } from 'node:fs';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { bytesFrom } from '../../helpers/data.js';
import { DRIVERS, Drive } from '../../helpers/drive.js';
import { Proxy } from '../../helpers/proxy.js';
import { Served } from '../../helpers/server.js';
import { FILL, machine } from '../../helpers/remote-suite.js';

const fill = (drive) => drive.mount().sh(FILL);

async function setUp(t, driver, fillDrive = fill) {
  const [drive, served] = [Drive.for(t, driver), await Served.start(t)];
  const proxy = await Proxy.start(t, served.endpoint);
  const url = served.admit(drive.env, undefined, proxy.url);
  fillDrive(drive);
  drive.sh('flexfs push $URL');
  return { drive, served, proxy, url };
}

const flip = (route) =>
  `({ url }, { body }) => { if (url.includes('${route}')) for (let i = body.length - 1; i > 20; i -= 97) body[i] ^= 1 }`;
const withhold = (route) =>
  `({ url }, answer) => { if (url.includes('${route}')) answer.body = Buffer.of(1, 0) }`;
const replay = (route) =>
  `({ url }, answer, earlier) => { if (url.includes('${route}')) answer.body = earlier.find((old) => old.url === url).body }`;

/** Each makes `big` with more rows of a table than a mount prefetches, so that reading it must ask the server for some. */
const FILLS = {
  records(drive) {
    drive.json('init', drive.store, '--block-size', '2K');
    drive.mount().sh('head -c 24M /dev/urandom >~/data; cp ~/data big');
  },
  blocks: fill,
};

for (const driver of DRIVERS) {
  for (const table of Object.keys(FILLS)) {
    t.test(`altered or withheld ${table} give EIO, and are not kept [${driver}]`, async (t) => {
      const { drive, proxy, url } = await setUp(t, driver, FILLS[table]);
      drive.unmount().store = url;
      for (const answer of [flip(`read/${table}`), withhold(`read/${table}`)]) {
        drive.mount().sh('stat big');
        await proxy.set({ answer });
        drive.sh("fails 'Input/output error' cmp big ~/data");
        t.equal(drive.run('verify', url).status, 1);
        await proxy.set();
        drive.remount().sh('cmp big ~/data');
        drive.unmount().sh('rm state/flexfs/*.cache*');
      }
    });
  }
}

t.test('an altered or replayed head or proof is caught', async (t) => {
  const { drive, proxy, url } = await setUp(t);
  await proxy.set({ remember: true });
  drive.sh('flexfs audit $URL; echo newer >f; flexfs push');
  const cases = [
    [flip('/head'), /bad signature|damaged|malformed/],
    [flip('/proof'), /Audit FAILED/],
    [replay('/head'), /is an older copy/],
    [replay('/proof'), /answers another challenge/],
  ];
  for (const [answer, said] of cases) {
    await proxy.set({ answer });
    const { status, stdout, stderr } = drive.run('audit', url);
    t.match([status, stdout + stderr], [1, said]);
  }
});

t.test('a server that rolls back, forks or loses the volume is caught', async (t) => {
  const { drive, served, url } = await setUp(t);
  const saved = `${served.host.home}/saved`;
  const other = machine(t, drive, true);
  other.json('clone', url, other.store);
  copyFileSync(served.store(), saved);
  drive.sh('echo newer >f; flexfs push');
  copyFileSync(saved, served.store());
  const commands = [
    ['audit', url],
    ['clone', url, 'copy.db'],
    ['mount', url, 'lazy'],
    ['pull', '-C', drive.dir],
    ['push', '-C', drive.dir],
  ];
  for (const words of commands)
    t.match(drive.run(...words), { status: 1, stderr: /is an older copy/ }, words[0]);

  other.mount().sh('echo a >g; echo b >g; echo c >g; flexfs push');
  for (const words of commands.slice(0, 4))
    t.match(drive.run(...words), { status: 1, stderr: /went another way/ }, words[0]);
  t.match(drive.json('trust', url), { accepted: true });
  t.match(drive.run('pull', '-C', drive.dir), { status: 1, stderr: /went another way/ });
  t.equal(drive.sh('cat f'), 'newer\n');

  served.host.sh('rm volumes/*');
  t.match(drive.run('audit', url), { status: 1, stderr: /has lost the volume/ });
  drive.sh('flexfs push --repair; flexfs verify $URL');
});

t.test('a hash covers no address, and repair mends those too', async (t) => {
  const { drive } = await setUp(t);
  // The last bytes of a record are the address of a child, or the id of a block.
  drive.unmount().sh(`
    sqlite3 $STORE "UPDATE records SET data = CAST(substr(data, 1, length(data) - 1) || x'07' AS BLOB) WHERE id % 2"
    exits 1 flexfs verify $STORE; flexfs repair $STORE; flexfs verify $STORE`);
  t.match(drive.json('repair', drive.store), { healed: 0, lost: 0 });
});

/** Drops a block, and gives its leaf the id of an earlier one whose hash starts with the same byte. */
function passOffOneBlockAsAnother(store) {
  const db = new Sqlite(store);
  const blocks = db
    .prepare('SELECT id, data FROM blocks WHERE id < 128 ORDER BY id')
    .all()
    .map(({ id, data }) => ({ id, hash: hash('sha256', data, 'buffer') }));
  const twinOf = (block) => blocks.find(({ id, hash }) => id < block.id && hash[0] === block.hash[0]);
  const lost = blocks.find(twinOf);
  for (const { id, data } of db.prepare('SELECT * FROM records WHERE instr(data, ?)').all(lost.hash)) {
    // The hash is followed by the size, and that by the id.
    let at = data.indexOf(lost.hash) + lost.hash.length;
    while (data[at++] > 127);
    data[at] = twinOf(lost).id;
    db.prepare('UPDATE records SET data = ? WHERE id = ?').run(data, id);
  }
  db.prepare('DELETE FROM blocks WHERE id = ?').run(lost.id);
  db.exec('DELETE FROM copies');
  db.close();
}

t.test('a sound block does not stand in for a lost one whose hash is like its own', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  const url = served.admit(drive.env);
  writeFileSync(`${drive.home}/data`, bytesFrom('twins', 2 ** 21));
  drive.mount().sh('cat ~/data >f; flexfs push $URL');
  for (const store of [drive.unmount().store, served.store()]) passOffOneBlockAsAnother(store);
  for (const target of [drive.store, url])
    t.match(drive.run('verify', target), { status: 1, stdout: /f, version 1, bytes .*: a block is damaged/ });
  t.match(drive.run('clone', url, 'copy.db'), { status: 1, stderr: /has lost or altered 1 of/ });
  t.match(drive.run('push', `${url}2`, '-C', drive.store), {
    status: 1,
    stderr: /cannot push, because block/,
  });
  t.match(drive.run('repair', drive.store), { status: 1, stdout: /DAMAGE remains/ });
});
