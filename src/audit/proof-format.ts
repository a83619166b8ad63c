import type { Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import type { Writer } from '../encoding/writer.js';
import { DamageError } from '../errors.js';

export const MAX_PROOF_BYTES = 2 ** 30;
const FORMAT = 1;

export const SAMPLE_PROOF = 'flexfs proof\n';
export const FILE_PROOF = 'flexfs file proof\n';

export function startProof(out: Writer, magic: Binary): Writer {
  return out.fixed(magic).byte(FORMAT);
}

export function openProof(proof: Uint8Array, magic: Binary): Reader {
  if (proof.length > MAX_PROOF_BYTES) throw new DamageError('the proof is larger than 1 GiB');
  const input = new Reader(proof);
  if (input.remaining < magic.length || input.fixed(magic.length) !== magic) {
    throw new DamageError(`this is not a ${magic.trim()}`);
  }
  if (input.byte() !== FORMAT) throw new DamageError('the proof has a format that this flexfs does not know');
  return input;
}
