// Provers that lie. Each proof here is well formed, so that only the check it aims at can stop it.
import t from 'tap';
import { digestOf, encodeChallenge } from '../../dist/audit/challenge.js';
import { portableLoops } from '../../dist/audit/field.js';
import { newestPosition } from '../../dist/audit/newest-block.js';
import { TagKey } from '../../dist/audit/tags.js';
import { verifyProof } from '../../dist/audit/verifier.js';
import { blocksOf, walk } from '../../dist/audit/walk.js';
import { sha256 } from '../../dist/encoding/sha256.js';
import { Writer } from '../../dist/encoding/writer.js';
import { DamageError } from '../../dist/util/errors.js';
import { writeNode, writeStub } from '../../dist/flexlist/codec.js';
import { Inner, Leaf, Link } from '../../dist/flexlist/node.js';
import { verifyProof as verifyInLibrary } from '../../dist/library/verifier.js';
import { OwnerKey, isSignedBy } from '../../dist/trust/owner-key.js';
import { holdingsOf } from '../../dist/upkeep/checks/auditing.js';
import { tagBlocks } from '../../dist/upkeep/checks/tagging.js';
import { challengeFor, proofOf } from '../helpers/audit.js';
import { bytesFrom } from '../helpers/data.js';
import { Workbench, interrupted } from '../helpers/volume.js';

const bench = await Workbench.for(t);
bench.mkdir('d');
for (const [i, path] of ['d/a', 'd/b', 'd/a', 'c'].entries()) bench.save(path, bytesFrom(i, 300_000));
const stale = bench.volume.head.layer2;
bench.save('d/b', bytesFrom('last', 300_000));
const { volume } = bench;
const tagKey = new TagKey(bytesFrom('secret', 32), volume.head.volumeId);
await tagBlocks(bench.token, interrupted(), tagKey, false);

const holdings = holdingsOf(volume, volume.head.layer2.hash);
const FEW = { treeSamples: 10, historySamples: 10, fileSamples: 2, versionSamples: 2 };
const challenge = challengeFor(volume, 'seed', FEW);
const tagged = { ...challenge, tagKey: tagKey.id };
const HEADER = 'flexfs proof\n\x02'.length;

function rejects(t, proof, reason, asked = challenge) {
  t.match(verifyProof(asked, proof, { tagKey }), { ok: false, failures: [{ failure: reason }] });
}

/** The honest proof for another challenge, relabelled as an answer to ours. */
function relabelled(other, asked = challenge, changes = {}) {
  const proof = proofOf(volume, other, changes);
  proof.write(digestOf(asked), HEADER, 'latin1');
  return proof;
}

/** Writes a proof by hand. Each option bends one part of it. */
function forge({
  asked = challenge,
  node = (it) => it,
  stub = (it) => it,
  inPlace = (_, wanted) => wanted,
  blocks = (it) => it,
} = {}) {
  const opened = new Set();
  const source = { open: (link) => (opened.add(link.hash), volume.nodes.open(link)) };
  const picks = [];
  const pick = (tree) => picks[picks.push(newestPosition(volume.nodes, tree)) - 1];
  const sampled = blocksOf(walk(source, holdings.layer2, asked, holdings, { pick }));
  const out = new Writer().fixed('flexfs proof\n\x02').fixed(digestOf(asked)).binary(holdings.salt);
  out
    .list(picks, (each) => out.uint(each))
    .uint(0)
    .uint(0);
  const child = (_, link) => {
    if (link && inPlace(link, opened.delete(link.hash)))
      writeNode(out, node(volume.nodes.open(link)), { child });
    else writeStub(out, link && stub(link));
  };
  child(out, holdings.layer2);
  for (const data of blocks(sampled.map(({ id }) => volume.store.blocks.get(id))))
    out.uint(data.length + 1).raw(data);
  return out.view();
}

/** Applies `change` to the first thing that passes `test`. */
function once(test, change) {
  let done = false;
  return (it, ...rest) => (!done && test(it, ...rest) ? ((done = true), change(it)) : (rest[0] ?? it));
}

const copyOf = (it, fields) => Object.assign(Object.create(Object.getPrototypeOf(it)), it, fields);
const isSlice = (node) => node.block !== undefined;

t.test('the honest prover passes, and so does the forger when it bends nothing', async (t) => {
  t.same(Buffer.from(forge()), proofOf(volume, challenge));
  t.match(verifyProof(challenge, forge()), { ok: true, taggedBlocks: 0 });
  const outcome = verifyProof(tagged, proofOf(volume, tagged), { tagKey });
  t.ok(outcome.ok && outcome.taggedBlocks >= 8);
});

t.test('an answer for other offsets, another file or another version', async (t) => {
  const wrong = /not asked for|missing|does not show/;
  rejects(t, relabelled(challengeFor(volume, 'other', FEW)), wrong);
  rejects(t, relabelled({ ...challenge, version: 2 }), wrong);
  const file = (path) => ({ ...challenge, historySamples: 0, versionSamples: 0, path });
  t.ok(verifyProof(file('d/a'), proofOf(volume, file('d/a'))).ok);
  rejects(t, relabelled(file('d/b'), file('d/a')), wrong, file('d/a'));
  const range = (first) => ({ ...challenge, treeSamples: 0, fileSamples: 0, first, last: first });
  rejects(t, relabelled(range(5), range(1)), wrong, range(1));
});

t.test('another block in place of a sampled one', async (t) => {
  rejects(t, forge({ blocks: ([a, b, ...rest]) => [b, a, ...rest] }), /block is damaged/);
  const substitute = once(isSlice, (leaf) =>
    copyOf(leaf, { block: { ...leaf.block, hash: sha256(Buffer.from('x')) } }),
  );
  rejects(t, forge({ node: substitute }), /trusted root/);
});

t.test('forged ranks, weights, keys, levels and lengths', async (t) => {
  for (const field of ['rank', 'weight', 'key']) {
    rejects(
      t,
      forge({
        stub: once(
          () => true,
          (link) => copyOf(link, { [field]: link[field] + 1 }),
        ),
      }),
      /trusted root/,
    );
  }
  // Moved from one stub of a file to the next, so that the sums above them still hold.
  const shifts = [1, -1];
  const shifted = (link) =>
    link.key === 0 && link.rank > 9 ? copyOf(link, { weight: link.weight + (shifts.pop() ?? 0) }) : link;
  rejects(t, forge({ stub: shifted }), /trusted root/);
  for (const bend of [
    (leaf) => ({ rank: leaf.rank - 1 }),
    () => ({ ownWeight: 0 }),
    (leaf) => ({ block: { ...leaf.block, size: 1 } }),
  ]) {
    rejects(t, forge({ node: once(isSlice, (leaf) => copyOf(leaf, bend(leaf))) }), /trusted root/);
  }
  rejects(
    t,
    forge({
      node: once(
        (it) => it instanceof Inner,
        (it) => copyOf(it, { level: it.level + 1 }),
      ),
    }),
    /trusted root/,
  );
  rejects(t, forge({ blocks: ([first, ...rest]) => [first.subarray(1), ...rest] }), /block is damaged/);
});

t.test('a leaf passed off as an inner node, and the reverse', async (t) => {
  const asInner = (leaf) =>
    new Inner(0, new Link(leaf.block.hash, leaf.rank, leaf.ownWeight, 0), new Link(leaf.block.hash, 0, 0, 0));
  rejects(t, forge({ node: once(isSlice, asInner) }), /trusted root/);
  const asLeaf = (node) =>
    new Leaf(4, node.below.key, node.below.rank + node.after.rank, node.below.weight, '', [
      node.below,
      node.after,
    ]);
  rejects(
    t,
    forge({ node: once((node) => node instanceof Inner && node.after.key === 0, asLeaf) }),
    /trusted root/,
  );
});

t.test('a replayed proof, a stale head and a dropped version', async (t) => {
  const fresh = { ...challenge, seed: bytesFrom('fresh', 32).toString('latin1') };
  rejects(t, proofOf(volume, challenge), /another challenge/, fresh);
  rejects(t, proofOf(volume, challenge, { layer2: stale }), /trusted root/);
  const without = volume.editor.remove(holdings.layer2, 2);
  volume.nodes.save(without);
  rejects(t, proofOf(volume, challenge, { layer2: without }), /trusted root/);
});

t.test('hashes or tags kept, with the data gone', async (t) => {
  const zeros = { get: (id) => Buffer.alloc(volume.store.blocks.get(id).length) };
  const victim = blocksOf(walk(volume.nodes, holdings.layer2, challenge, holdings))[3];
  const allButOne = { get: (id) => (id === victim.id ? zeros : volume.store.blocks).get(id) };
  rejects(t, proofOf(volume, challenge, { blocks: { get: () => undefined } }), /block is missing/);
  rejects(
    t,
    proofOf(volume, challenge, {
      blocks: { get: (id) => Buffer.from(sha256(volume.store.blocks.get(id)), 'latin1') },
    }),
    /damaged/,
  );
  for (const blocks of [zeros, allButOne])
    rejects(t, proofOf(volume, tagged, { blocks }), /does not match the tags/, tagged);

  // A true tag of other data of the same length, of this volume and of another.
  const other = zeros.get(victim.id);
  const withTag = (tag) => ({
    blocks: allButOne,
    tags: { keyId: tagKey.id, get: (id) => (id === victim.id ? tag : volume.store.blockTags.get(id)) },
  });
  const foreign = new TagKey(bytesFrom('secret', 32), 'another volume');
  for (const tag of [tagKey.tag(sha256(other), other), foreign.tag(victim.hash, other, portableLoops)]) {
    rejects(t, proofOf(volume, tagged, withTag(tag)), /does not match the tags/, tagged);
  }
  rejects(t, proofOf(volume, tagged), /tags that were not asked for/);
});

t.test('extra, missing or misplaced parts', async (t) => {
  rejects(
    t,
    forge({
      inPlace: once(
        (_, wanted) => !wanted,
        () => true,
      ),
    }),
    /not asked for/,
  );
  const sampledSlice = (link, wanted) => wanted && isSlice(volume.nodes.open(link));
  t.notOk(verifyProof(challenge, forge({ inPlace: once(sampledSlice, () => false) })).ok);
  const written = new Set();
  const again = (link, wanted) => (wanted ? written.add(link.hash) : written.has(link.hash));
  // A few samples may open no node that two versions share, and the forgery would then be the honest proof.
  const wide = challengeFor(volume, 'seed');
  rejects(t, forge({ asked: wide, inPlace: again }), /twice, or out of place/, wide);
  rejects(t, forge({ blocks: (all) => all.slice(0, -1) }), /ends early/);
  rejects(t, forge({ blocks: (all) => [...all, all[0]] }), /extra bytes/);
  rejects(t, Buffer.concat([proofOf(volume, tagged), Buffer.alloc(16)]), /extra bytes/, tagged);
});

t.test("a head that is stale or not the owner's, or whose tags are withheld", async (t) => {
  const own = await Workbench.for(t);
  own.save('f', bytesFrom('one', 40));
  const older = own.volume.store.head.read();
  await own.apply({ name: 'tag', label: 'release', version: 1, force: false });
  const { head, store, nodes } = own.volume;
  const asked = challengeFor(own.volume, 'head', { headKey: head.publicKey, headSequence: head.sequence });
  const reasonOf = (changes) =>
    verifyProof(asked, proofOf(own.volume, asked, changes), { isSignedBy }).failures[0]?.failure;
  const signed = store.head.read();
  t.equal(reasonOf({}), undefined);
  t.match(reasonOf({ readHead: () => older }), /older than the challenge/);
  t.match(
    reasonOf({ readHead: () => ({ ...signed, signature: OwnerKey.generate().sign(signed.body) }) }),
    /not signed/,
  );
  const withoutTags = (link) => {
    if (link.hash === head.tags.hash) throw new DamageError('lost');
    return nodes.open(link);
  };
  t.match(reasonOf({ nodes: { open: withoutTags } }), /list of tags/);
  t.same(verifyInLibrary(encodeChallenge(asked), proofOf(own.volume, asked)), { ok: true, failures: [] });
  t.notOk(
    verifyInLibrary(
      encodeChallenge(asked),
      proofOf(own.volume, asked, { readHead: () => ({ ...signed, signature: older.signature }) }),
    ).ok,
  );
});

t.test('every change of a single byte of a small proof is rejected', async (t) => {
  const small = await Workbench.for(t);
  small.save('f', bytesFrom('one', 40));
  small.save('f', bytesFrom('two', 30), 20);
  const key = new TagKey(bytesFrom('secret', 32), small.volume.head.volumeId);
  await tagBlocks(small.token, interrupted(), key, false);
  // Recording a stack for each rejection is slow.
  t.intercept(Error, 'stackTraceLimit', { value: 0, writable: true });
  for (const more of [{}, { tagKey: key.id, path: 'f', historySamples: 0 }]) {
    const asked = challengeFor(small.volume, 'small', { treeSamples: 6, historySamples: 3, ...more });
    const proof = proofOf(small.volume, asked);
    const passes = () => verifyProof(asked, proof, { tagKey: key, hasher: sha256 }).ok;
    let accepted = 0;
    for (let at = 0; at < proof.length; at++) {
      const original = proof[at];
      for (let value = 0; value < 256; value++) if (((proof[at] = value), passes())) accepted++;
      proof[at] = original;
    }
    t.equal(accepted, proof.length, `only the ${proof.length} original bytes pass`);
  }
});
