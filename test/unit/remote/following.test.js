import { writeFileSync } from 'node:fs';
import { mock } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import t from 'tap';
import { Replicator } from '../../../dist/daemon/replicator.js';
import { connect } from '../../../dist/remote/connect.js';
import { sharedHead } from '../../../dist/remote/link.js';
import { stateFile } from '../../../dist/util/state-directory.js';
import { Workbench } from '../../helpers/volume.js';

t.test(
  'an idle mount of a bucket backs off to under $0.50 a month, and is quick again after a change',
  async (t) => {
    const access = {
      url: 's3://bucket/idle',
      timeoutMs: 1000,
      variables: { AWS_CONFIG_FILE: '/dev/null', AWS_SHARED_CREDENTIALS_FILE: '/dev/null' },
    };
    const { idlePollMs } = await connect(access);
    const bench = await Workbench.for(t);
    const { volume } = bench;
    let [clock, looks, theirs, pulls] = [0, 0, volume.signedHead, 0];
    const remote = { idlePollMs, state: async () => (looks++, { signed: theirs, collected: 0 }) };
    const note = (head) =>
      writeFileSync(
        stateFile(volume.path, 'remote'),
        JSON.stringify({
          volumeId: volume.summary.volumeId,
          url: access.url,
          shared: { [access.url]: sharedHead(head) },
        }),
      );
    const queue = { run: async () => (pulls++, note(volume.head), { changed: true }) };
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
    await new Replicator(bench.assembly, { access, remote, cache: {} }, queue, {
      isReadOnly: true,
      log: t.fail,
      orders: () => true,
    }).start();
    await looksIn(600);
    const dollars = (await looksIn(3600)) * 24 * 30 * 5e-6;
    t.ok(dollars > 0 && dollars < 0.5, `${dollars} dollars`);
    t.equal(pulls, 1);
    bench.save('f', Buffer.from('second'));
    theirs = volume.signedHead;
    await looksIn(40);
    t.equal(pulls, 2);
    t.ok((await looksIn(10)) >= 2);
  },
);
