import { EventEmitter } from 'node:events';
import { mock } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import t from 'tap';
import { Replicator } from '../../../dist/daemon/replicator.js';
import { connect } from '../../../dist/remote/connect.js';

t.test(
  'an idle mount of a bucket backs off to under $0.50 a month, and is quick again after a change',
  async (t) => {
    const access = {
      url: 's3://bucket/idle',
      timeoutMs: 1000,
      variables: { AWS_CONFIG_FILE: '/dev/null', AWS_SHARED_CREDENTIALS_FILE: '/dev/null' },
    };
    const { idlePollMs } = await connect(access);
    let [clock, looks, theirs] = [0, 0, Buffer.from('first')];
    const volume = {
      signedHead: { body: theirs },
      head: { settings: '{}' },
      store: { counters: { get: () => 0 } },
    };
    const remote = { idlePollMs, state: async () => (looks++, { signed: { body: theirs } }) };
    const queue = { run: async () => ((volume.signedHead.body = theirs), { changed: true }) };
    t.capture(performance, 'now', () => clock);
    mock.timers.enable({ apis: ['setTimeout'] });
    t.teardown(() => mock.timers.reset());
    const looksIn = async (seconds) => {
      for (looks = 0; seconds > 0; seconds--) {
        clock += 1000;
        mock.timers.tick(1000);
        await nextTurn();
      }
      return looks;
    };
    const assembly = { volume, fs: {}, drives: {}, events: new EventEmitter() };
    await new Replicator(assembly, { access, remote, cache: {} }, queue, {
      isReadOnly: true,
      log: t.fail,
    }).start();
    await looksIn(600);
    const dollars = (await looksIn(3600)) * 24 * 30 * 5e-6;
    t.ok(dollars > 0 && dollars < 0.5, `${dollars} dollars`);
    theirs = Buffer.from('second');
    await looksIn(40);
    t.equal(volume.signedHead.body, theirs);
    t.ok((await looksIn(10)) >= 2);
  },
);
