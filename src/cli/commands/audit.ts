import { writeLastAudit } from '../../trust/last-audit.js';
import { runAudit } from '../../volume/auditing.js';
import { percent } from '../../volume/pace.js';
import { tagKeyOf } from '../../volume/tagging.js';
import { readTrusted } from '../access.js';
import { auditTarget, lossOf, parseRoot, scopeOf, withAuditOptions } from '../audit-options.js';
import { reportAudit } from '../audit-report.js';
import { defineCommand } from '../command.js';
import { Progress, notify } from '../output.js';

export const command = defineCommand({
  usage: 'audit [target]',
  summary: 'Prove from a sample that the store still holds every version',
  examples: [
    ['audit ~/work', 'Notices a loss of 1% with 99% certainty'],
    ['audit work.flexfs --root 9f2c…', 'As a third party, with nothing but the root'],
  ],
  options: (cli) => withAuditOptions(cli),
  async run(options) {
    const root = options.root === undefined ? undefined : parseRoot(options.root);
    const loss = lossOf(options);
    const target = auditTarget(options);
    await readTrusted(target, root, ({ volume, anchor }) => {
      const scope = scopeOf(options, target.path, { volume, root });
      const tagKey =
        anchor && !options.blocks && volume.store.tags.keyId !== 0 ? tagKeyOf(anchor) : undefined;
      const progress = new Progress();
      const run = runAudit(volume, scope, tagKey, (share) =>
        progress.update(() => `Auditing: ${percent(share, 1)}`),
      );
      progress.end();
      if (scope.root !== volume.head.layer2.hash)
        notify('the store has gone on since that root; its newer versions are not covered');
      const { ok, version, samples, tree, history } = reportAudit(options, { ...run, scope, loss, volume });
      // A narrow audit that passes must not hide a wide one that failed.
      if (!anchor || (ok && !(tree && history && scope.first === undefined))) return;
      writeLastAudit(volume.store.path, {
        volumeId: anchor.volumeId,
        time: new Date().toISOString(),
        ok,
        version,
        samples,
      });
    });
  },
});
