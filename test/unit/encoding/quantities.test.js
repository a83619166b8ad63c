import t from 'tap';
import { parseDuration, parseSize } from '../../../dist/encoding/quantities.js';

const [MINUTE, HOUR, DAY] = [60e3, 3600e3, 86400e3];

t.test('lengths of time are taken as people type them', async (t) => {
  const lengths = {
    '90s': 90e3,
    '1h30m': 90 * MINUTE,
    '5m30s': 330e3,
    '1y6m': 545 * DAY,
    '7D': 7 * DAY,
    daily: DAY,
    Weekly: 7 * DAY,
    '1,5h': 90 * MINUTE,
    '2 hrs': 2 * HOUR,
    '1 day, 2 hours': 26 * HOUR,
    '6mo': 180 * DAY,
    '10 mins': 10 * MINUTE,
  };
  for (const [text, milliseconds] of Object.entries(lengths))
    t.equal(parseDuration('--x', text), milliseconds, text);
  for (const text of ['30m', '30M', '1d5m'])
    t.throws(() => parseDuration('--x', text), /minutes or months/, text);
  for (const text of ['', '5', '0s', '5ms', '1h30', '-1h', 'constructor', `${'9'.repeat(30)}y`])
    t.throws(() => parseDuration('--x', text), /needs a length of time/, text);
});

t.test('so are sizes', async (t) => {
  const sizes = {
    4096: 4096,
    '16k': 16384,
    '1,5G': 1.5 * 2 ** 30,
    '1.5 GiB': 1.5 * 2 ** 30,
    '2Gi': 2 ** 31,
    '0,125k': 128,
    '1,048,576': 2 ** 20,
  };
  for (const [text, bytes] of Object.entries(sizes)) t.equal(parseSize('--x', text), bytes, text);
  t.throws(() => parseSize('--x', '1,500M'), /ambiguous: 1,500 could be 1500 or 1.500/);
  for (const text of ['', 'G', '1.2.3k', '-1k', '5 giga'])
    t.throws(() => parseSize('--x', text), /needs a size/, text);
});
