import type { TagKey } from '../../audit/tags.js';
import type { Hash } from '../../encoding/bytes.js';
import { parseDuration } from '../../encoding/quantities.js';
import { readTrusted } from '../../operations/client/read.js';
import type { Access } from '../../remote/remote.js';
import { noteDamage, readAcceptedLoss, writeHealth } from '../../trust/health.js';
import {
  type AuditRun,
  localProver,
  type Prover,
  runAudit,
  type Scope,
} from '../../upkeep/checks/auditing.js';
import type { Finding } from '../../upkeep/checks/findings.js';
import { stepOfFullRead } from '../../upkeep/checks/full-read.js';
import { storedTagKey } from '../../upkeep/checks/tagging.js';
import { faultsMetBy } from '../../upkeep/checks/verify.js';
import { percent } from '../../util/job.js';
import { settingsOf } from '../../volume/settings.js';
import { Volume } from '../../volume/volume.js';
import { auditTarget, keyNeedOf, lossOf, parseRoot, scopeOf, withAuditOptions } from '../audit/options.js';
import { reportAudit, type Subject } from '../audit/report.js';
import { defineCommand, flag, text } from '../command.js';
import { terminal } from '../input/terminal.js';
import { notify } from '../output/print.js';
import { Progress } from '../output/progress.js';

/** Only the owner's audit leaves out accepted loss. One with a given root asks about all that the root covers. */
function runner(root: Hash | undefined) {
  return (prover: Prover, scope: Scope, tagKey: TagKey | undefined): Promise<AuditRun> => {
    const progress = new Progress();
    const onRound = (share: number) => progress.update(() => `Auditing: ${percent(share, 1)}`);
    const accepted = root || !settingsOf(prover).lost ? undefined : readAcceptedLoss(prover.head.volumeId);
    return runAudit(prover, scope, tagKey, onRound, accepted).finally(() => progress.end());
  };
}

/** Damage that the store worked around fails the audit too, since it warns of a failing disk. */
function withFaults(done: AuditRun, faults: readonly string[]): AuditRun {
  const failures = faults.map((failure) => ({ failure }));
  return faults.length > 0
    ? { ...done, outcomes: [...done.outcomes, { ok: false, taggedBlocks: 0, failures }] }
    : done;
}

export const command = defineCommand({
  usage: 'audit [target]',
  summary: 'Check by random sampling that a store or remote still holds every version',
  examples: [
    ['audit ~/work', 'Detect a loss of 1% of the data with 99% certainty'],
    ['audit https://host/work', 'Audit a remote against what this machine last saw of it'],
    ['audit work.flexfs --root ROOT', 'Audit as a third party, who has only the root hash'],
  ],
  options: (cli) =>
    withAuditOptions(cli)
      .option('quiet', flag('Print nothing if the audit passes'))
      .option(
        'read-all-every',
        text(
          'Also read a share of the data in full, so that repeated audits read all of it in this time, such as 30d',
        ),
      )
      .conflicts('read-all-every', ['root', 'at', 'versions', 'path']),
  async run(options) {
    const root = options.root === undefined ? undefined : parseRoot(options.root);
    const run = runner(root);
    const loss = lossOf(options);
    const target = auditTarget(options);
    const { path } = target;
    const periodMs =
      options.readAllEvery === undefined
        ? undefined
        : parseDuration('--read-all-every', options.readAllEvery);
    const readShare = async (volume: Volume) => (periodMs ? stepOfFullRead(volume, periodMs) : []);
    let unread: readonly Finding[] = [];

    const conclude = async (
      done: AuditRun,
      scope: Scope,
      { location, newestRoot, anchor, ...more }: Subject,
    ): Promise<void> => {
      if (scope.root !== newestRoot)
        notify('the store has gone on since that root; its newer versions are not covered');
      const { ok, version, samples, tree, history } = reportAudit(options, {
        ...done,
        ...more,
        scope,
        loss,
        unread,
      });
      // Do not record a partial audit that passed: it would hide a full audit that failed.
      if (!anchor || (ok && !(tree && history && scope.first === undefined))) return;
      const checked = { location, volumeId: anchor.volumeId };
      await writeHealth(checked, 'audit', {
        volumeId: anchor.volumeId,
        time: new Date().toISOString(),
        ok,
        version,
        samples,
      });
      if (!ok) await noteDamage(checked, 'an audit failed');
    };
    const auditAt = async (access: Access) => {
      const { auditRemote, readRemote } = await import('../audit/remote.js');
      if (periodMs) unread = await readRemote(access, readShare);
      await auditRemote(access, { options, path, root, run, conclude });
    };

    if (target.url)
      return auditAt(
        await (await import('../../operations/client/remotes.js')).accessToUrl(terminal, target.url),
      );
    const access = await readTrusted(
      terminal,
      target,
      {
        root,
        key: keyNeedOf(options, path),
        reportsDamage: true,
        workload: periodMs ? 'reading' : undefined,
      },
      async ({ volume, anchor, access }) => {
        // A cache holds only part of its volume, so audit its remote instead.
        if (access) return access;
        const scope = scopeOf(options, path, { volume, root });
        const tagKey = anchor && !options.blocks ? storedTagKey(volume) : undefined;
        const subject = { location: volume.path, newestRoot: volume.head.layer2.hash, anchor, volume };
        const done = await run(localProver(volume), scope, tagKey);
        unread = await readShare(volume);
        return conclude(withFaults(done, faultsMetBy(volume)), scope, subject);
      },
    );
    if (access) await auditAt(access);
  },
});
