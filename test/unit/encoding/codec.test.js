import fc from 'fast-check';
import assert from 'node:assert/strict';
import t from 'tap';
import { Reader } from '../../../dist/encoding/reader.js';
import { decodeName, encodeName, showName } from '../../../dist/encoding/text.js';
import { Writer } from '../../../dist/encoding/writer.js';
import { runs } from '../../helpers/data.js';

const binary = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes).toString('latin1'));

t.test('values come back as they were written', async (t) => {
  const values = fc.tuple(fc.maxSafeNat(), fc.integer({ min: -(2 ** 51), max: 2 ** 51 }), binary);
  const property = fc.property(values, ([uint, int, text]) => {
    const input = new Reader(new Writer(1).uint(uint).int(int).binary(text).view());
    assert.deepEqual([input.uint(), input.int(), input.binary(), input.remaining], [uint, int, text, 0]);
  });
  t.doesNotThrow(() => fc.assert(property, runs(2000)));
});

t.test('a number has one encoding, and a length cannot outrun the input', async (t) => {
  t.throws(() => new Reader(Uint8Array.of(0x81, 0)).uint(), /malformed/);
  t.throws(() => new Reader(Uint8Array.of(...Array(7).fill(255), 127)).uint(), /malformed/);
  t.throws(() => new Reader(Uint8Array.of(255, 255, 255, 127, 1)).binary(), /ends early/);
  t.throws(() => new Writer().uint(2 ** 53), RangeError);
  t.throws(() => new Writer().uint(NaN), RangeError);
});

t.test('names of any bytes survive a JavaScript string, and are harmless on a terminal', async (t) => {
  const names = fc.oneof(binary, fc.string({ unit: 'binary' }).map(encodeName));
  const property = fc.property(names, (name) => {
    assert.equal(encodeName(decodeName(name)), name);
    assert.doesNotMatch(showName(name), /[\p{Cc}\p{Cs}]/u);
  });
  t.doesNotThrow(() => fc.assert(property, runs(3000)));
  t.equal(showName(`${encodeName('é😀\u202e')}\xe9\x1b[2J\n\\`), 'é😀\\xe2\\x80\\xae\\xe9\\x1b[2J\\n\\\\');
});
