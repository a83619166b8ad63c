import { Writer } from '../encoding/writer.js';
import { DamageError } from '../errors.js';
import type { BlockId, BlockRef, Link, NodeSource } from '../flexlist/node.js';
import { digestOf, type Challenge } from './challenge.js';
import { ProofRecorder } from './proof-tree.js';
import { PROOF_FORMAT, PROOF_MAGIC } from './verifier.js';
import { blocksOf, walk } from './walk.js';

/** What a prover holds. It must read the disk, and no cache of a mount. */
export interface Holdings {
  readonly nodes: NodeSource;
  readonly layer2: Link;
  readonly blocks: { get(id: BlockId): Uint8Array | undefined };
}

const NOTHING = new Uint8Array(0);

function storedBytes({ blocks }: Holdings, block: BlockRef): Uint8Array {
  try {
    return blocks.get(block.id)?.subarray(0, block.size + 1) ?? NOTHING;
  } catch (error) {
    if (error instanceof DamageError) return NOTHING;
    throw error;
  }
}

/** Answers a challenge with one multi-proof. What is damaged is left out, so the verifier can say what it was. */
export function prove(holdings: Holdings, challenge: Challenge): Uint8Array {
  const recorder = new ProofRecorder(holdings.nodes);
  const blocks = blocksOf(walk(recorder, holdings.layer2, challenge));
  const out = new Writer(blocks.reduce((bytes, { size }) => bytes + size + 2048, 4096));
  out.fixed(PROOF_MAGIC).byte(PROOF_FORMAT).fixed(digestOf(challenge));
  recorder.write(out, holdings.layer2);
  for (const block of blocks) {
    const stored = storedBytes(holdings, block);
    out.uint(stored.length).raw(stored);
  }
  return out.view();
}
