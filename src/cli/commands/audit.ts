import { randomBytes } from 'node:crypto';
import { samplesFor } from '../../audit/challenge.js';
import { prove } from '../../audit/prover.js';
import { verifyProof } from '../../audit/verifier.js';
import { toBinary, toHex } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { UnableError } from '../../errors.js';
import { readVolume } from '../access.js';
import { TARGET, defineCommand } from '../command.js';
import { report } from '../output.js';
import { targetOf } from '../target.js';

export const command = defineCommand({
  usage: 'audit [target]',
  summary: 'Prove from a sample that the store still holds every version',
  examples: [['audit ~/work', 'Notices the loss of 1% with 99% certainty']],
  options: (cli) => cli.positional('target', TARGET),
  async run(options) {
    await readVolume(
      targetOf(options),
      ({ volume, anchor }) => {
        if (!anchor) throw new UnableError('there is no anchor for this store, so there is nothing to trust');
        const count = samplesFor({ confidence: 0.99, loss: 0.01 });
        const { layer2 } = volume.head;
        const seed = toBinary(randomBytes(32));
        const challenge = {
          root: layer2.hash,
          seed,
          version: volume.tip.number,
          treeSamples: count,
          historySamples: count,
        };
        const proof = prove({ nodes: volume.nodes, layer2, blocks: volume.store.blocks }, challenge);
        const { ok } = verifyProof(challenge, proof, sha256);
        if (!ok) process.exitCode = 1;
        report(
          options,
          { ok, root: toHex(layer2.hash), samples: 2 * count, proofBytes: proof.length },
          ok ? 'Audit passed' : 'Audit FAILED',
        );
      },
      { durable: true },
    );
  },
});
