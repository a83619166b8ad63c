import { prove } from '../../dist/audit/prover.js';
import { verifyProof } from '../../dist/audit/verifier.js';
import { sha256 } from '../../dist/encoding/sha256.js';
import { holdingsOf } from '../../dist/upkeep/checks/auditing.js';
import { bytesFrom } from './data.js';

/** Takes as many samples by file as of the tree, and by version as of history, as the commands do. */
export function challengeFor(volume, seed, more = {}) {
  const { treeSamples = 459, historySamples = 459 } = more;
  return {
    format: 2,
    root: volume.head.layer2.hash,
    seed: bytesFrom(seed, 32).toString('latin1'),
    treeSamples,
    historySamples,
    fileSamples: treeSamples,
    versionSamples: historySamples,
    ...more,
  };
}

export function proofOf(volume, challenge, changes = {}) {
  return Buffer.from(prove({ ...holdingsOf(volume, volume.head.layer2.hash), ...changes }, challenge).bytes);
}

export function passesAudit(volume, seed = 'audit', more = {}) {
  const challenge = challengeFor(volume, seed, more);
  return verifyProof(challenge, proofOf(volume, challenge), { hasher: sha256 }).ok;
}
