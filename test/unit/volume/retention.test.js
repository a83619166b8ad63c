import t from 'tap';
import { periodKeeperFor } from '../../../dist/upkeep/retention/rules.js';

process.env.TZ = 'Asia/Kolkata';
const HOUR = 3_600_000;

/** A version every 20 minutes for 100 days, newest first. The newest is on a Monday. */
const NEWEST = new Date('2026-12-21T12:10').getTime();
const TIMES = Array.from({ length: 7200 }, (_, i) => NEWEST - (i * HOUR) / 3);

function kept(rules) {
  const local = (time) => new Date(time + 5.5 * HOUR).toISOString().slice(5, 16);
  return TIMES.filter(periodKeeperFor(rules, NEWEST)).map(local).join(' ');
}

t.test('each rule keeps the last version of its periods, in the local zone', async (t) => {
  t.equal(kept({ hourly: 3 }), '12-21T12:10 12-21T11:50 12-21T10:50');
  t.equal(kept({ daily: 3 }), '12-21T12:10 12-20T23:50 12-19T23:50');
  t.equal(kept({ weekly: 3 }), '12-21T12:10 12-20T23:50 12-13T23:50');
  t.equal(kept({ monthly: 9 }), '12-21T12:10 11-30T23:50 10-31T23:50 09-30T23:50');
  t.equal(kept({ yearly: 2 }), '12-21T12:10');
  t.equal(kept({ hourly: 2, daily: 2, monthly: 2 }), '12-21T12:10 12-21T11:50 12-20T23:50 11-30T23:50');
});

t.test('a time from a wrong clock does not use up the count of a rule', async (t) => {
  const plain = TIMES.filter(periodKeeperFor({ daily: 5, monthly: 3 }, NEWEST));
  for (const wrong of [0, NEWEST + 1000 * 24 * HOUR]) {
    const times = TIMES.toSpliced(100, 0, wrong);
    t.same(
      times.filter(periodKeeperFor({ daily: 5, monthly: 3 }, NEWEST)).filter((time) => time !== wrong),
      plain,
    );
  }
});
