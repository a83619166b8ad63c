// The size and cost of proofs, with blocks and with tags.
import { statSync } from 'node:fs';
import { prove } from '../../dist/audit/prover.js';
import { verifyProof } from '../../dist/audit/verifier.js';
import { scopeOf } from '../../dist/cli/audit/options.js';
import { sha256 } from '../../dist/encoding/sha256.js';
import { isSignedBy } from '../../dist/trust/owner-key.js';
import { freshSeed, holdingsOf } from '../../dist/upkeep/checks/auditing.js';
import { openToRead } from '../../dist/volume/opening/open.js';
import { tagKeyOf } from '../../dist/upkeep/checks/tagging.js';
import { Drive, bigFile, flexfs, median, sh, time } from './lab.js';
import { goal, kb, ms, number, table } from './report.js';

/** Each trial opens the store afresh, so that only the kernel's cache is warm. */
async function trials(store, tagged) {
  const results = [];
  for (let i = 0; i < 21; i++) {
    const { volume, anchor } = await openToRead(store);
    const tagKey = tagged ? tagKeyOf(anchor) : undefined;
    const root = volume.head.layer2.hash;
    const challenge = { ...scopeOf({}, '', { volume }), seed: freshSeed(), tagKey: tagKey?.id };
    let proof, outcome;
    const proving = time(() => (proof = prove(holdingsOf(volume, root), challenge).bytes));
    const checking = time(
      () => (outcome = verifyProof(challenge, proof, { hasher: sha256, tagKey, isSignedBy })),
    );
    if (!outcome.ok || outcome.taggedBlocks > 0 !== tagged)
      throw new Error('the audit did not go as planned');
    results.push([proof.length, proving, checking]);
    await volume.store.close();
  }
  return [0, 1, 2].map((column) => median(results.map((result) => result[column])));
}

/** The whole command, with blocks and with block tags. */
function commandTimes(store) {
  return [['--blocks'], []].map((options) =>
    median(Array.from({ length: 15 }, () => time(() => flexfs('audit', store, ...options)))),
  );
}

export async function measure() {
  const drive = new Drive('drive').mount();
  sh(`cat '${bigFile()}' >drive/big`);
  const { store } = drive.unmount();
  const before = statSync(store).size;
  const speed = 1024_000 / time(() => flexfs('prepare-audits', store));
  const added = statSync(store).size - before;
  const [blocks, tags] = [await trials(store, false), await trials(store, true)];
  const commands = commandTimes(store);
  drive.mount().destroy();
  return [
    table(
      ['1 GiB, the default audit', 'With blocks', 'With tags', 'Goal with tags'],
      [
        ['Proof', kb(blocks[0]), kb(tags[0]), goal('at most 600 KB', tags[0] <= 600_000)],
        ['Proving', ms(blocks[1]), ms(tags[1]), ''],
        ['Checking', ms(blocks[2]), ms(tags[2]), ''],
        ['The whole command', ...commands.map((each) => ms(each)), ''],
        [
          'Tagging',
          '',
          `${number(speed)} MiB/s, adds ${kb(added)}`,
          goal('at least 300 MiB/s', speed >= 300),
        ],
      ],
    ),
  ];
}
