// Pushes that are cut short at random, by a kill of the client, a kill of the server or a cut connection.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { Dice } from './data.js';
import { Proxy } from './proxy.js';

export async function interruptPushes(t, drive, host, rounds) {
  const dice = new Dice(process.env.FLEXFS_SEED ?? 'cuts');
  const proxy = await Proxy.start(t, host.endpoint);
  const url = host.admit(drive.env, undefined, proxy.url);
  const timed = (work, start = performance.now()) => (work(), performance.now() - start);
  const change = (round) =>
    drive.sh(
      `head -c ${3 + dice.below(6)}M /dev/urandom >f${round % 3}; ${round % 4 === 3 ? 'flexfs prune --keep-last 2' : ''}`,
    );
  change(0);
  const usual = timed(() => drive.json('push', url, '-C', drive.dir));
  let cutShort = 0;
  for (let round = 1; cutShort < rounds; round++) {
    change(round);
    const how = dice.pick(host.restart ? ['client', 'server', 'wire'] : ['client', 'wire']);
    await proxy.set(how === 'wire' ? { cutAfter: dice.below(3e6 + dice.below(6e6)) } : {});
    const child = drive.start('push', '-C', drive.dir, '--timeout', '1s');
    if (how !== 'wire') await sleep(usual / 4 + dice.below(Math.ceil(usual)));
    if (how === 'client') await drive.stop(child);
    if (how === 'server') await host.restart();
    const status = await child.ended;
    assert.ok([0, 3, null].includes(status), `${how}: ${child.said}`);
    if (status !== 0) cutShort++;
    await proxy.set();
    drive.json('verify', url);
    if (dice.below(2))
      assert.equal(drive.json('push', '-C', drive.dir).root, drive.json('status', drive.dir).root);
  }
  const { root } = drive.json('push', '-C', drive.dir);
  t.match(drive.json('verify', url), { ok: true, root });

  drive.sh('head -c 64M /dev/urandom >large');
  await proxy.set({ cutAfter: 60e6 });
  t.equal(drive.run('push', '-C', drive.dir, '--timeout', '1s').status, 3);
  await proxy.set();
  const { sentBytes } = drive.json('push', '-C', drive.dir);
  t.ok(sentBytes < 45e6, `it resumed, with ${sentBytes} bytes`);
  await proxy.set({ cutAfter: 50e6 });
  t.equal(drive.run('clone', url, 'copy.db', '--timeout', '1s').status, 3);
  await proxy.set();
  const { receivedBytes } = drive.json('clone', url, 'copy.db');
  t.ok(receivedBytes < drive.json('verify', 'copy.db').bytes - 20e6, 'so did a clone');
}
