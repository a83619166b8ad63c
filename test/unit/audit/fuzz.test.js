// Decoders of untrusted bytes may only succeed or report damage, and must do little work for little input.
import fc from 'fast-check';
import assert from 'node:assert/strict';
import t from 'tap';
import { decodeChallenge, digestOf, encodeChallenge } from '../../../dist/audit/challenge.js';
import { proveFile, verifyFileProof } from '../../../dist/audit/file-proof.js';
import { verifyProof } from '../../../dist/audit/verifier.js';
import { Zstd } from '../../../dist/blocks/zstd.js';
import { sha256 } from '../../../dist/encoding/sha256.js';
import { DamageError, UsageError } from '../../../dist/util/errors.js';
import { decodeHead } from '../../../dist/format/head.js';
import { Piece } from '../../../dist/store/nodes/piece.js';
import { expand } from '../../../dist/store/nodes/spans.js';
import { holdingsOf } from '../../../dist/upkeep/checks/auditing.js';
import { challengeFor, proofOf } from '../../helpers/audit.js';
import { bytesFrom, runs } from '../../helpers/data.js';
import { Workbench } from '../../helpers/volume.js';

const RUNS = Number(process.env.FLEXFS_RUNS ?? 4000);
const bench = await Workbench.for(t);
for (let i = 0; i < 30; i++)
  bench.save(`f${i % 9}`, i % 2 ? bytesFrom(i, 300) : Buffer.alloc(3000, `text ${i}`), 100 * i);
const { volume } = bench;
const challenge = challengeFor(volume, 'fuzz', { treeSamples: 3, historySamples: 3 });
const proof = proofOf(volume, challenge);
const header = Buffer.from(`flexfs proof\n\x02${digestOf(challenge)}\0\0\0\0`, 'latin1');

/** `original` with a few spans replaced, repeated or cut off. */
function mutationsOf(original) {
  const huge = Uint8Array.of(255, 255, 255, 255, 255, 255, 255, 15);
  const filling = fc.oneof(
    fc.uint8Array({ maxLength: 4 }),
    fc.uint8Array({ max: 8 }),
    fc.constant(huge),
    fc.nat(),
  );
  const edit = fc.tuple(fc.nat(), fc.oneof(fc.nat(2), fc.nat(60), fc.nat()), filling);
  return fc.array(fc.noBias(edit), { minLength: 1, maxLength: 4 }).map((edits) =>
    edits.reduce((bytes, [position, count, fill]) => {
      const at = position % (bytes.length + 1);
      const middle = typeof fill === 'number' ? bytes.subarray(fill % (at + 1), at) : fill;
      return Buffer.concat([bytes.subarray(0, at), middle, bytes.subarray(at + count)]);
    }, Buffer.from(original)),
  );
}

function fuzz(name, original, decode, allowed = DamageError) {
  t.test(name, async (t) => {
    const property = fc.property(mutationsOf(original), (bytes) => {
      let hashed = 0;
      try {
        decode(bytes, (input) => ((hashed += input.length), sha256(input)));
      } catch (error) {
        if (!(error instanceof allowed)) throw error;
      }
      assert.ok(hashed <= 20 * bytes.length + 20_000);
    });
    t.doesNotThrow(() => fc.assert(property, runs(RUNS)));
  });
}

fuzz('proofs', proof, (bytes, hasher) =>
  assert.equal(verifyProof(challenge, bytes, { hasher }).ok, bytes.equals(proof)),
);

const data = bench.read('f1');
const fileProof = Buffer.from(
  proveFile(holdingsOf(volume, challenge.root), { version: 30, path: 'f1' }).bytes,
);
const zstd = new Zstd();
const content = { size: data.length, read: (offset, length) => data.subarray(offset, offset + length) };
const check = { root: challenge.root, content, unpack: (stored, size) => zstd.unpack(stored, size) };
t.match(verifyFileProof(fileProof, check), { version: 30, path: 'f1' });
fuzz(
  'file proofs',
  fileProof,
  (bytes, hasher) => verifyFileProof(bytes, { ...check, hasher }) && assert.ok(bytes.equals(fileProof)),
);

const record = volume.store.records.get(volume.head.layer2.record);
fuzz('records', record, (bytes) => Piece.at(expand(bytes), 9, 0));
fuzz('thinned records', Buffer.concat([Buffer.of(0, 5, 100), record.subarray(0, 100)]), (bytes) =>
  assert.ok(expand(bytes).length <= 2 ** 25),
);
const { body, addresses } = volume.store.head.read();
fuzz('heads', body, (bytes) => decodeHead({ body: bytes, addresses }));
fuzz(
  'challenges',
  encodeChallenge({ ...challenge, path: 'f1', first: 1 }),
  (bytes) => digestOf(decodeChallenge(bytes.toString())),
  UsageError,
);

t.test('oversized and too deep input is refused before any of it is hashed', async (t) => {
  const refusal = (bytes) =>
    verifyProof(challenge, bytes, { hasher: () => assert.fail('hashed') }).failures[0].failure;
  t.match(refusal(Buffer.concat([header, Buffer.alloc(5e6, 2)])), /nested more than 768 deep/);
  t.match(refusal(new Uint8Array(2 ** 30 + 1)), /larger than 1 GiB/);
  t.match(refusal(Buffer.concat([header, Buffer.of(3, 0, 1, 1, 255, 255, 255, 255, 15)])), /ends early/);
  t.throws(() => decodeChallenge(encodeChallenge({ ...challenge, treeSamples: 10_001 })), /bad treeSamples/);
});
