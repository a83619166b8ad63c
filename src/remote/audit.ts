/**
 * Provers for auditing a remote. A server is sent the challenge and returns a proof. A bucket cannot compute,
 * so this machine fetches the sampled rows and builds the proof itself.
 */
import { type Challenge } from '../audit/challenge.js';
import { prove } from '../audit/prover.js';
import { fromHex } from '../encoding/bytes.js';
import type { Link } from '../flexlist/node.js';
import type { Anchor } from '../trust/anchor.js';
import { UntrustedError } from '../trust/judge.js';
import { holdingsOf, runAudit, type Prover } from '../upkeep/checks/auditing.js';
import { DamageError, Unfetched } from '../util/errors.js';
import type { RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';
import type { RemoteView } from './view.js';

/**
 * Reports a row that has not been fetched yet as damage. The prover carries on past damage, so one round
 * finds the missing rows of all the samples.
 */
function asDamage<Result>(read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    throw error instanceof Unfetched ? new DamageError('not fetched yet') : error;
  }
}

/** A prover that builds the proof on this machine, fetching one level of the trees in each round. */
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
      rows.gather(() => prove({ ...holdingsOf(volume, challenge.root), ...reading }, challenge).bytes),
  };
}

export function serverProver(remote: Remote, { head }: RemoteHead): Prover | undefined {
  return remote.prove && { head, prove: remote.prove.bind(remote) };
}

/**
 * Throws unless a head that is newer than the anchor still contains the anchor's root. The check is skipped
 * if the owner has pruned since.
 */
export async function checkGrowth(
  url: string,
  prover: Prover,
  { summary }: RemoteHead,
  anchor: Anchor,
): Promise<void> {
  if (anchor.path !== url || summary.root === anchor.root || summary.removals !== anchor.removals) return;
  const scope = {
    format: 2,
    root: fromHex(anchor.root),
    treeSamples: 0,
    historySamples: 1,
    first: 0,
  } as const;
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
