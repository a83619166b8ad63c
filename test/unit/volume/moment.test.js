import t from 'tap';
import { parseMoment } from '../../../dist/history/moment.js';

process.env.TZ = 'Europe/Berlin';
const NOW = new Date('2026-12-21T12:30:15+01:00');
const read = (text) => Object.values(parseMoment(text, NOW)).map((time) => new Date(time).toISOString());

t.test('times are read as people type them, in the local zone', async (t) => {
  for (const [text, start, end = start] of [
    ['@2026-12-21T10:00', '2026-12-21T09:00:00.000Z'],
    ['2026-07-01 10:00:05', '2026-07-01T08:00:05.000Z', '2026-07-01T08:00:05.999Z'],
    ['2026-12-21T10:00:05.123Z', '2026-12-21T10:00:05.123Z'],
    ['2026-10-25T02:30+01:00', '2026-10-25T01:30:00.000Z'],
    ['2026-03-04', '2026-03-03T23:00:00.000Z', '2026-03-04T22:59:59.999Z'],
    ['@10 minutes ago', '2026-12-21T11:20:15.000Z'],
    ['1.5 hours ago', '2026-12-21T10:00:15.000Z'],
    ['2 days ago', '2026-12-19T11:30:15.000Z'],
    ['yesterday', '2026-12-19T23:00:00.000Z', '2026-12-20T22:59:59.999Z'],
    ['Yesterday  5pm', '2026-12-20T16:00:00.000Z'],
    ['9:05', '2026-12-21T08:05:00.000Z'],
    ['18:00', '2026-12-20T17:00:00.000Z'],
    ['tuesday', '2026-12-14T23:00:00.000Z', '2026-12-15T22:59:59.999Z'],
    ['Dec 25', '2025-12-24T23:00:00.000Z', '2025-12-25T22:59:59.999Z'],
    ['25/03/2026 14:00', '2026-03-25T13:00:00.000Z'],
    ['1797852600', '2026-12-21T11:30:00.000Z', '2026-12-21T11:30:00.999Z'],
  ]) {
    t.same(read(text), [start, end], text);
  }
});

t.test('an ambiguous or impossible time says why', async (t) => {
  for (const [text, message] of [
    ['03/04/2026', /the day or the month could come first/],
    ['3.4.26 10:00', /the day or the month could come first/],
    ['yesterday at 5', /morning or evening/],
    ['2026-10-25T02:30', /happened twice; add \+02:00 or \+01:00/],
    ['2026-03-29T02:30', /clocks went forward/],
    ['2026-02-30', /is not a time/],
    ['yesterday or so', /is not a time/],
    ['', /is not a time/],
    ['1 '.repeat(50_000), /is not a time/],
  ]) {
    t.throws(() => read(text), message, text.slice(0, 30));
  }
});
