/** The one parser for a version as people type it. */
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import type { Version } from '../format/version.js';
import { UnableError, UsageError } from '../util/errors.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { LATEST } from '../volume/labels.js';
import type { Path } from '../volume/tree.js';
import { earlierStates, type State } from './earlier.js';
import { NotATimeError, parseMoment } from './moment.js';
import { isVersionNumber, namedVersion, selectVersion } from './select.js';

export interface Revision extends State {
  /**
   * True if the version was chosen by time and the one after it has been pruned, so the version that the user
   * meant may be gone.
   */
  readonly mayBeTooOld?: boolean;
}

const STEPS_BACK = /^(.*?)~(\d{0,9})$/s;

/**
 * Rewrites forms such as `HEAD`, `v12` or a bare time into those that `selectVersion` accepts. Returns
 * undefined for any other text.
 */
function plainFormOf(text: Binary): Binary | undefined {
  if (text === LATEST || isVersionNumber(text) || text.startsWith('@')) return text;
  if (/^(head|latest)?$/i.test(text)) return LATEST;
  if (/^v\d{1,15}$/i.test(text)) return String(Number(text.slice(1)));
  try {
    parseMoment(decodeName(text));
    return `@${text}`;
  } catch (error) {
    // Report an error about times only for text that starts like a time. 'v1.2' is just an unknown tag.
    if (error instanceof NotATimeError || (error instanceof UsageError && /^[a-z]+[-\d]/i.test(text)))
      return undefined;
    throw error;
  }
}

/** True if a word can stand for a version, whether or not there is such a version. */
export function isRevision(volume: ReadableVolume, text: Binary): boolean {
  if (text !== '' && (namedVersion(volume, text) !== undefined || plainFormOf(text) !== undefined))
    return true;
  const [, start] = STEPS_BACK.exec(text) ?? [];
  return start !== undefined && (start === '' || isRevision(volume, start));
}

function stepsBack(volume: ReadableVolume, from: State, count: number, text: Binary): State {
  let state = from;
  let taken = 0;
  const { versions } = volume;
  const ancestors = function* (): Generator<State> {
    for (let version: Version | undefined = from.version; (version = versions.parentOf(version));)
      yield { version, path: '' };
  };
  for (const earlier of count === 0
    ? []
    : from.path === ''
      ? ancestors()
      : earlierStates(volume, from.path, from.version)) {
    state = earlier;
    if (++taken === count) break;
  }
  if (taken === count) return state;
  const what = from.path === '' ? 'earlier versions' : `earlier states of ${decodeName(from.path)}`;
  throw new UnableError(`'${decodeName(text)}' goes back too far: the number of ${what} is ${taken}`);
}

/**
 * Resolves every form that `selectVersion` accepts, and also `HEAD`, `v12`, a time without its `@`, and
 * `V~N`. `V~N` is N versions before V or, with a path, N changes of that path before V. A tag or branch whose
 * name looks like one of the added forms takes precedence.
 */
export function resolveRevision(volume: ReadableVolume, text: Binary, path: Path = ''): Revision {
  const isName = !isVersionNumber(text) && namedVersion(volume, text) !== undefined;
  const [, start, count] = (!isName && STEPS_BACK.exec(text)) || [];
  if (start !== undefined) {
    const from = resolveRevision(volume, start || LATEST, path);
    return stepsBack(volume, from, Number(count || 1), text);
  }
  const plain = isName || text === '' ? text : (plainFormOf(text) ?? text);
  const version = selectVersion(volume, plain);
  const isBeforeGap = version.number < volume.tip.number && !volume.versions.has(version.number + 1);
  return { version, path, mayBeTooOld: plain.startsWith('@') && isBeforeGap };
}
