// The addon's hot loops must give what the JavaScript ones give.
import fc from 'fast-check';
import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import t from 'tap';
import { GcmKey } from '../../dist/encryption/gcm.js';
import { loadAddon } from '../../dist/util/addon.js';
import { PRIME, portableLoops, sectorsIn, toElement } from '../../dist/audit/field.js';
import { hashChunks } from '../../dist/blocks/chunk-hashes.js';
import { Chunker } from '../../dist/blocks/chunker.js';
import { sha256 } from '../../dist/encoding/sha256.js';
import { Piece } from '../../dist/store/nodes/piece.js';
import { fastestLoops } from '../../dist/upkeep/checks/tagging.js';
import { Dice, bytesFrom, runs } from '../helpers/data.js';
import { NATIVE_ONLY, mountTest } from '../helpers/drive.js';
import { Workbench } from '../helpers/volume.js';

t.test('chunk boundaries', async (t) => {
  const data = Buffer.concat([
    bytesFrom('a', 4e6),
    Buffer.alloc(2e6),
    Buffer.alloc(1e6, 'text '),
    bytesFrom('b', 1e6),
  ]);
  for (const size of [2048, 5000, 16384, 262144]) {
    const [plain, fast] = [new Chunker(size, '', { isPortable: true }), new Chunker(size)];
    t.same(
      [plain, fast].map(({ addon }) => addon !== undefined),
      [false, true],
    );
    const parts = [
      data,
      ...[0, 1, size >> 3, size, 4 * size].map((length) => data.subarray(4e6, 4e6 + length)),
    ];
    t.same(
      parts.map((part) => fast.boundaries(part).join()),
      parts.map((part) => plain.boundaries(part).join()),
    );
    const average = 4e6 / plain.boundaries(data.subarray(0, 4e6)).length;
    t.ok(average > 0.75 * size && average < 1.25 * size, `average ${average}`);
  }
});

t.test('field arithmetic', async (t) => {
  t.not(fastestLoops(), portableLoops);
  const element = fc.oneof(
    fc.bigInt(0n, PRIME - 1n),
    fc.constantFrom(0n, 1n, PRIME - 1n, 2n ** 64n - 1n, 2n ** 126n),
  );
  const block = fc.oneof(
    fc.uint8Array({ maxLength: 70, size: 'max' }),
    fc.nat(70).map((length) => Buffer.alloc(length, 255)),
  );
  const property = fc.property(
    block,
    element,
    fc.array(element, { minLength: 5, maxLength: 5 }),
    (bytes, one, many) => {
      const [fast, plain] = [fastestLoops(), portableLoops].map((loops) => {
        const [sum, elements] = [
          toElement(one),
          Buffer.concat(many.slice(0, sectorsIn(bytes.length)).map(toElement)),
        ];
        loops.addWeighted(sum, elements, bytes);
        loops.addScaled(elements, toElement(one), bytes);
        return [sum, elements];
      });
      assert.deepEqual(fast, plain);
    },
  );
  t.doesNotThrow(() => fc.assert(property, runs(5000)));
  t.throws(
    () => fastestLoops().addScaled(new Uint8Array(16), new Uint8Array(16), new Uint8Array(16)),
    RangeError,
  );
});

for (const blockSize of ['2k', '256k']) {
  mountTest(
    t,
    `read-ahead gives the right bytes to readers that race each other and a writer, with blocks of ${blockSize}`,
    (drive) => {
      drive.unmount().sh(`rm store.db; flexfs init store.db --block-size ${blockSize}`);
      drive
        .mount()
        .sh(
          'head -c 30M /dev/urandom >~/a; seq 4000000 >~/b; cat ~/a ~/b ~/a >~/c; cat ~/a >a; cat ~/b >b; cat ~/c >c',
        );
      drive.remount().sh(`
        for f in a b c; do cmp $f ~/$f & pids+=($!); cmp .versions/3/$f ~/$f & pids+=($!); done
        tac ~/b >d; for pid in \${pids[@]}; do wait $pid; done; tac d | cmp - ~/b`);
    },
    NATIVE_ONLY,
  );
}

t.test('the hashes of pieces, sound or not', async (t) => {
  const bench = await Workbench.for(t);
  for (let i = 0; i < 30; i++) bench.save(`file-${i % 7}`, bytesFrom(i, 3000 * i), 5000 * i);
  const { records } = bench.volume.store;
  const dice = new Dice('pieces');
  const hashesOf = (...where) =>
    Piece.at(...where)?.links.map(({ hash, node }) => [hash, node.data, node.block]);
  let decoded = 0;
  for (let id = 1; id < records.nextId; id++) {
    for (let trial = 0; trial < 100; trial++) {
      const data = Buffer.from(records.get(id));
      if (trial > 0) data[dice.below(data.length)] = dice.below(256);
      const offset = trial % 2 ? dice.below(data.length) : 0;
      const slow = hashesOf(data, id, offset, false);
      assert.deepEqual(hashesOf(data, id, offset), slow);
      if (slow) decoded++;
    }
  }
  t.ok(decoded > 1000);
  t.type(loadAddon().hashPiece(records.get(1), 0), 'string');
});

t.test('hashing chunks in pairs gives what OpenSSL gives for each alone, also with a key', async (t) => {
  const dice = new Dice(process.env.FLEXFS_SEED ?? 'pairs');
  const data = bytesFrom('pairs', 2 ** 23);
  const sizes = () => dice.pick([0, 1, 55, 56, 63, 64, 65, 128, dice.below(300), dice.below(40_000)]);
  const wrong = [];
  for (let round = 0; round < 300; round++) {
    let at = 0;
    const ends = Array.from({ length: 2 + dice.below(150) }, () => (at += sizes()));
    const part = data.subarray(dice.below(64));
    const expected = ends.map((end, index) => sha256(part.subarray(ends[index - 1] ?? 0, end)));
    if (hashChunks(part, ends).join() !== expected.join()) wrong.push(ends);
    const key = dice.bytes(32);
    const macs = ends.map((end, index) =>
      createHmac('sha256', key)
        .update(part.subarray(ends[index - 1] ?? 0, end))
        .digest('binary'),
    );
    if (hashChunks(part, ends, key).join() !== macs.join()) wrong.push(ends);
  }
  t.same(wrong, []);
  t.equal(hashChunks(data, [10, 5]), undefined, 'ends out of order');
  t.equal(hashChunks(data, [10, data.length + 1]), undefined, 'an end beyond the data');
});

t.test("the addon's AES-GCM and Node's open each other's messages, and refuse changed ones", async (t) => {
  const dice = new Dice(process.env.FLEXFS_SEED ?? 'gcm');
  const secret = dice.bytes(32);
  const keys = [new GcmKey(secret), new GcmKey(secret, { isPortable: true })];
  t.same(
    keys.map(({ fast }) => fast !== undefined),
    [true, false],
  );
  const ivs = new Set();
  for (let round = 0; round < 1000; round++) {
    const plain = dice.bytes(dice.pick([0, 1, 15, 16, 17, dice.below(70_000)]));
    const context = dice.pick([undefined, dice.bytes(1 + dice.below(40))]);
    const sealed = keys[round % 2].encrypt(plain, context);
    ivs.add(sealed.toString('hex', 0, 16));
    const changed = Buffer.from(sealed);
    changed[dice.below(changed.length)] ^= 1 << dice.below(8);
    for (const key of keys) {
      assert.equal(key.decrypt(changed, context), undefined);
      assert.equal(key.decrypt(sealed, Buffer.from('another context')), undefined);
      assert.ok(key.decrypt(sealed, context).equals(plain));
    }
  }
  t.equal(ivs.size, 1000);
});
