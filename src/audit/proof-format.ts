/** The header and the constants that the prover and the verifier share. */
import type { Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import type { Writer } from '../encoding/writer.js';
import { DamageError } from '../util/errors.js';
import type { ProofFormat } from './challenge.js';

export const MAX_PROOF_BYTES = 2 ** 30;

export const SAMPLE_PROOF = 'flexfs proof\n';
export const FILE_PROOF = 'flexfs file proof\n';

export function startProof(out: Writer, magic: Binary, format: ProofFormat = 1): Writer {
  return out.fixed(magic).byte(format);
}

export function openProof(proof: Uint8Array, magic: Binary, format: ProofFormat = 1): Reader {
  if (proof.length > MAX_PROOF_BYTES) throw new DamageError('the proof is larger than 1 GiB');
  const input = new Reader(proof);
  if (input.remaining < magic.length || input.fixed(magic.length) !== magic) {
    throw new DamageError(`this is not a ${magic.trim()}`);
  }
  if (input.byte() !== format) throw new DamageError('the proof has another format than was asked for');
  return input;
}

/**
 * In a proof, each sampled block starts with a code. `COMBINED` says that it is part of the combined block,
 * and `LOST` that the prover lacks it. A greater code is the block's size plus 1, and its bytes follow.
 */
export const COMBINED = 0;
export const LOST = 1;
