/** The prover: answers a challenge by running the audit's walk over a store and recording what it reads. */
import type { Hash } from '../encoding/bytes.js';
import { Writer } from '../encoding/writer.js';
import type { BlockId, BlockRef, Link, NodeSource } from '../flexlist/node.js';
import { LOCKED } from '../format/cipher.js';
import { decodeHead, type SignedHead } from '../format/head.js';
import { UnableError, unlessDamaged, UsageError } from '../util/errors.js';
import { digestOf, type Challenge } from './challenge.js';
import { ELEMENT_BYTES, portableLoops, readNumber, toElement, type FieldLoops } from './field.js';
import { provenLists } from './head-walk.js';
import { newestPosition } from './newest-block.js';
import type { Naming } from './paths.js';
import { COMBINED, MAX_PROOF_BYTES, SAMPLE_PROOF, startProof } from './proof-format.js';
import { ProofRecorder } from './proof-tree.js';
import { coefficientsOf, combinedBytes } from './tags.js';
import { walk, type Walk } from './walk.js';

type Table = { get(id: BlockId): Uint8Array | undefined };

/**
 * The data that a prover answers from. It must come from the disk and never from a mount's caches, and it
 * never includes the key for block tags. The cipher is `LOCKED` unless the verifier can read the names too.
 */
export interface Holdings extends Naming {
  readonly nodes: NodeSource;
  readonly layer2: Link;
  readonly blocks: Table;
  readonly tags?: Table & { readonly keyId: number };
  readonly loops?: FieldLoops;
  readHead(): SignedHead;
}

export interface Proof {
  readonly bytes: Uint8Array;
  /** How many bytes of file content the proof holds, apart from those of the file that it is about. */
  readonly otherContent: number;
}

const NOTHING = new Uint8Array(0);

function rowOf(table: Table | undefined, { id }: BlockRef): Uint8Array {
  return unlessDamaged(() => table?.get(id)) ?? NOTHING;
}

export function checkProofSize(bytes: number): void {
  if (bytes > MAX_PROOF_BYTES) throw new UnableError('the proof would be larger than 1 GiB; ask for less');
}

/**
 * Chooses the row to send for each sampled block. If samples reach equal blocks in several rows, each row is
 * checked, and `badCopies` lists the indexes of the samples whose own row is bad.
 */
function chooseRows(holdings: Holdings, { samples }: Walk) {
  const copies = new Map<Hash, Map<BlockId, BlockRef>>();
  for (const { block } of samples) {
    if (block)
      copies.set(block.hash, (copies.get(block.hash) ?? new Map<BlockId, BlockRef>()).set(block.id, block));
  }
  const bad = new Set<string>();
  const blocks = Array.from(copies, ([hash, rows]) => {
    const all = [...rows.values()];
    const lost =
      all.length > 1 ? all.filter((row) => holdings.hasher(rowOf(holdings.blocks, row)) !== hash) : [];
    if (lost.length === 0) return all[0];
    if (lost.length === all.length) return lost[0];
    for (const { id } of lost) bad.add(hash + id);
    return all.find(({ id }) => !bad.has(hash + id)) as BlockRef;
  });
  const badCopies = samples.flatMap(({ block }, index) =>
    block && bad.has(block.hash + block.id) ? index : [],
  );
  return { blocks, badCopies };
}

function writeBlocks(
  out: Writer,
  holdings: Holdings,
  challenge: Challenge,
  blocks: readonly BlockRef[],
): void {
  const { loops = portableLoops } = holdings;
  const tags = holdings.tags?.keyId === challenge.tagKey ? holdings.tags : undefined;
  const room = blocks.reduce((bytes, { size }) => bytes + 4 + (tags ? 0 : size), 0);
  checkProofSize(room);
  out.reserve(room);
  const coefficients = tags ? coefficientsOf(digestOf(challenge), blocks.length) : [];
  const combined = new Uint8Array(tags ? combinedBytes(blocks) : 0);
  const tagged: BlockRef[] = [];
  let sigma = 0n;
  for (const [index, block] of blocks.entries()) {
    const stored = rowOf(holdings.blocks, block).subarray(0, block.size + 1);
    const tag = rowOf(tags, block);
    if (tag.length === ELEMENT_BYTES && stored.length === block.size) {
      sigma += coefficients[index] * readNumber(tag);
      loops.addScaled(combined.subarray(ELEMENT_BYTES), toElement(coefficients[index]), stored);
      tagged.push(block);
      out.uint(COMBINED);
    } else {
      checkProofSize(out.length + stored.length);
      out.uint(stored.length + 1).raw(stored);
    }
  }
  if (tagged.length > 0)
    out.raw(toElement(sigma)).raw(combined.subarray(ELEMENT_BYTES, combinedBytes(tagged)));
}

/**
 * Answers a challenge with one proof for all its samples. Damage does not stop the proof, so the verifier can
 * report which samples it affects.
 */
export function prove(holdings: Holdings, challenge: Challenge): Proof {
  const { format } = challenge;
  if (format === 1)
    throw new UsageError(
      'the challenge has format 1, which is no longer answered; make a new one with this release',
    );
  const signed = challenge.headKey ? holdings.readHead() : undefined;
  const head = signed && decodeHead(signed);
  const recorder = new ProofRecorder(holdings.nodes);
  const picks: number[] = [];
  const pick = (tree: Link) => picks[picks.push(newestPosition(holdings.nodes, tree)) - 1];
  const walked = walk(recorder, holdings.layer2, challenge, holdings, { head, pick });
  const { blocks, badCopies } = chooseRows(holdings, walked);
  const out = startProof(new Writer(1024 * (1 + blocks.length)), SAMPLE_PROOF, format).fixed(
    digestOf(challenge),
  );
  out.binary(holdings.cipher === LOCKED ? '' : holdings.salt);
  for (const part of signed ? [signed.body, signed.signature] : []) out.uint(part.length).raw(part);
  for (const numbers of [picks, [...recorder.failed.keys()], badCopies])
    out.list(numbers, (each) => out.uint(each));
  for (const list of [holdings.layer2, ...provenLists(head)]) recorder.write(out, list);
  writeBlocks(out, holdings, challenge, blocks);
  // A combined block counts too: with few samples, or after a few audits, its blocks can be worked out.
  return { bytes: out.view(), otherContent: blocks.reduce((sum, { size }) => sum + size, 0) };
}
