/** Describes, for the user, what a passed audit has and has not shown. */
import type { ByteClaim, Claims, ItemClaim } from '../../audit/claims.js';
import { showName } from '../../encoding/text.js';
import type { Scope } from '../../upkeep/checks/auditing.js';
import { type Lines, linesOf } from '../output/print.js';
import { showCount, showFiles, showSize } from '../output/units.js';

type Audited = Pick<Scope, 'path' | 'first' | 'last'> & { readonly version: number; readonly loss: number };

/** Rounds down, and never shows 100%, since sampling cannot give that certainty. */
function showCertainty(share: number): string {
  return `${Math.min(99.9999, Math.floor(share * 1e6 + 1e-6) / 1e4)
    .toFixed(share < 0.999 ? 2 : 4)
    .replace(/\.?0+$/, '')}% certainty`;
}

function showLoss(loss: number): string {
  return `${+(100 * loss).toPrecision(6)}%`;
}

function byBytes(what: string, claim: ByteClaim | null, loss: number): Lines {
  if (!claim) return [];
  const { samples, bytes, confidence } = claim;
  const notices =
    confidence > 0
      ? `which would notice a loss of ${showLoss(loss)} of it with ${showCertainty(confidence)}`
      : 'of which this old kind of challenge skips some, so no certainty can be stated';
  return `${what} (${showSize(bytes)}), by bytes: ${showCount(samples, 'sample')}, ${notices}`;
}

/**
 * The line for sampling by version or by file. `lost` words what a lost item lacks, in the singular and the
 * plural.
 */
function byItem(what: string, lost: [string, string], claim: ItemClaim | null, loss: number): Lines {
  if (!claim) return [];
  const { samples, count, readInFull, blind, confidence } = claim;
  const but =
    blind > 0
      ? `, but for ${blind} with so many changes of names and attributes, or rollbacks, that no data was reached`
      : '';
  const notices =
    samples === count
      ? `each was sampled, which would notice if any one had lost ${lost[0]}`
      : `${showCount(samples, 'sample')}, which would notice with ${showCertainty(confidence)} if ${showLoss(loss)} of them had lost ${lost[1]}`;
  return `${what}: ${notices}${but}; ${showCount(readInFull, 'was', 'were')} small enough to be read in full`;
}

function headLine({ branches, tags, commits, refs }: NonNullable<Claims['head']>): string {
  const names =
    commits + refs > 0
      ? [showCount(refs, 'ref'), showCount(commits, 'commit')]
      : [showCount(branches, 'branch', 'branches')];
  return `The head (${[...names, showCount(tags, 'tag')].join(', ')}): all was checked`;
}

/** Lists what the audit did not check, although a reader might assume that it did. */
function gaps({ tree, history, byFile, byVersion, head, followsNames }: Claims, { first }: Audited): Lines {
  if (!byFile && !byVersion)
    return 'Not checked: single versions and files, the folders that lead to files, and tags. This proof has format 1; a new challenge covers them';
  return [
    !followsNames &&
      'Not checked: that each sampled file can be found by its name, since the prover lacks the passphrase',
    !head &&
      tree &&
      history &&
      first === undefined &&
      'Not checked: tags, branch names, Git refs and ignored files, which the root does not cover',
  ];
}

export function claimLines(claims: Claims, audited: Audited): string[] {
  const { tree, history, byVersion, byFile, head, ignored } = claims;
  const { path, version, first, last, loss } = audited;
  const span = first === undefined ? 'all versions' : `versions ${first}..${last}`;
  const files = showFiles(byFile?.count ?? 0);
  return linesOf([
    byBytes(`${path === undefined ? 'The tree' : showName(path)} in version ${version}`, tree, loss),
    byBytes(`What ${span} changed`, history, loss),
    byItem(
      `By version (${showCount(byVersion?.count ?? 0, 'version')})`,
      ['all that it changed', 'all that they changed'],
      byVersion,
      loss,
    ),
    byItem(`By file (${files})`, ['all its content', 'all their content'], byFile, loss),
    byBytes('What is ignored', ignored?.tree ?? null, loss),
    byItem('By ignored file', ['all its content', 'all their content'], ignored?.byFile ?? null, loss),
    head && headLine(head),
    gaps(claims, audited),
  ]).map((line) => `  ${line}`);
}
