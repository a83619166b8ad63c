// What the page of flexfs web shows of other machines, in Chromium.
import t from 'tap';
import { launchChromium, openPage, serveWeb } from '../../helpers/browser.js';
import { Served } from '../../helpers/server.js';
import { Pair } from '../../helpers/sync-suite.js';

const browser = await launchChromium();
t.teardown(() => browser.close());

t.test('the page lists a side line and its conflict, and says when sync is stuck', async (t) => {
  const served = await Served.start(t);
  const pair = new Pair(t, (env) => served.admit(env)).join();
  pair.b.remount();
  pair.sh(
    `echo A >"$A/<b>.txt"; a push; echo B >"$B/<b>.txt"; echo brief >$B/gone; rm $B/gone; b pull --merge; b push; a pull`,
  );
  served.host.env.FLEXFS_TOKEN = 'another';
  await served.restart();
  pair.sh(`soon '! a status --check'`);
  const { show, sees } = await openPage(t, browser, await serveWeb(pair.a));
  await sees('gone');
  await show('#/safety');
  await sees('Sync is stuck');
  await sees('Both changed <b>.txt. The other side is <b>.conflict-');
  t.pass();
});
