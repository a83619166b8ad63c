import t from 'tap';
import { DRIVERS, Drive } from '../../helpers/drive.js';
import { KillHarness } from '../../helpers/kill-harness.js';

// For a long run: FLEXFS_KILLS=1000 node test/mount/daemon/kill.test.js
const KILLS = Number(process.env.FLEXFS_KILLS ?? 20);
t.setTimeout(KILLS * 30_000);

for (const driver of DRIVERS) {
  const kills = driver === 'native' ? KILLS : Math.ceil(KILLS / 10);
  t.test(`${kills} kills lose nothing [${driver}]`, { timeout: KILLS * 30_000 }, async (t) => {
    const drive = Drive.for(t, driver);
    const harness = new KillHarness(drive, process.env.FLEXFS_SEED ?? 'kill');
    for (let i = 0; i < kills || (harness.acknowledged === 0 && i < 50); i++) await harness.round();
    await harness.finish();
    t.ok(
      harness.acknowledged > 0,
      `${harness.acknowledged} acknowledged saves, ${harness.trees.length} versions`,
    );
    t.equal(drive.json('audit', drive.store).ok, true);
  });
}
