/** Says what an audit proved, or what it found. */
import { confidenceOf } from '../../audit/challenge.js';
import type { Outcome } from '../../audit/verifier.js';
import { toHex, type Hash } from '../../encoding/bytes.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import type { Traffic } from '../../remote/remote.js';
import type { Anchor } from '../../trust/anchor.js';
import type { Scope } from '../../volume/checks/auditing.js';
import { findingsOf, type Finding } from '../../volume/checks/findings.js';
import type { Volume } from '../../volume/volume.js';
import { paint, report } from '../output/print.js';
import { showByteRanges, showCount, showSize, showTraffic } from '../output/units.js';

const SHOWN_FINDINGS = 20;

export function findingJson({ reason, first, last, inode, path, ranges }: Finding) {
  const name = path === undefined ? null : decodeName(path);
  return {
    path: name,
    inode: inode ?? null,
    version: first ?? null,
    lastVersion: last ?? null,
    ranges,
    reason,
  };
}

export function findingLine({ reason, first, last, inode, path, ranges }: Finding): string {
  const where = [
    path === undefined ? (inode === undefined ? '' : `inode ${inode}`) : showName(path || '.'),
    first === undefined ? '' : first === last ? `version ${first}` : `versions ${first}..${last}`,
    ranges.length > 0 ? showByteRanges(ranges) : '',
  ].filter(Boolean);
  return `  ${where.join(', ')}${where.length > 0 ? ': ' : ''}${printable(reason)}`;
}

/** Rounds down, and never to 100%: no sample is that sure. */
function showShare(share: number): string {
  return `${Math.min(99.9999, Math.floor(share * 1e6 + 1e-6) / 1e4)
    .toFixed(share < 0.999 ? 2 : 4)
    .replace(/\.?0+$/, '')}%`;
}

/** What was audited. */
export interface Subject extends Pick<Audited, 'volume' | 'traffic'> {
  readonly location: string;
  readonly newestRoot: Hash;
  readonly anchor?: Anchor;
}

export interface Audited {
  readonly scope: Scope;
  readonly loss: number;
  readonly outcomes: readonly Outcome[];
  readonly proofBytes: number;
  readonly proveMs?: number;
  readonly verifyMs: number;
  /** To give files their names. */
  readonly volume?: Volume;
  readonly traffic?: Traffic;
}

/** Prints the result, sets the exit code, and returns the JSON. */
export function reportAudit(options: { json: boolean }, audited: Audited) {
  const { scope, loss, outcomes, proofBytes, proveMs, verifyMs, volume, traffic } = audited;
  const ok = outcomes.every((outcome) => outcome.ok);
  const walk = outcomes.find((outcome) => outcome.walk)?.walk;
  const failures = outcomes.flatMap((outcome) => outcome.failures);
  const findings = findingsOf(failures, volume);
  const part = (samples: number, bytes = 0) =>
    samples > 0 ? { samples, bytes, confidence: confidenceOf({ samples, loss }) } : null;
  const result = {
    ok,
    root: toHex(scope.root),
    samples: scope.treeSamples + scope.historySamples,
    proofBytes,
    version: walk?.version ?? null,
    path: scope.path === undefined ? null : decodeName(scope.path),
    loss,
    tree: part(scope.treeSamples, walk?.treeWeight),
    history: part(scope.historySamples, walk?.historyWeight),
    taggedBlocks: outcomes.reduce((sum, outcome) => sum + outcome.taggedBlocks, 0),
    proveMs: proveMs === undefined ? null : Math.round(proveMs),
    verifyMs: Math.round(verifyMs),
    ...traffic,
    failures: findings.map(findingJson),
  };

  const proved = (what: string, done: typeof result.tree) =>
    done
      ? [
          `  ${what} (${showSize(done.bytes)}): ${showCount(done.samples, 'sample')}, which would notice a loss of ${+(100 * loss).toPrecision(6)}% of it with ${showShare(done.confidence)} certainty`,
        ]
      : [];
  const span = scope.first === undefined ? 'all versions' : `versions ${scope.first}..${scope.last}`;
  const lines = ok
    ? [
        `${paint('green', 'Audit passed')}: the store answered for every sample`,
        ...proved(
          `${scope.path === undefined ? 'The tree' : showName(scope.path)} in version ${result.version}`,
          result.tree,
        ),
        ...proved(`What ${span} changed`, result.history),
      ]
    : [
        `${paint('red', 'Audit FAILED')}: ${walk ? `damage in ${failures.length} of ${showCount(result.samples, 'sample')}` : 'the proof was refused'}`,
        ...findings.slice(0, SHOWN_FINDINGS).map(findingLine),
        ...(findings.length > SHOWN_FINDINGS ? [`  and ${findings.length - SHOWN_FINDINGS} more`] : []),
        ...(walk ? ['flexfs verify lists all the damage'] : []),
      ];
  const how =
    result.taggedBlocks > 0
      ? `one combined block for ${showCount(result.taggedBlocks, 'block')}`
      : 'the sampled blocks';
  const made = result.proveMs === null ? '' : `made in ${result.proveMs} ms and `;
  report(
    options,
    result,
    ...lines,
    `Root   ${result.root}`,
    `Proof  ${showSize(proofBytes)} with ${how}, ${made}checked in ${result.verifyMs} ms`,
    ...(traffic ? [`Wire   ${showTraffic(traffic)}`] : []),
  );
  if (!ok) process.exitCode = 1;
  return result;
}
