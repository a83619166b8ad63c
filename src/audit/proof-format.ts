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

/** How a proof marks a sampled block: as part of the combined block, or as lost. A greater mark is its size plus 1. */
export const COMBINED = 0;
export const LOST = 1;
