import { posix } from 'node:path';
import { MAX_SAMPLES, encodeChallenge } from '../../audit/challenge.js';
import { toHex } from '../../encoding/bytes.js';
import { encodeName, printable } from '../../encoding/text.js';
import { readTrusted } from '../../operations/client/read.js';
import { freshSeed, type Scope } from '../../upkeep/checks/auditing.js';
import { tagKeyOf } from '../../upkeep/checks/tagging.js';
import { UsageError } from '../../util/errors.js';
import { OUTPUT_OPTIONS, writeOutput } from '../audit/files.js';
import {
  auditTarget,
  keyNeedOf,
  parseRoot,
  refuseHiddenPath,
  scopeOf,
  withAuditOptions,
} from '../audit/options.js';
import { defineCommand } from '../command.js';
import { terminal } from '../input/terminal.js';
import { report } from '../output/print.js';
import { showCount } from '../output/units.js';

export const command = defineCommand({
  usage: 'challenge [target]',
  summary: "Write a random audit challenge, for a store's holder to answer with flexfs prove",
  examples: [['challenge --root ROOT -o today.challenge', 'Write a challenge from a root hash alone']],
  options: (cli) => withAuditOptions(cli).options(OUTPUT_OPTIONS),
  async run(options) {
    const root = options.root === undefined ? undefined : parseRoot(options.root);
    let scope: Scope & { tagKey?: number };
    if (root && (options.target ?? options.C) === undefined) {
      scope = scopeOf(options, encodeName(posix.resolve('/', options.path ?? '').slice(1)), { root });
    } else {
      const target = auditTarget(options);
      scope = await readTrusted(
        terminal,
        target,
        { root, key: keyNeedOf(options, target.path) },
        ({ volume, anchor }) => {
          if (target.path) refuseHiddenPath(volume);
          const tagKey = anchor?.secretKey && !options.blocks ? tagKeyOf(anchor).id : undefined;
          return { ...scopeOf(options, target.path, { volume, root }), tagKey };
        },
      );
    }
    const challenge = { ...scope, seed: freshSeed() };
    if (Math.max(challenge.treeSamples, challenge.historySamples) > MAX_SAMPLES) {
      throw new UsageError(`a challenge has at most ${MAX_SAMPLES} samples of each kind; make several`);
    }
    writeOutput(options, encodeChallenge(challenge));
    const samples = challenge.treeSamples + challenge.historySamples;
    const { output } = options;
    report(
      options,
      { output, root: toHex(scope.root), samples },
      printable(`Wrote a challenge of ${showCount(samples, 'sample')} to ${output}`),
    );
  },
});
