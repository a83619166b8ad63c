/** The options that say what an audit covers, which `audit` and `challenge` share. */
import type { Argv } from 'yargs';
import { samplesFor } from '../../audit/challenge.js';
import { fromHex, type Hash } from '../../encoding/bytes.js';
import { parseCount } from '../../encoding/quantities.js';
import { decodeName } from '../../encoding/text.js';
import type { Head } from '../../format/head.js';
import { isVersionNumber } from '../../history/select.js';
import type { KeyNeed } from '../../operations/frontend.js';
import type { Scope } from '../../upkeep/checks/auditing.js';
import { UnableError, UsageError } from '../../util/errors.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { flag, TARGET, text, VERSION_HELP } from '../command.js';
import { asReplica, findPath, type Target, targetOf } from '../input/target.js';
import { parseVersion, parseVersionRange } from '../input/versions.js';

const MAX_AUDIT_SAMPLES = 10_000_000;
const DEFAULT_LOSS = 0.01;

export function withAuditOptions<Options>(cli: Argv<Options>) {
  return cli
    .positional('target', TARGET)
    .option('root', text("Trust this root hash, in hex, instead of this machine's record; needs no key"))
    .option('at', text(`Audit only the files of one version. ${VERSION_HELP}`))
    .option('versions', text('Audit only what a range of versions changed, such as 10..20'))
    .option('path', text('Audit only this file or folder'))
    .option(
      'samples',
      text('Take this many samples by bytes, and as many again split between versions and files'),
    )
    .option(
      'confidence',
      text('The probability of detecting a loss of the size given by --loss [default: 99%]'),
    )
    .option('loss', text('The smallest share of lost data that the audit should detect [default: 1%]'))
    .option('blocks', flag('Put the sampled blocks themselves in the proof, even if they have block tags'))
    .conflicts('versions', ['at', 'path'])
    .conflicts('samples', 'confidence');
}

export interface AuditOptions {
  readonly target?: string;
  readonly C?: string;
  readonly at?: string;
  readonly versions?: string;
  readonly path?: string;
  readonly samples?: string;
  readonly confidence?: string;
  readonly loss?: string;
  readonly blocks?: boolean;
}

export function parseRoot(given: string): Hash {
  if (!/^[0-9a-f]{64}$/i.test(given))
    throw new UsageError('--root needs the 64 hex digits that flexfs status shows');
  return fromHex(given);
}

/** Parses a fraction, written as `0.99` or `99%`. */
function parseShare(option: string, given: string): number {
  const share = /^(\d*\.?\d+(e-\d+)?)%?$/.test(given)
    ? parseFloat(given) / (given.endsWith('%') ? 100 : 1)
    : NaN;
  if (share > 0 && share < 1) return share;
  throw new UsageError(`${option} needs a share above 0 and below 1, such as 0.99 or 99%, not '${given}'`);
}

export function lossOf({ loss }: AuditOptions): number {
  return loss === undefined ? DEFAULT_LOSS : parseShare('--loss', loss);
}

/** A TARGET inside a mount narrows the audit to it, as --path does. The working directory does not. */
export function auditTarget(options: AuditOptions): Target {
  const target = asReplica(targetOf(options));
  if (options.path !== undefined) return asReplica(findPath(options.path, options.target ?? options.C));
  if (options.target === undefined || target.path === '') return { ...target, path: '' };
  if (options.versions !== undefined)
    throw new UsageError('--versions covers whole versions; name the mount, not a path in it');
  return target;
}

/** An audit needs the passphrase only to resolve a path, a tag, a branch or a time. */
export function keyNeedOf({ at, versions }: AuditOptions, path: Path): KeyNeed {
  return path === '' && /^((\d+|latest)( |\.\.|-|$))*$/.test([at ?? [], versions ?? []].flat().join(' '))
    ? 'optional'
    : 'needed';
}

function samplesOf(options: AuditOptions, path: Path) {
  const tree = options.versions === undefined ? 1 : 0;
  const history = options.at === undefined && path === '' ? 1 : 0;
  const confidence = parseShare('--confidence', options.confidence ?? '99%');
  const each = samplesFor({ confidence, loss: lossOf(options) });
  const total =
    options.samples === undefined ? each * (tree + history) : parseCount('--samples', options.samples);
  if (total > MAX_AUDIT_SAMPLES) {
    throw new UsageError(
      `that takes ${total} samples, and the most is ${MAX_AUDIT_SAMPLES}; flexfs verify reads everything`,
    );
  }
  const treeSamples = Math.ceil((total * tree) / (tree + history));
  const historySamples = total - treeSamples;
  return { treeSamples, historySamples, fileSamples: treeSamples, versionSamples: historySamples };
}

function bareNumber(given: string): number {
  if (isVersionNumber(given)) return Number(given);
  throw new UsageError(`with only a root to go by, name versions by number, not '${given}'`);
}

/**
 * Works out what an audit covers. If the user gives a `root`, the default version is the newest under that
 * root, whatever the store's head says. Otherwise the anchor has vouched for the head, and an audit of the
 * whole volume covers the head too.
 */
export function scopeOf(
  options: AuditOptions,
  path: Path,
  trust: { head?: Head; volume?: Volume; root?: Hash },
): Scope {
  const { volume } = trust;
  const head = trust.root ? undefined : (volume?.head ?? trust.head);
  const root = trust.root ?? (head as Head).layer2.hash;
  const { at, versions } = options;
  const number = (given: string) =>
    volume && !(trust.root && isVersionNumber(given))
      ? parseVersion(volume, given, path).version.number
      : bareNumber(given);
  const range = (given: string) =>
    volume ? parseVersionRange(volume, given) : given.split('..').map(bareNumber);
  const tip = head && (volume?.tip.number ?? head.branches.find(({ name }) => name === head.branch)?.tip);
  const version = at === undefined ? tip : number(at);
  const [first, last = first] = versions === undefined ? [] : range(versions);
  const then =
    path === '' || !volume ? undefined : volume.versions.find(version ?? volume.versions.newest.number);
  if (then && !volume?.versions.treeOf(then).resolve(path)) {
    throw new UnableError(`version ${then.number} has no ${decodeName(path)}; name one that does with --at`);
  }
  const isWhole = at === undefined && versions === undefined && path === '';
  return {
    format: 2,
    root,
    version,
    path: path || undefined,
    first,
    last,
    ...samplesOf(options, path),
    ...(head && isWhole && { headKey: head.publicKey, headSequence: head.sequence }),
  };
}

/**
 * Throws for an encrypted volume. Checking a proof of a path needs the key that hides names, which no third
 * party should have.
 */
export function refuseHiddenPath({ encryption }: Volume): void {
  if (encryption.isSecret)
    throw new UnableError(
      'the names of an encrypted volume cannot be proved to others; flexfs audit --path works',
    );
}
