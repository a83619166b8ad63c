/** Audits of a remote: a seed out and one proof back, or for a remote that cannot compute, the same walk from here. */
import { UNKNOWN_CHALLENGE, type Challenge } from '../audit/challenge.js';
import { prove } from '../audit/prover.js';
import { fromHex } from '../encoding/bytes.js';
import type { Link } from '../flexlist/node.js';
import type { Anchor } from '../trust/anchor.js';
import { UntrustedError } from '../trust/judge.js';
import { DamageError, Unfetched, messageOf } from '../util/errors.js';
import { OldProverError, holdingsOf, runAudit, type Prover } from '../volume/checks/auditing.js';
import type { RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';
import type { RemoteView } from './view.js';

/** The walk goes on past a damaged node, so a row that has not come yet passes for one until the last round. */
function asDamage<Result>(read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    throw error instanceof Unfetched ? new DamageError('not fetched yet') : error;
  }
}

/** Fetches what the samples need, a level of the trees in each round, and makes the proof here. */
export function walkingProver({ volume, rows }: RemoteView): Prover {
  const { nodes, store } = volume;
  const reading = {
    nodes: { open: (link: Link) => asDamage(() => nodes.open(link)) },
    blocks: { get: (id: number) => asDamage(() => store.blocks.get(id)) },
    cipher: nodes.cipher,
  };
  return {
    head: volume.head,
    cipher: nodes.cipher,
    prove: (challenge: Challenge) =>
      rows.gather(() => prove({ ...holdingsOf(volume, challenge.root), ...reading }, challenge)),
  };
}

export function serverProver(remote: Remote, { head }: RemoteHead): Prover | undefined {
  const ask = remote.prove?.bind(remote);
  const explain = (error: unknown): never => {
    throw messageOf(error).endsWith(UNKNOWN_CHALLENGE) ? new OldProverError(messageOf(error)) : error;
  };
  return ask && { head, prove: (challenge) => ask(challenge).catch(explain) };
}

/** A head that is newer than the anchor must still hold the anchor's root, unless the owner has pruned since. */
export async function checkGrowth(
  url: string,
  prover: Prover,
  { summary }: RemoteHead,
  anchor: Anchor,
): Promise<void> {
  if (anchor.path !== url || summary.root === anchor.root || summary.removals !== anchor.removals) return;
  const scope = { root: fromHex(anchor.root), treeSamples: 0, historySamples: 1, first: 0 };
  const holds = await runAudit(prover, scope).then(
    ({ outcomes }) => outcomes.every(({ walk }) => walk),
    (error: unknown) => {
      if (error instanceof DamageError) return false;
      throw error;
    },
  );
  if (!holds)
    throw new UntrustedError(
      url,
      `is a copy that went another way: it lacks version ${anchor.version} as it was`,
    );
}
