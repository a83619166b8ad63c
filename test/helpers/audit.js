import { prove } from '../../dist/audit/prover.js';
import { verifyProof } from '../../dist/audit/verifier.js';
import { sha256 } from '../../dist/encoding/sha256.js';
import { bytesFrom } from './data.js';

export function challengeFor(volume, seed, more = {}) {
  const root = volume.head.layer2.hash;
  return {
    root,
    seed: bytesFrom(seed, 32).toString('latin1'),
    treeSamples: 459,
    historySamples: 459,
    ...more,
  };
}

export function holdingsOf(volume) {
  return { nodes: volume.nodes, layer2: volume.head.layer2, blocks: volume.store.blocks };
}

export function passesAudit(volume, seed = 'audit', more = {}) {
  const challenge = challengeFor(volume, seed, more);
  return verifyProof(challenge, prove(holdingsOf(volume), challenge), sha256).ok;
}
