import t from 'tap';
import { DRIVERS, Drive } from '../../helpers/drive.js';
import { KillHarness } from '../../helpers/kill-harness.js';

// For a long run: FLEXFS_KILLS=1000 node test/mount/daemon/kill.test.js
const KILLS = Number(process.env.FLEXFS_KILLS ?? 20);
t.setTimeout(KILLS * 30_000);

const CASES = [
  ...DRIVERS.map((driver) => ({
    driver,
    name: driver,
    kills: driver === 'native' ? KILLS : Math.ceil(KILLS / 10),
  })),
  { driver: 'native', name: 'encrypted', kills: Math.ceil(KILLS / 10), passphrase: 'passphrase' },
  { driver: 'native', name: 'forks', kills: Math.ceil(KILLS / 4), forks: ['one', 'two'] },
];

for (const { driver, name, kills, ...options } of CASES) {
  t.test(`${kills} kills lose nothing [${name}]`, { timeout: KILLS * 30_000 }, async (t) => {
    const drive = Drive.for(t, driver);
    const harness = new KillHarness(drive, process.env.FLEXFS_SEED ?? 'kill', options);
    const done = () => Object.entries(harness.upkeep?.done ?? {});
    const isTelling = () =>
      harness.acknowledged > 0 &&
      done().every(([, count]) => count > 0) &&
      (options.forks || harness.backlogs > 0) &&
      (name !== 'native' || harness.killedReplays > 0);
    for (let i = 0; i < kills || (!isTelling() && i < 100); i++) await harness.round();
    await harness.finish();
    const { acknowledged, trees, backlogs, killedReplays } = harness;
    t.ok(
      isTelling(),
      `${acknowledged} acknowledged saves, ${trees.length} versions, ${backlogs} backlogs, ${killedReplays} replays killed`,
    );
    for (const [operation, count] of done()) t.comment(`${operation}: ${count}`);
    t.equal(drive.json('audit', drive.store).ok, true);
  });
}
