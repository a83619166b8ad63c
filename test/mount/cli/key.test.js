// One disk, carried between two machines.
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { Drive } from '../../helpers/drive.js';
import { Served } from '../../helpers/server.js';

/** An unmounted store that machine `a` has made. `on(NAME)` carries the disk to that machine. */
function twoMachines(t) {
  const drive = Drive.for(t);
  const on = (name) => ((drive.env.XDG_STATE_HOME = `${drive.home}/${name}`), drive);
  const save = (name, text) => {
    const { status, stderr } = on(name).run('mount', drive.store, drive.dir);
    if (status !== 0) throw new Error(stderr);
    drive.sh(`echo ${text} >>f; flexfs audit`);
    drive.unmount();
    return stderr;
  };
  save('a', 'first');
  return { drive, on, save };
}

function isSettled(t, { on, save }) {
  for (const name of 'abab') t.equal(save(name, name), '', `no alarm on ${name}`);
  t.match(on('a').sh('flexfs -C store.db cat f'), /a\nb\na\nb\n$/);
}

t.test('looking at a store on another machine leaves it as it is', async (t) => {
  const { drive, on, save } = twoMachines(t);
  save('a', 'second');
  drive.json('policy', drive.store, '--keep-last', 1);
  const head = () => drive.sh('sqlite3 store.db "SELECT hex(body) FROM head"', drive.home);
  const before = head();
  t.match(on('b').run('mount', drive.store, drive.dir), {
    status: 0,
    stderr: /first save here .* key import/,
  });
  t.match(drive.json('status', drive.dir).policyWait, /another machine/);
  // The policy is due two seconds after the mount.
  drive.sh('cat f .versions/1/f; ls -lR; flexfs log; flexfs audit; flexfs verify; sleep 3');
  drive.unmount().sh('flexfs gc store.db; flexfs prepare-audits store.db; flexfs trust store.db');
  on('c').sh('flexfs trust store.db; flexfs audit store.db');
  t.equal(head(), before);
  t.equal(save('a', 'third'), '');
  t.match(on('b').run('audit', drive.store), { status: 0, stderr: /^$/ });
  t.match(drive.run('key', 'export', 'key', '-C', drive.store), { status: 3, stderr: /not on this machine/ });
});

t.test('after writes on both, one trust settles it, and the first machine can still push', async (t) => {
  const machines = twoMachines(t);
  const { drive, on, save } = machines;
  const url = (await Served.start(t)).admit(drive.env);
  drive.json('push', url, '-C', drive.store);
  drive.sh('cp store.db old.db');
  save('b', 'second');
  t.match(on('a').run('mount', drive.store, drive.dir), {
    status: 1,
    stderr: /another key.*flexfs trust accepts that key/,
  });
  t.match(drive.must('trust', drive.store).stdout, /Key .* accepted from now on/);
  isSettled(t, machines);
  t.match(on('a').json('push', '-C', drive.store), { version: 6 });

  drive.sh('cp store.db right.db');
  save('thief', 'forged');
  for (const name of 'ab') t.match(on(name).run('audit', drive.store), { status: 1, stderr: /another key/ });
  drive.sh('cp old.db store.db');
  for (const name of 'ab') t.match(on(name).run('audit', drive.store), { status: 1, stderr: /older copy/ });
});

for (const [from, to, mounted] of [
  ['a', 'b', false],
  ['a', 'b', true],
  ['b', 'a', false],
]) {
  t.test(`or one key import: from ${from} to ${to}${mounted ? ', while mounted' : ''}`, async (t) => {
    const machines = twoMachines(t);
    const { drive, on, save } = machines;
    save('b', 'second');
    on(from).json('key', 'export', 'key', '-C', drive.store);
    t.equal(statSync(`${drive.home}/key`).mode & 0o777, 0o600);
    if (mounted) on(to).mount();
    on(to).json('key', 'import', 'key');
    if (mounted) drive.unmount();
    isSettled(t, machines);
  });
}

t.test('a key is exported and imported while the disk is elsewhere', async (t) => {
  const machines = twoMachines(t);
  const { drive, on, save } = machines;
  save('b', 'second');
  on('a').sh('mv store.db away.db; flexfs key export key -C store.db');
  on('b').sh('flexfs key import key; mv away.db store.db');
  drive.mount().unmount();
  isSettled(t, machines);
});

t.test('with the key from a safe, a new machine audits and writes to a remote that lags', async (t) => {
  const { drive, on, save } = twoMachines(t);
  const url = (await Served.start(t)).admit(drive.env);
  drive.json('push', url, '-C', drive.store);
  save('a', 'unpushed');
  drive.sh('flexfs key export key -C store.db; rm -r a store.db');
  on('b').sh('flexfs key import key; flexfs audit $URL; flexfs clone $URL store.db');
  t.equal(save('b', 'second'), '');
  t.match(drive.json('push', '-C', drive.store), { changed: true });
});

t.test('a key file is taken as editors save it, and a wrong one is refused', async (t) => {
  const { drive, on } = twoMachines(t);
  drive.sh(
    'flexfs key export key -C store.db; flexfs init other.db; cp "$(flexfs status store.db | sed -n "s/^Anchor *//p")" anchor',
  );
  drive.mount().sh(`fails 'inside the volume' flexfs key export key; fails exists flexfs key export ~/key`);
  drive.unmount().sh(`fails 'is the store' flexfs key export store.db -C store.db --force`);
  const text = readFileSync(`${drive.home}/key`, 'utf8');
  const importing = (content, ...words) => {
    writeFileSync(`${drive.home}/given`, content);
    return on('b').run('key', 'import', 'given', ...words);
  };
  const { secretKey } = JSON.parse(text);
  const flipped = secretKey.slice(0, -4) + (secretKey.endsWith('AAAA') ? 'BBBB' : 'AAAA');
  t.match(importing(text.slice(0, 200)), { status: 2, stderr: /not a key/ });
  t.match(importing('null'), { status: 2, stderr: /not a key/ });
  t.match(importing(text.replace(secretKey, flipped)), { status: 2, stderr: /is damaged/ });
  t.match(importing(text, '-C', 'other.db'), { status: 3, stderr: /another volume/ });
  t.equal(drive.run('audit', drive.store).status, 3, 'nothing has been imported');
  t.equal(importing(Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le')).status, 0);
  t.equal(importing(readFileSync(`${drive.home}/anchor`)).status, 0);
  t.match(drive.run('audit', drive.store), { status: 0, stderr: /^$/ });
});

t.test("an exported key is the present store's, and brings along the key that a remote wants", async (t) => {
  const { drive, on, save } = twoMachines(t);
  const url = (await Served.start(t)).admit(drive.env);
  drive.json('push', url, '-C', drive.store);
  save('b', 'second');
  drive.sh('flexfs key export b.key -C store.db');
  on('a').sh(
    'flexfs key import b.key; mv store.db away.db; flexfs init store.db; mv away.db store.db; flexfs key export safe.key -C store.db',
  );
  on('c').sh('flexfs key import safe.key');
  t.equal(save('c', 'third'), '');
  t.match(drive.json('push', url, '-C', drive.store), { version: 3 });
});
