import { fstatSync, readSync } from 'node:fs';
import { verifyFileProof, type Content } from '../../audit/file-proof.js';
import { MAX_PROOF_BYTES } from '../../audit/proof-format.js';
import type { TagKey } from '../../audit/tags.js';
import { verifyProof } from '../../audit/verifier.js';
import { Zstd } from '../../blocks/zstd.js';
import { toHex, type Hash } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import { isSignedBy } from '../../trust/owner-key.js';
import { findTagKey } from '../../upkeep/checks/tagging.js';
import { DamageError, UnableError, UsageError } from '../../util/errors.js';
import { readChallenge } from '../audit/files.js';
import { lossOf, parseRoot } from '../audit/options.js';
import { reportAudit } from '../audit/report.js';
import { defineCommand, neededWord, text } from '../command.js';
import { openInput, readBounded } from '../input/files.js';
import { paint, report } from '../output/print.js';
import { showTime } from '../output/units.js';

function neededTagKey(id: number): TagKey {
  const key = findTagKey(id);
  if (key) return key;
  throw new UnableError("this challenge needs the owner's tag key; a third party makes its own with --root");
}

function contentOf(path: string): Content {
  const fd = openInput(path);
  const stats = fstatSync(fd);
  if (!stats.isFile()) throw new UsageError(`${path} is not a regular file`);
  const read = (offset: number, length: number) => {
    const bytes = Buffer.allocUnsafe(length);
    if (readSync(fd, bytes, 0, length, offset) !== length)
      throw new UnableError(`${path} changed while it was read`);
    return bytes;
  };
  return { size: stats.size, read };
}

function checkFile(options: { json: boolean }, proof: Uint8Array, root: Hash, file: string): void {
  const zstd = new Zstd();
  const unpack = (stored: Uint8Array, plainSize: number) => zstd.unpack(stored, plainSize);
  try {
    const { version, path, time } = verifyFileProof(proof, {
      root,
      content: contentOf(file),
      unpack,
      hasher: sha256,
    });
    report(
      options,
      {
        ok: true,
        root: toHex(root),
        version,
        path: decodeName(path),
        time: new Date(time).toISOString(),
        timeSource: 'owner',
      },
      `${paint('green', 'Proved')}: in version ${version}, ${showName(path)} had exactly the content of ${printable(file)}`,
      `Not proved: its date. ${showTime(time)} is the owner's claim, from the owner's own clock`,
    );
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    report(
      options,
      { ok: false, root: toHex(root), reason: error.message },
      `${paint('red', 'NOT proved')}: ${error.message}`,
    );
    process.exitCode = 1;
  }
}

export const command = defineCommand({
  usage: 'check <proof>',
  summary: 'Check a proof from flexfs prove, without access to the store',
  examples: [
    ['check today.proof --challenge today.challenge', 'Check that a proof answers your challenge'],
    ['check contract.proof --root ROOT --file contract.pdf', 'Check that a version held this exact file'],
  ],
  options: (cli) =>
    cli
      .positional('proof', neededWord('The proof file that flexfs prove wrote'))
      .option('challenge', text('Your own copy of the challenge that the proof answers'))
      .option(
        'loss',
        text('With --challenge: report the certainty of detecting this share of lost data [default: 1%]'),
      )
      .option('file', text('Your copy of the file whose content the proof is about'))
      .option('root', text('With --file: the root hash that you trust, in hex'))
      .conflicts('challenge', ['file', 'root']),
  run(options) {
    const { challenge: challengePath, file, root } = options;
    if (challengePath === undefined && (file === undefined || root === undefined)) {
      throw new UsageError('give --challenge, or both --file and --root');
    }
    const challenge = challengePath === undefined ? undefined : readChallenge(challengePath);
    const proof = readBounded(options.proof, MAX_PROOF_BYTES);
    if (!proof) throw new DamageError(`${options.proof} is larger than 1 GiB, which no proof is`);
    if (!challenge) return checkFile(options, proof, parseRoot(root as string), file as string);
    if ((challenge.parts ?? 1) > 1)
      throw new UsageError('this challenge is one part of an audit, and proves nothing alone');
    const tagKey = challenge.tagKey ? neededTagKey(challenge.tagKey) : undefined;
    const start = performance.now();
    const outcomes = [verifyProof(challenge, proof, { tagKey, isSignedBy })];
    reportAudit(options, {
      scope: challenge,
      loss: lossOf(options),
      outcomes,
      proofBytes: proof.length,
      verifyMs: performance.now() - start,
    });
  },
});
