/** The one parser for a version as people type it. */
import type { Binary } from '../../encoding/bytes.js';
import { decodeName } from '../../encoding/text.js';
import type { Version } from '../../format/version.js';
import { UnableError, UsageError } from '../../util/errors.js';
import type { ReadableVolume } from '../interfaces.js';
import type { Path } from '../tree.js';
import { earlierStates, type State } from './earlier.js';
import { NotATimeError, parseMoment } from './moment.js';
import { LATEST, isVersionNumber, namedVersion, selectVersion } from './select.js';

export interface Revision extends State {
  /** It was named by a time, and later versions have been pruned, so the one that was meant may be gone. */
  readonly mayBeTooOld?: boolean;
}

const STEPS_BACK = /^(.*?)~(\d{0,9})$/s;

/** The plain form of a version, if it is written in one of the other ways that people know. */
function plainFormOf(text: Binary): Binary | undefined {
  if (text === LATEST || isVersionNumber(text) || text.startsWith('@')) return text;
  if (/^(head|latest)?$/i.test(text)) return LATEST;
  if (/^v\d{1,15}$/i.test(text)) return String(Number(text.slice(1)));
  try {
    parseMoment(decodeName(text));
    return `@${text}`;
  } catch (error) {
    // Only what starts as a time gets the message of one. 'v1.2' is a tag that does not exist.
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
 * Takes all that `selectVersion` does, and `HEAD`, `v12`, a time without its `@`, and `V~N`. That is N versions before V, or
 * with a path, N changes of that path. A tag or branch of the same name wins.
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
