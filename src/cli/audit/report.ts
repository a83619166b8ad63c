/** Prints the result of an audit: what it proved, or the damage that it found. */
import { claimsOf } from '../../audit/claims.js';
import type { Outcome } from '../../audit/verifier.js';
import { toHex, type Hash } from '../../encoding/bytes.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import type { Traffic } from '../../remote/remote.js';
import type { Anchor } from '../../trust/anchor.js';
import type { Scope } from '../../upkeep/checks/auditing.js';
import { findingsOf, type Finding } from '../../upkeep/checks/findings.js';
import type { Volume } from '../../volume/volume.js';
import { type Lines, paint, report } from '../output/print.js';
import { showByteRanges, showCount, showSize, showTraffic } from '../output/units.js';
import { claimLines } from './claim-lines.js';

const SHOWN_FINDINGS = 20;

export function findingJson({ reason, first, last, inode, path, ranges, isIgnored, fork }: Finding) {
  const name = path === undefined ? null : decodeName(path);
  return {
    path: name,
    inode: inode ?? null,
    version: first ?? null,
    lastVersion: last ?? null,
    ranges,
    reason,
    ...(isIgnored && { ignored: true }),
    ...(fork && { fork: decodeName(fork) }),
  };
}

export function findingLine({ reason, first, last, inode, path, ranges, isIgnored, fork }: Finding): string {
  const where = [
    path === undefined ? (inode === undefined ? '' : `inode ${inode}`) : showName(path || '.'),
    first === undefined ? '' : first === last ? `version ${first}` : `versions ${first}..${last}`,
    fork ? `ignored in the fork ${showName(fork)}` : isIgnored ? 'ignored' : '',
    ranges.length > 0 ? showByteRanges(ranges) : '',
  ].filter(Boolean);
  return `  ${where.join(', ')}${where.length > 0 ? ': ' : ''}${printable(reason)}`;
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
  readonly acceptedSamples?: number;
  readonly unread?: readonly Finding[];
  /** If present, used to look up the paths of damaged files. */
  readonly volume?: Volume;
  readonly traffic?: Traffic;
}

/** Prints the result, sets the exit code, and returns the JSON. */
export function reportAudit(options: { json: boolean; quiet?: boolean }, audited: Audited) {
  const {
    scope,
    loss,
    outcomes,
    proofBytes,
    proveMs,
    verifyMs,
    volume,
    traffic,
    acceptedSamples = 0,
    unread = [],
  } = audited;
  const isSampleSound = outcomes.every((outcome) => outcome.ok);
  const ok = isSampleSound && unread.length === 0;
  const walks = outcomes.flatMap((outcome) => outcome.walk ?? []);
  const walk = walks.at(0);
  const failures = outcomes.flatMap((outcome) => outcome.failures);
  const findings = [...findingsOf(failures, volume), ...unread];
  const claims = claimsOf(scope, walks, loss);
  const result = {
    ok,
    root: toHex(scope.root),
    samples: scope.treeSamples + scope.historySamples,
    proofBytes,
    version: walk?.version ?? null,
    path: scope.path === undefined ? null : decodeName(scope.path),
    loss,
    ...claims,
    taggedBlocks: outcomes.reduce((sum, outcome) => sum + outcome.taggedBlocks, 0),
    proveMs: proveMs === undefined ? null : Math.round(proveMs),
    verifyMs: Math.round(verifyMs),
    ...traffic,
    acceptedSamples,
    failures: findings.map(findingJson),
  };

  const taken = walks.reduce((sum, { samples }) => sum + samples.length, 0);
  const lines = ok
    ? [
        `${paint('green', 'Audit passed')}: the store answered for every sample${acceptedSamples > 0 ? `, apart from ${acceptedSamples} that fell on accepted loss` : ''}`,
        claimLines(claims, { ...scope, version: result.version as number, loss }),
      ]
    : [
        `${paint('red', 'Audit FAILED')}: ${isSampleSound ? 'the full read met damage' : walk ? `damage in ${failures.length} of ${showCount(taken, 'place')} checked` : 'the proof was refused'}`,
        findings.slice(0, SHOWN_FINDINGS).map(findingLine),
        findings.length > SHOWN_FINDINGS && `  and ${findings.length - SHOWN_FINDINGS} more`,
        walk
          ? `flexfs verify lists all the damage, and ${traffic ? 'flexfs push --repair' : 'flexfs repair'} mends what it can`
          : 'flexfs verify, where the store is, tells whether it is damaged',
      ];
  const how =
    result.taggedBlocks > 0
      ? `one combined block for ${showCount(result.taggedBlocks, 'block')}`
      : 'the sampled blocks';
  const made = result.proveMs === null ? '' : `made in ${result.proveMs} ms and `;
  if (ok && options.quiet) return result;
  report(
    options,
    result,
    lines,
    `Root   ${result.root}`,
    `Proof  ${showSize(proofBytes)} with ${how}, ${made}checked in ${result.verifyMs} ms`,
    traffic && `Wire   ${showTraffic(traffic)}`,
  );
  if (!ok) process.exitCode = 1;
  return result;
}

/** Splits findings into the damage that counts, and the loss that the owner has accepted. */
export function splitAccepted(findings: readonly Finding[]): [Finding[], Finding[]] {
  return [findings.filter(({ isAccepted }) => !isAccepted), findings.filter(({ isAccepted }) => isAccepted)];
}

export function acceptedLine(accepted: readonly Finding[]): Lines {
  return (
    accepted.length > 0 && `Loss in ${showCount(accepted.length, 'place')} was accepted; --json lists it`
  );
}
