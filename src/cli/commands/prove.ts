import { proveFile } from '../../audit/file-proof.js';
import { prove } from '../../audit/prover.js';
import { toHex } from '../../encoding/bytes.js';
import { decodeName, printable } from '../../encoding/text.js';
import { isFile } from '../../format/inode.js';
import { readVolume } from '../../operations/client/read.js';
import { holdingsOf } from '../../upkeep/checks/auditing.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { LATEST } from '../../volume/labels.js';
import { OUTPUT_OPTIONS, readChallenge, writeOutput } from '../audit/files.js';
import { parseRoot, refuseHiddenPath } from '../audit/options.js';
import { VERSION_HELP, defineCommand, flag, text, word } from '../command.js';
import { confirm } from '../input/confirm.js';
import { findPath, findTarget } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseVersion } from '../input/versions.js';
import { notify, report } from '../output/print.js';
import { showSize } from '../output/units.js';
import { canAsk } from '../removal.js';

/** Answers a challenge. The prover needs no anchor, since it is the verifier that decides what to trust. */
function answer(challengePath: string, chosen: string | undefined) {
  const challenge = readChallenge(challengePath);
  const { root } = challenge;
  return readVolume(
    terminal,
    findTarget(chosen),
    ({ volume }) => {
      if (challenge.path) refuseHiddenPath(volume);
      const proof = prove(holdingsOf(volume, root), challenge);
      return { root, proof: volume.encryption.isSecret ? { ...proof, otherContent: 0 } : proof };
    },
    { judged: false, key: 'optional' },
  );
}

function proveContent(file: string, options: { C?: string; at?: string; root?: string }) {
  const target = findPath(file, options.C);
  const { path } = target;
  const given = options.root === undefined ? undefined : parseRoot(options.root);
  return readVolume(
    terminal,
    target,
    ({ volume }) => {
      refuseHiddenPath(volume);
      const root = given ?? volume.head.layer2.hash;
      const holdings = holdingsOf(volume, root);
      const { version } = parseVersion(volume, options.at ?? LATEST, path);
      const inode = volume.versions.treeOf(version).resolve(path);
      if (!inode || !isFile(inode))
        throw new UnableError(`version ${version.number} has no file ${decodeName(path || '.')}`);
      if (volume.versions.atRank(holdings.layer2.rank - 1).number < version.number) {
        throw new UnableError(
          `version ${version.number} is newer than that root; name an older one with --at`,
        );
      }
      return { root, proof: proveFile(holdings, { version: version.number, path }) };
    },
    { durable: true, judged: false, key: 'optional' },
  );
}

/** Throws unless the user agrees that the proof's readers get this content. */
async function agreeToReveal(bytes: number, file: string | undefined): Promise<void> {
  const what =
    file === undefined
      ? `${showSize(bytes)} of the content of your files, with their names, since the volume is not encrypted`
      : `${showSize(bytes)} of content that is not in this version of ${file}, such as what it held before`;
  if (!canAsk()) throw new UsageError(`the proof would show ${what}; --reveal writes it all the same`);
  notify(`the proof will show ${what}`);
  await confirm('Whoever gets it can read that. Go on?');
}

export const command = defineCommand({
  usage: 'prove [challenge]',
  summary: 'Answer an audit challenge, or prove what a file held in a version',
  examples: [
    ['prove today.challenge -C work.flexfs -o today.proof', 'Answer a challenge from a store; needs no key'],
    ['prove --file contract.pdf --at 41 -o contract.proof', 'Prove what the file held in version 41'],
  ],
  options: (cli) =>
    cli
      .positional('challenge', word('The challenge file that flexfs challenge wrote'))
      .option('file', text('Prove the content of this file'))
      .option('at', text(`With --file: the version to prove. ${VERSION_HELP} [default: latest]`))
      .option('root', text('With --file: make the proof for this earlier root hash'))
      .option('reveal', flag("Write the proof even if it shows content other than the named file's"))
      .options(OUTPUT_OPTIONS)
      .conflicts('challenge', ['file', 'at', 'root']),
  async run(options) {
    const { challenge, file, output } = options;
    if (challenge === undefined && file === undefined)
      throw new UsageError('name a challenge, or a file with --file');
    const { root, proof } = await (file === undefined
      ? answer(challenge as string, options.C)
      : proveContent(file, options));
    const { bytes, otherContent } = proof;
    if (otherContent > 0 && !options.reveal) await agreeToReveal(otherContent, file);
    writeOutput(options, bytes);
    report(
      options,
      { output, root: toHex(root), proofBytes: bytes.length, revealedBytes: otherContent },
      printable(`Wrote a proof of ${showSize(bytes.length)} to ${output}`),
      `Root  ${toHex(root)}`,
    );
  },
});
