import { Writer } from '../encoding/writer.js';
import { UnableError, unlessDamaged } from '../errors.js';
import type { BlockId, BlockRef, Link, NodeSource } from '../flexlist/node.js';
import { digestOf, type Challenge } from './challenge.js';
import { ELEMENT_BYTES, portableLoops, readNumber, toElement, type FieldLoops } from './field.js';
import type { Naming } from './paths.js';
import { MAX_PROOF_BYTES, SAMPLE_PROOF, startProof } from './proof-format.js';
import { ProofRecorder } from './proof-tree.js';
import { coefficientsOf, combinedBytes } from './tags.js';
import { blocksOf, walk } from './walk.js';

type Table = { get(id: BlockId): Uint8Array | undefined };

/** What a prover holds. It must read the disk and no cache of a mount, and it never has the tag key. */
export interface Holdings extends Naming {
  readonly nodes: NodeSource;
  readonly layer2: Link;
  readonly blocks: Table;
  readonly tags?: Table & { readonly keyId: number };
  readonly loops?: FieldLoops;
}

const NOTHING = new Uint8Array(0);

function rowOf(table: Table | undefined, { id }: BlockRef): Uint8Array {
  return unlessDamaged(() => table?.get(id)) ?? NOTHING;
}

export function checkProofSize(bytes: number): void {
  if (bytes > MAX_PROOF_BYTES) throw new UnableError('the proof would be larger than 1 GiB; ask for less');
}

/** Answers a challenge with one multi-proof. What is damaged is left out, so the verifier can say what it was. */
export function prove(holdings: Holdings, challenge: Challenge): Uint8Array {
  const { loops = portableLoops } = holdings;
  const digest = digestOf(challenge);
  const recorder = new ProofRecorder(holdings.nodes);
  const blocks = blocksOf(walk(recorder, holdings.layer2, challenge, holdings));
  const tags = holdings.tags?.keyId === challenge.tagKey ? holdings.tags : undefined;
  const room = blocks.reduce((bytes, { size }) => bytes + 4 + (tags ? 0 : size), 0);
  checkProofSize(room);
  const out = startProof(new Writer(1024 * (1 + blocks.length)), SAMPLE_PROOF).fixed(digest);
  if (challenge.path) out.fixed(holdings.salt);
  recorder.write(out, holdings.layer2);
  out.reserve(room);

  const coefficients = tags ? coefficientsOf(digest, blocks.length) : [];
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
      out.uint(0);
    } else {
      checkProofSize(out.length + stored.length);
      out.uint(stored.length + 1).raw(stored);
    }
  }
  if (tagged.length > 0)
    out.raw(toElement(sigma)).raw(combined.subarray(ELEMENT_BYTES, combinedBytes(tagged)));
  return out.view();
}
