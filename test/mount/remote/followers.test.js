// A mount of a URL while its writer removes data, while its server is stopped, and with its credentials on the drive.
import { once } from 'node:events';
import { createServer } from 'node:http';
import t from 'tap';
import { DRIVERS, Drive, isRunning, until } from '../../helpers/drive.js';
import { Proxy } from '../../helpers/proxy.js';
import { Served } from '../../helpers/server.js';
import { tracesIn } from '../../helpers/traces.js';

async function writerAndFollower(t, script, driver) {
  const [writer, follower, served] = [Drive.for(t), Drive.for(t, driver), await Served.start(t)];
  served.admit(writer.env);
  writer.mount().sh(`${script}; flexfs push $URL`);
  follower.store = served.admit(follower.env);
  // A stopped server would hold up the unmount.
  t.teardown(() => served.kill());
  return { writer, follower, served };
}

t.test("a purge is erased from a follower's cache, and from a clone that pulls it", async (t) => {
  const { writer, follower } = await writerAndFollower(t, 'echo the-secret >secret-name; echo other >f');
  follower.mount('--read-only').sh('grep -q the-secret secret-name; flexfs clone $URL ~/clone.flexfs');
  const { store: cache } = follower.json('status', follower.dir);
  const traces = (store) => tracesIn(store, 'the-secret', 'secret-name');
  t.notSame(traces(cache), []);
  writer.sh('flexfs purge secret-name --yes; flexfs push');
  await until('the cache is erased', () => follower.sh('ls') === 'f\n' && traces(cache).length === 0);
  follower.sh('is other $(cat f); ls -R .versions/*/; flexfs pull -C ~/clone.flexfs');
  t.same([traces(cache), traces(`${follower.home}/clone.flexfs`)], [[], []]);
});

t.test('gc on a mount of a URL erases a removed ignored file, in the cache and on the server', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  drive.store = served.admit(drive.env);
  drive.mount().sh('echo env >.flexfsignore; echo the-secret >env; flexfs push');
  t.ok(served.holds('the-secret'));
  t.match(JSON.parse(drive.sh('rm env; flexfs gc --json')), { erased: true });
  t.same(
    [served.holds('the-secret'), tracesIn(drive.json('status', drive.dir).store, 'the-secret')],
    [false, []],
  );
});

for (const driver of DRIVERS) {
  t.test(
    `a follower reads an ignored file that the writer has replaced and collected [${driver}]`,
    async (t) => {
      const fill = 'for name in rewritten renamed open; do head -c 3M /dev/urandom >ignored/$name; done';
      const { writer, follower, served } = await writerAndFollower(
        t,
        `echo ignored >.flexfsignore; mkdir ignored; ${fill}`,
        driver,
      );
      const proxy = await Proxy.start(t, served.endpoint);
      follower.store = served.admit(follower.env, 'volume', proxy.url);
      // The follower's own looks get the old head, until it has asked for a row.
      const holdBack = (request, answer, earlier) => {
        globalThis.hasMissed ||= request.url.includes('/read/');
        if (request.url.endsWith('/head') && !globalThis.hasMissed)
          answer.body = earlier.findLast(({ url }) => url === request.url).body;
      };
      const forget = () => void (globalThis.hasMissed = false);
      follower.mount('--read-only', '--on-failure', 'touch ~/alarm');
      for (const replace of [
        'cat ~/new >ignored/rewritten',
        'cp ~/new ignored/new; mv ignored/new ignored/renamed',
      ]) {
        await proxy.set({ remember: true, answer: String(forget) });
        follower.sh('flexfs pull; ls -l ignored');
        await proxy.set({ answer: String(holdBack) });
        writer.sh(`head -c 4M /dev/urandom >~/new; ${replace}; flexfs push; flexfs gc $URL`);
        follower.sh(`cmp ${writer.home}/new ${/ignored\/re\w+/.exec(replace)[0]}`);
      }
      await proxy.set({ remember: true, answer: String(forget) });
      const reader = await follower.background(
        'flexfs pull >&2; exec 3<ignored/open; echo; read; cat <&3 2>&1 >/dev/null || :',
      );
      await proxy.set({ answer: String(holdBack) });
      writer.sh('head -c 3M /dev/urandom >ignored/open; flexfs push; flexfs gc $URL');
      reader.stdin.write('\n');
      t.match((await reader.lines.next()).value, /Stale file handle/, 'a reader gets no mix of two contents');
      follower.sh(`cmp ignored/open ${writer.dir}/ignored/open; flexfs status --check; test ! -e ~/alarm`);
    },
  );
}

t.test(
  'a program that waits for a stopped server can be killed, and a timer does not disturb it',
  async (t) => {
    const { follower, served } = await writerAndFollower(
      t,
      'for d in {1..40}; do mkdir -p $d/deep; touch $d/deep/{1..50}; done',
    );
    follower.mount('--read-only', '--timeout', '1h');
    const waiter = async (folder) => {
      const child = await follower.background(
        `exec python3 -uc '
import ctypes, signal
signal.signal(signal.SIGALRM, lambda *_: 0); signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01); print()
print(ctypes.CDLL(None).access(b"mount/${folder}/deep/25", 0))'`,
        follower.home,
      );
      await until('it waits', () =>
        /request_wait_answer/.test(follower.sh(`cat /proc/${child.pid}/wchan`, follower.home)),
      );
      return child;
    };
    process.kill(served.child.pid, 'SIGSTOP');
    let patient;
    try {
      for (const [folder, signal] of [
        [10, 'SIGKILL'],
        [20, 'SIGTERM'],
      ]) {
        const child = await waiter(folder);
        process.kill(child.pid, signal);
        await until(`${signal} has ended it`, () => !isRunning(child.pid));
      }
      patient = await waiter(30);
    } finally {
      process.kill(served.child.pid, 'SIGCONT');
    }
    t.equal((await patient.lines.next()).value, '0');
  },
);

t.test('a mount of a URL that ends with saves that the server lacks says so in its exit code', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  drive.store = served.admit(drive.env);
  drive.mount('--timeout', '1s');
  await served.kill();
  drive.sh('echo unpushed >f');
  t.match(drive.run('unmount', drive.dir), { status: 3, stderr: /kept here but not pushed/ });
  t.notOk(drive.isMounted);
});

// Keys in the config file are resolved by the AWS SDK, in a child process.
for (const file of ['credentials', 'config'])
  t.test(`an AWS ${file} file in the drive is read without a deadlock, also for the last push`, async (t) => {
    const keys = [];
    const bucket = createServer((request, response) => {
      keys.push(/Credential=(\w+)/.exec(request.headers.authorization)[1]);
      response.writeHead(404).end('<Error><Code>NoSuchBucket</Code></Error>');
    }).listen(0, '127.0.0.1');
    await once(bucket, 'listening');
    t.teardown(() => bucket.close().closeAllConnections());
    const drive = Drive.for(t).mount();
    drive.env.AWS_ENDPOINT_URL = `http://127.0.0.1:${bucket.address().port}`;
    drive.sh(
      `mkdir aws; printf '[default]\\naws_access_key_id=inside\\naws_secret_access_key=s\\n' >aws/${file}; ln -s $MOUNT/aws ~/.aws`,
    );
    t.equal(await drive.unmount().start('mount', drive.store, drive.dir, '--push', 's3://bucket/v').ended, 0);
    await until('the bucket is asked', () => keys.length > 0);
    const unmount = drive.start('unmount', drive.dir);
    await unmount.ended;
    t.match(unmount.said, /not pushed \(there is no bucket/);
    t.same([...new Set(keys)], ['inside']);
  });
