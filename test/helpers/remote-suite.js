// What every kind of remote must do. `start` gives a host with `admit`, `damage`, `holds`, `storedBytes` and an `endpoint`
// for a proxy, or else a `set` of its own.
import assert from 'node:assert/strict';
import { copyFileSync, readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Drive, holding, until } from './drive.js';
import { Proxy } from './proxy.js';

export const FILL = `
  head -c 3M /dev/urandom >~/data; cp ~/data big; mkdir d; echo one >d/f; ln d/f hard; ln -s d/f soft; echo two >d/f`;

/** Another machine. With `owner`, it has a copy of that one's anchor. */
export function machine(t, from, owner = false) {
  const drive = Drive.for(t);
  for (const [name, value] of Object.entries(from.env))
    if (/^(URL|FLEXFS_TOKEN|AWS_)/.test(name)) drive.env[name] = value;
  drive.sh(`mkdir -p state/flexfs; ln -s '${from.home}/data' data`);
  if (owner) copyFileSync(from.json('status', from.store).anchor, join(drive.state, 'flexfs/owner.anchor'));
  return drive;
}

export function remoteSuite(t, start) {
  const test = (name, body, { proxied = false } = {}) =>
    t.test(name, async (t) => {
      const drive = Drive.for(t);
      const host = await start(t);
      const proxy = proxied ? (host.endpoint ? await Proxy.start(t, host.endpoint) : host) : undefined;
      await body({ drive, host, proxy, url: host.admit(drive.env, undefined, proxy?.url) }, t);
    });

  test('push, clone and pull carry every version, branch and tag, and only what is new', async ({
    drive,
    url,
  }, t) => {
    drive.mount().sh(`${FILL}; flexfs tag first 1; flexfs branch side 2; flexfs push $URL`);
    const other = machine(t, drive);
    t.match(other.run('audit', url), { status: 3, stderr: /nothing to trust/ });
    t.match(other.json('clone', url, other.store), { root: drive.json('status', drive.dir).root });
    const reports = (one) => ['log', 'tag', 'branch'].map((command) => one.json(command, '-C', one.store));
    t.same(reports(other), reports(drive));
    t.match(drive.json('push', '-C', drive.dir), { changed: false, rows: 0 });

    drive.sh('head -c 15000 /dev/urandom | dd of=big bs=15000 seek=100 conv=notrunc; cp big ~/edited');
    t.match(drive.json('status', drive.dir).remote, { url, lag: 1, upToDate: false });
    const pushed = drive.json('push', '-C', drive.dir);
    t.ok(pushed.sentBytes < 30_000 && pushed.requests <= 5, JSON.stringify(pushed));
    const pulled = other.json('pull', '-C', other.store);
    t.ok(pulled.versions === 1 && pulled.receivedBytes < 60_000, JSON.stringify(pulled));
    other.sh(
      `flexfs verify $STORE; flexfs cat big -C $STORE | cmp - '${drive.home}/edited'; flexfs cat big --at first -C $URL | cmp - data`,
    );
    t.match(other.mount('--read-only').sh('cat hard soft; stat -c %h hard'), 'two\ntwo\n2\n');
  });

  test('ignored files travel with the volume, and their old content is collected', async ({
    drive,
    host,
  }, t) => {
    drive.mount().sh(`echo x >.flexfsignore; mkdir x; echo small >x/small
      for i in $(seq 8); do head -c 5M /dev/urandom >~/data; cp ~/data x/big; flexfs push $URL; done; flexfs audit $URL | grep ignored`);
    t.ok((await host.storedBytes()) < 25 * 2 ** 20);
    const other = machine(t, drive, true);
    other.sh(`flexfs clone $URL $STORE; flexfs export x out -C $STORE; cmp out/big data
      flexfs mount $URL cached; cmp cached/x/big data; echo remote >cached/x/small; flexfs unmount cached`);
    drive.sh('is small $(cat x/small); flexfs pull; is remote $(cat x/small); is 1 $(latest)');

    other.sh('flexfs mount $URL cached; echo theirs >cached/x/theirs; flexfs unmount cached');
    drive.sh('echo ours >x/ours; cd; flexfs unmount mount; flexfs pull --merge -C $STORE');
    drive
      .mount()
      .sh(
        `is 'ours theirs' "$(cat x.conflict-*/ours x/theirs | xargs)"; is '' "$(ls .versions/latest/)"; flexfs verify`,
      );
  });

  test('a purge reaches the remote and a cache, and leaves no trace in either', async ({
    drive,
    host,
  }, t) => {
    const secrets = ['first-secret', 'second-secret'];
    drive
      .mount()
      .sh(
        `${FILL}; for name in ${secrets.join(' ')}; do echo $name-text >d/$name; done; echo three >d/f; flexfs push $URL`,
      );
    t.ok(await host.holds(secrets[0]));
    drive.sh(`flexfs purge d/${secrets[0]} --yes; flexfs push; flexfs audit $URL; flexfs verify $URL`);
    t.same([await host.holds(secrets[0]), await host.holds(secrets[1])], [false, true]);
    const other = machine(t, drive, true);
    other.sh(`flexfs mount $URL cached; cat cached/d/*; flexfs purge cached/d/${secrets[1]} --yes; cmp cached/big data; flexfs unmount cached
      exits 1 grep -rl secret state --exclude '*.anchor' --exclude '*.key'`);
    t.notOk(await host.holds(secrets[1]));
    drive.sh(`flexfs pull; is f "$(ls d)"; flexfs verify; flexfs verify $URL`);
  });

  test('an audit needs the anchor alone, and finds damage that a push can mend', async ({
    drive,
    host,
    url,
  }, t) => {
    const { root } = JSON.parse(drive.mount().sh(`${FILL}; flexfs push $URL --json`));
    drive.unmount().sh('mv store.db hidden');
    t.match(drive.json('audit', url), { ok: true, root, samples: 918 });
    t.match(machine(t, drive).json('audit', url, '--root', root, '--path', 'd'), { ok: true });
    await host.damage();
    t.match(drive.run('audit', url), { status: 1, stdout: /Audit FAILED/ });
    t.match(drive.run('verify', url), { status: 1 });
    t.match(drive.run('clone', url, 'copy.db'), { status: 1 });
    drive.sh('test ! -e copy.db; mv hidden store.db');
    t.ok(drive.json('push', '--repair', '-C', drive.store).healed > 0);
    drive.sh('flexfs audit $URL; flexfs verify $URL; flexfs clone $URL copy.db; flexfs verify copy.db');
  });

  test('repair heals a store from a replica, and says what that lacks', async ({ drive, url }, t) => {
    drive.mount().sh(`${FILL}; flexfs push $URL`);
    drive.unmount().sh(`
      sqlite3 $STORE "DELETE FROM blocks WHERE id % 9 = 0; UPDATE blocks SET data = randomblob(length(data)) WHERE id % 9 = 4;
        DELETE FROM records WHERE id % 3 = 0; UPDATE records SET data = randomblob(length(data)) WHERE id % 3 = 1; UPDATE head SET signature = x'00'"
      fails 'bad signature' flexfs verify $STORE`);
    t.match(drive.json('repair', drive.store, '--from', url), { ok: true, lost: 0 });
    drive.mount().sh('flexfs verify; cmp big ~/data; head -c 9000 /dev/urandom >unpushed; latest');
    drive.sh('sqlite3 $STORE "DELETE FROM blocks WHERE id = 5 OR id = (SELECT max(id) FROM blocks)"');
    t.match(drive.run('push', '-C', drive.dir), {
      status: 1,
      stderr: /cannot push, because block \d+ .* is missing or damaged; run flexfs repair/,
    });
    t.match(JSON.parse(drive.run('repair', drive.dir, '--json').stdout), { ok: false, healed: 1, lost: 1 });
    drive.sh(`
      flexfs push; echo more >>d/f; flexfs prune --keep-last 1; flexfs push; flexfs gc -C $URL; flexfs push --repair
      flexfs clone $URL ~/copy.db; flexfs cat big -C ~/copy.db | cmp - ~/data; fails unpushed flexfs verify ~/copy.db`);
  });

  test(
    'a mount of a URL edits with little traffic, and keeps its cache bounded',
    async ({ drive, proxy, url }, t) => {
      drive.mount().sh('head -c 48M /dev/urandom >~/data; cp ~/data big; flexfs push $URL');
      drive.unmount().sh('rm store.db*');
      await proxy.set();
      drive.store = url;
      drive.mount('--cache-size', '8M').sh(`
      cp ~/data ~/edited; head -c 15000 /dev/urandom >~/edit
      for file in big ~/edited; do dd if=~/edit of=$file bs=15000 seek=2000 conv=notrunc; done`);
      const { root, store } = drive.json('status', drive.dir);
      drive.unmount();
      const { wireBytes } = await proxy.set();
      if (proxy.url) t.ok(wireBytes < 300_000, `${wireBytes} bytes`);
      t.match(drive.json('audit', url), { ok: true, root });

      drive.mount('--cache-size', '8M').sh(`
      cmp big ~/edited; cmp .versions/1/big ~/data; head -c 20M /dev/urandom | tee ~/more >more; flexfs push; flexfs log big; flexfs audit`);
      drive.unmount().sh(`(($(du -cb '${store}'* | tail -1 | cut -f1) < 11000000))`);
      drive.mount('--cache-size', '8M').sh('cmp more ~/more');
    },
    { proxied: true },
  );

  test(
    'while the remote is away, saves queue, cached files read, and others fail',
    async ({ drive, proxy, url }, t) => {
      drive.mount().sh(`${FILL}; flexfs push $URL`);
      drive.unmount().store = url;
      drive.mount('--timeout', '1s', '--cache-size', '4M').sh('cat d/f; ls -l . d');
      await proxy.set({ stall: true });
      drive.sh(`
      fails 'Input/output error' cat big
      head -c 9M /dev/urandom | tee ~/queued >queued; echo three >>d/f; mv soft d; rm hard; cmp queued ~/queued`);
      await until('the push has failed', () => drive.json('status', drive.dir).remote.error);
      await proxy.set({ cutAfter: 0 });
      t.match(drive.run('unmount', drive.dir), { status: 3, stderr: /kept here but not pushed/ });
      t.equal(drive.mount('--cache-size', '4M').sh('cmp queued ~/queued; cat d/f'), 'two\nthree\n');
      await proxy.set();
      await until('all is pushed', () => drive.json('status', drive.dir).remote.upToDate);
      drive.sh('cmp big ~/data; flexfs cat queued -C $URL | cmp - ~/queued; flexfs verify $URL');
    },
    { proxied: true },
  );

  test('a mount pushes by itself, and a read-only mount follows', async ({ drive, url }, t) => {
    drive.mount('--push', url).sh('echo one >f; echo old >gone; flexfs push');
    const reader = machine(t, drive);
    t.match(reader.run('mount', url, reader.dir), { status: 0, stderr: /read-only/ });
    reader.sh("is one $(cat f); test ! -e new; fails 'Read-only' touch f");
    drive.sh('echo second >f; rm gone; echo new >new');
    await until('the reader has followed', () => reader.sh('echo *') === 'f new\n');
    t.equal(reader.sh('cat f new .versions/1/f'), 'second\nnew\none\n');
    t.match(drive.json('status', drive.dir).remote, { lag: 0, upToDate: true, continuous: true });
  });

  test('a mount with nothing to push first pulls, so that its next save follows the remote', async ({
    drive,
    url,
  }, t) => {
    drive.mount().sh('echo one >f; flexfs push $URL');
    const other = machine(t, drive.unmount(), true);
    other.sh('flexfs mount $URL cached; echo two >cached/f; flexfs unmount cached');
    t.equal(drive.mount('--push', url).sh('cat f; echo three >f'), 'two\n');
    t.equal(drive.unmount().sh('flexfs cat f -C $URL'), 'three\n');
  });

  test(
    'a scan of a cold mount fetches by locality, and one read fetches little',
    async ({ drive, proxy, url }, t) => {
      drive.mount()
        .sh(`for d in {1..12}/{1..12}; do mkdir -p $d; for f in a b c; do head -c 4K /dev/urandom | base64 >$d/$f; done; done
        grep -r . . | sort >~/all; echo newer >1/1/a; flexfs push $URL`);
      const old = `.versions/${drive.json('status', drive.dir).version - 1}`;
      drive.unmount().store = url;
      const cold = async (script) => {
        drive.sh('rm -f state/flexfs/*.cache*');
        drive.mount('--read-only');
        await proxy.set();
        drive.sh(script);
        const { requests, wireBytes } = await proxy.set();
        drive.unmount();
        return { requests: requests?.filter((each) => !/head/.test(each)).length, wireBytes };
      };
      const scans = [
        await cold(`cd ${old}; grep -r . . | sort | cmp - ~/all`),
        await cold('is 432 $(ls -lR | grep -c ^-)'),
      ];
      const one = await cold('is newer $(cat 1/1/a)');
      if (!proxy.url) return;
      t.ok(
        scans.every(({ requests }) => requests < 120),
        JSON.stringify(scans),
      );
      t.ok(one.wireBytes < scans[0].wireBytes / 3, JSON.stringify(one));
    },
    { proxied: true },
  );

  test('a second writer is refused, and brings its changes across', async ({ drive, url }, t) => {
    drive.mount().sh(`${FILL}; echo 0 | tee both mine theirs doomed; flexfs push $URL`);
    const [second, third] = [machine(t, drive, true), machine(t, drive, true)];
    second.json('clone', url, second.store);
    second
      .mount()
      .sh(
        'echo second | tee both mine; mv d e; rm doomed; echo x | dd of=big seek=900 conv=notrunc; cp big ~/edited',
      );
    third.store = url;
    const writer = await third.mount().background(holding('third'));
    drive.sh('echo first | tee both theirs; flexfs push');
    writer.stdin.end();
    await writer.ended;
    third.sh('flexfs push');

    t.match(second.run('push', '-C', second.dir), {
      status: 3,
      stderr: /another writer .* Nothing is lost: flexfs pull .* --merge/,
    });
    t.match(second.unmount().run('pull', '-C', second.store), { status: 3 });
    const merged = second.json('pull', '--merge', '-C', second.store);
    t.match(merged.conflicts, [{ path: 'both', keptAs: /^both\.conflict-/ }]);
    second.sh('flexfs push -C $STORE');
    third.unmount();

    t.match(drive.run('push', '-C', drive.dir), { status: 3, stderr: /nothing new; flexfs pull/ });
    const seen = drive.sh(
      `flexfs pull >&2; cmp big '${second.home}/edited'; flexfs verify >&2; echo * | sed 's/conflict-\\S*/conflict/'; cat both* mine theirs third e/f; stat -c %h hard`,
    );
    t.equal(
      seen,
      'big both both.conflict e hard mine soft theirs third\nfirst\nsecond\nsecond\nfirst\nunsaved\ntwo\n2\n',
    );
  });

  test('pruning reaches the remote, also when what it dropped is saved again', async ({
    drive,
    host,
    url,
  }, t) => {
    drive.mount().sh(`${FILL}; flexfs push $URL; rm big; flexfs prune --keep-last 1; flexfs push`);
    t.ok((await host.storedBytes()) < 500_000);
    t.equal(drive.json('log', '-C', url).length, 1);
    drive.sh('cp ~/data again; flexfs push; flexfs verify $URL');
    drive
      .unmount()
      .sh(
        'flexfs tag kept -C $URL; flexfs restore again --from kept --to copy -C $URL; flexfs gc $URL; flexfs pull -C $STORE',
      );
    t.match(drive.mount().sh('cmp copy ~/data; flexfs tag'), /kept/);
  });

  test(
    'an encrypted volume shows no name or content anywhere',
    async ({ drive, proxy, url }, t) => {
      drive.env.FLEXFS_PASSPHRASE = 'pass phrase é';
      drive.json('init', drive.store, '--encrypt');
      await proxy.set({ record: true });
      drive.mount().sh(`
      mkdir SECRET-folder; head -c 100000 <(yes SECRET-content || :) >SECRET-folder/SECRET-name; echo SECRET-tiny >t; ln -s SECRET-target l
      setfattr -n user.SECRET-attribute -v SECRET-value t; cp /bin/dd ~/SECRET-program; echo x | ~/SECRET-program of=p status=none
      flexfs tag SECRET-tag; flexfs branch SECRET-branch; flexfs push $URL; exits 1 grep -rla SECRET $STORE* ~/state/flexfs`);
      const other = machine(t, drive);
      other.store = url;
      other.env.FLEXFS_PASSPHRASE = 'wrong';
      t.match(other.run('mount', url, other.dir), { status: 3, stderr: /^flexfs: the passphrase is wrong/ });
      other.env.FLEXFS_PASSPHRASE = 'pass phrase e\u0301';
      other
        .mount()
        .sh(
          `is SECRET-tiny $(cat t); grep -q SECRET SECRET-folder/*; echo SECRET-more >SECRET-new; flexfs push; flexfs audit t`,
        );
      const files = readdirSync(join(other.state, 'flexfs')).filter((name) => !name.endsWith('.sock'));
      t.ok(files.some((name) => name.endsWith('.cache-wal')));
      for (const name of files)
        assert.ok(!readFileSync(join(other.state, 'flexfs', name)).includes('SECRET'), name);

      delete drive.unmount().env.FLEXFS_PASSPHRASE;
      drive.sh(
        'flexfs audit $URL; flexfs gc $URL; flexfs pull -C $STORE; flexfs gc $STORE; flexfs audit $STORE; flexfs verify $URL',
      );
      const { recorded } = await proxy.set();
      t.ok(recorded.length > 10_000 && !recorded.includes('SECRET'));
    },
    { proxied: true },
  );
}
