/** `flexfs audit` for a URL. The audit is retried if the owner prunes the volume while it runs. */
import type { TagKey } from '../../audit/tags.js';
import type { Hash } from '../../encoding/bytes.js';
import { isEncrypted } from '../../format/head.js';
import { isVersionNumber } from '../../history/select.js';
import { nothingToTrust } from '../../operations/client/read.js';
import { withRemote, withView } from '../../operations/client/remotes.js';
import { checkGrowth, serverProver, walkingProver } from '../../remote/audit.js';
import { anchorRemote, fetchHead, hasDroppedSince, judgeHead } from '../../remote/remote-head.js';
import type { Access, Remote } from '../../remote/remote.js';
import { openView, type RemoteView } from '../../remote/view.js';
import { knownSecret } from '../../trust/keys.js';
import type { AuditRun, Prover, Scope } from '../../upkeep/checks/auditing.js';
import type { Finding } from '../../upkeep/checks/findings.js';
import { tagKeyOf } from '../../upkeep/checks/tagging.js';
import { DamageError, UnableError } from '../../util/errors.js';
import type { Path } from '../../volume/tree.js';
import { Volume } from '../../volume/volume.js';
import { unlockWith } from '../input/secrets.js';
import { terminal } from '../input/terminal.js';
import { notify } from '../output/print.js';
import { type AuditOptions, keyNeedOf, scopeOf } from './options.js';
import type { Subject } from './report.js';

export interface RemoteAudit {
  readonly options: AuditOptions;
  readonly path: Path;
  readonly root: Hash | undefined;
  run(prover: Prover, scope: Scope, tagKey: TagKey | undefined): Promise<AuditRun>;
  conclude(run: AuditRun, scope: Scope, subject: Subject): Promise<void>;
}

/**
 * Runs one audit. If it fails while the owner is pruning, that proves nothing, and it resolves to the sequence of the head
 * that it has audited. The next attempt must meet a head after that one, so a remote cannot get more tries than prunes.
 */
async function attempt(remote: Remote, audit: RemoteAudit, after: number): Promise<number | undefined> {
  const { options, path, root } = audit;
  const words = [options.at ?? [], options.versions?.split('..') ?? []].flat();
  const namesVersions = !words.every(isVersionNumber);
  const look = () => openView(remote, { judged: !root, unlock: unlockWith(keyNeedOf(options, path)) });
  // A server makes the proof itself, and an audit token may read only the head. So open a view only for a
  // bucket, or to resolve the names of versions.
  let view: RemoteView | undefined = remote.prove && !namesVersions ? undefined : await look();
  const theirs = view?.theirs ?? (await fetchHead(remote));
  const { head, summary } = theirs;
  const hasPruned = async () => !root && head.sequence > after && (await hasDroppedSince(remote, head));
  try {
    if (head.sequence <= after) throw new DamageError(`${remote.url} has gone back to an older head`);
    const { anchor, notice } = root ? {} : judgeHead(remote.url, theirs);
    if (notice) notify(notice);
    if (!root && !anchor) throw nothingToTrust(remote.url);
    // A server cannot look up a path in an encrypted volume, so that proof is built here.
    const isHidden = path !== '' && isEncrypted(head);
    const prover =
      (isHidden ? undefined : serverProver(remote, theirs)) ?? walkingProver((view ??= await look()));
    const scope = scopeOf(options, path, { head, volume: view?.volume, root });
    const secretKey =
      anchor && remote.prove && !isHidden && !options.blocks
        ? anchor.secretKey || knownSecret(summary)
        : undefined;
    if (anchor) await checkGrowth(remote.url, prover, theirs, anchor);
    const run = await audit.run(
      prover,
      scope,
      secretKey ? tagKeyOf({ secretKey, volumeId: summary.volumeId }) : undefined,
    );
    const ok = run.outcomes.every((outcome) => outcome.ok);
    if (!ok && (await hasPruned())) return head.sequence;
    if (ok && anchor) await anchorRemote(remote.url, summary);
    const traffic = { ...remote.traffic };
    // A view lets the report name the damaged files, but the report can do without.
    if (!ok) view ??= await look().catch(() => undefined);
    await audit.conclude(run, scope, {
      location: remote.url,
      newestRoot: head.layer2.hash,
      anchor,
      volume: view?.volume,
      traffic,
    });
    return undefined;
  } catch (error) {
    if (error instanceof DamageError && (await hasPruned())) return head.sequence;
    throw error;
  } finally {
    await view?.volume.close();
  }
}

export function auditRemote(access: Access, audit: RemoteAudit): Promise<void> {
  return withRemote(terminal, access, async (remote) => {
    let after: number | undefined = -1;
    for (let attempts = 0; attempts < 5; attempts++)
      if ((after = await attempt(remote, audit, after)) === undefined) return;
    throw new UnableError(`${remote.url} is being pruned all the time; audit it when that is over`);
  });
}

/** Runs a step of the full read on a remote. What it finds while the owner prunes proves nothing, and the next audit repeats it. */
export function readRemote(
  access: Access,
  step: (volume: Volume) => Promise<readonly Finding[]>,
): Promise<readonly Finding[]> {
  return withView(terminal, access, {}, async ({ volume, remote }) => {
    const findings = await step(volume);
    return findings.length > 0 && (await hasDroppedSince(remote, volume.head)) ? [] : findings;
  });
}
