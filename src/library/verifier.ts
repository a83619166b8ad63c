/**
 * The entry point `flexfs/verifier`, which makes challenges and checks proofs. It needs no native code and no
 * Node APIs.
 */
import { ed25519 } from '@noble/curves/ed25519.js';
import { randomBytes } from '@noble/hashes/utils.js';
import { decodeChallenge, encodeChallenge, samplesFor } from '../audit/challenge.js';
import { verifyProof as verify, type VerifyOptions } from '../audit/verifier.js';
import { fromBinary, fromHex, toBinary } from '../encoding/bytes.js';
import { UnableError, UsageError } from '../util/errors.js';

export interface ChallengeOptions {
  /** The root that you trust, in hex. */
  readonly root: string;
  /**
   * How many samples to take in each way: by the bytes of the newest tree, by the bytes of history, by
   * version and by file. The default notices a loss of 1% with 99% certainty.
   */
  readonly samples?: number;
}

export interface Verdict {
  readonly ok: boolean;
  /** Why the proof failed. `version` is set if the failing sample got as far as a version. */
  readonly failures: readonly { readonly reason: string; readonly version?: number }[];
}

/** Makes a random challenge, as the text of a challenge file. Use each challenge only once. */
export function createChallenge({
  root,
  samples = samplesFor({ confidence: 0.99, loss: 0.01 }),
}: ChallengeOptions): string {
  if (!/^[0-9a-f]{64}$/i.test(root)) throw new UsageError('a root has 64 hex digits');
  const challenge = encodeChallenge({
    format: 2,
    root: fromHex(root),
    seed: toBinary(randomBytes(32)),
    treeSamples: samples,
    historySamples: samples,
    fileSamples: samples,
    versionSamples: samples,
  });
  return encodeChallenge(decodeChallenge(challenge));
}

const isSignedBy: VerifyOptions['isSignedBy'] = (publicKey, { body, signature }) =>
  signature.length === ed25519.lengths.signature && ed25519.verify(signature, body, fromBinary(publicKey));

/**
 * Checks a proof against your own copy of its challenge. A bad proof gives a verdict; only a bad challenge
 * throws.
 */
export function verifyProof(challenge: string, proof: Uint8Array): Verdict {
  const asked = decodeChallenge(challenge);
  if (asked.tagKey) throw new UnableError("this challenge needs the owner's tag key; make one with --root");
  const { ok, failures } = verify(asked, proof, { isSignedBy });
  return { ok, failures: failures.map(({ failure, version }) => ({ reason: failure as string, version })) };
}
