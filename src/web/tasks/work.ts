/** The tasks: work that reads all of history, or samples it. */
import { decodeChallenge, type Challenge } from '../../audit/challenge.js';
import { prove } from '../../audit/prover.js';
import type { Binary } from '../../encoding/bytes.js';
import { decodeName, encodeName } from '../../encoding/text.js';
import { findPaths, globMatcher } from '../../history/search/find.js';
import { grep } from '../../history/search/grep.js';
import { LineMatcher } from '../../history/search/line-matcher.js';
import { PathUsage, usageOf } from '../../history/search/usage.js';
import type { StepOptions } from '../../history/steps.js';
import { readVolume, type Reading } from '../../operations/client/read.js';
import { withView } from '../../operations/client/remotes.js';
import type { Frontend, VolumeLocation } from '../../operations/frontend.js';
import { oldIgnoredTrees } from '../../operations/merge-bases.js';
import { serverProver, walkingProver } from '../../remote/audit.js';
import type { Access } from '../../remote/remote.js';
import { holdingsOf } from '../../upkeep/checks/auditing.js';
import { UsageError, unlessDamaged } from '../../util/errors.js';
import { isEditorsOwn } from '../../volume/editor-files.js';
import { baseName, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { Match, Matches, TaskEvent, Tasks, Usage } from '../api.js';
import { pathFrom, textFrom } from '../fields.js';

const MOST_MATCHES = 300;
const SHOWN_CHARACTERS = 300;

/** In a history that is much longer, this many of the newest versions are read first, for an early answer. */
const RECENT_VERSIONS = 10_000;

/** The picture of space has each folder's largest entries, and goes no deeper than to this share of the whole. */
const USAGE = { entries: 40, share: 0.002, depth: 32 };

export interface TaskContext {
  readonly frontend: Frontend;
  readonly location: VolumeLocation;
  readonly emit: (event: TaskEvent<unknown>) => void;
}

/** A part of a long line, around the first match. */
function excerpt(line: string, text: string): string {
  const start =
    line.length > SHOWN_CHARACTERS ? Math.max(0, line.toLowerCase().indexOf(text.toLowerCase()) - 60) : 0;
  const end = start + SHOWN_CHARACTERS;
  return `${start > 0 ? '…' : ''}${line.slice(start, end)}${end < line.length ? '…' : ''}`;
}

/** Case never matters. A name with `*` or `?` is a pattern, and any other is a part of the name. */
function matchesOf(volume: Volume, text: string, inContent: boolean, options: StepOptions): Matches {
  let isDamaged = false;
  const onDamage = () => void (isDamaged = true);
  let rows: Match[];
  if (inContent) {
    const matcher = new LineMatcher(text, { isFixed: true, ignoresCase: true });
    const hits = grep(volume, matcher, {
      ...options,
      under: '',
      listsPaths: false,
      onDamage,
      onDamagedFile: onDamage,
    });
    rows = hits.map(({ path, first, last, line, text }) => ({ path, first, version: last, line, text }));
  } else {
    const lower = (name: Binary) => decodeName(name).toLowerCase();
    const [wanted, part] = [text.toLowerCase(), text.includes('/') ? (path: Path) => path : baseName];
    const glob = /[*?]/.test(text) ? globMatcher(encodeName(wanted), '') : undefined;
    const matches = (path: Path, isFolder: boolean) =>
      glob?.(encodeName(lower(path)), isFolder) ?? lower(part(path)).includes(wanted);
    rows = findPaths(volume, matches, { ...options, onDamage }).map(({ last, ...found }) => ({
      ...found,
      version: last,
    }));
  }
  const notable = rows.filter(({ path }) => !isEditorsOwn(baseName(path)));
  const shown = (notable.length > 0 ? notable : rows).sort((a, b) => b.version - a.version);
  const present = volume.versions.treeOf(volume.tip);
  const decoded = (row: Match) => ({
    isDeleted: unlessDamaged(() => !present.resolve(row.path)),
    ...row,
    path: decodeName(row.path),
    text: row.text && excerpt(row.text, text),
  });
  return { rows: shown.slice(0, MOST_MATCHES).map(decoded), total: shown.length, isDamaged };
}

function outline(usage: PathUsage, least: number, depth = 0): Usage {
  const { path, isFolder, liveBytes, historyBytes, versions } = usage;
  const sum = (each: PathUsage) => each.liveBytes + each.historyBytes;
  const inside =
    sum(usage) < least || depth === USAGE.depth ? [] : usage.children.toSorted((a, b) => sum(b) - sum(a));
  const children = inside.slice(0, USAGE.entries).map((child) => outline(child, least, depth + 1));
  return {
    path: decodeName(path),
    isFolder: isFolder || usage.children.length > 0,
    liveBytes,
    historyBytes,
    versions,
    children,
  };
}

function progressOf({ emit }: TaskContext): StepOptions {
  let next = 0;
  const onProgress = (progress: number) => {
    if (performance.now() < next) return;
    next = performance.now() + 200;
    emit({ progress: Math.max(0, progress) });
  };
  return { onProgress };
}

function overHistory<Result>(
  context: TaskContext,
  work: (volume: Volume, options: StepOptions) => Result,
): Promise<Result> {
  const read = ({ volume }: Reading) => {
    const from = volume.head.nextVersion - RECENT_VERSIONS;
    if (from > 4 * RECENT_VERSIONS) context.emit({ result: work(volume, { from }), isFinal: false });
    return work(volume, progressOf(context));
  };
  return readVolume(context.frontend, context.location, read, { isPassive: true, workload: 'reading' });
}

/** A server proves by itself. For a bucket, this machine fetches the sampled rows. */
function proveAt(frontend: Frontend, to: Access | string, challenge: Challenge): Promise<Uint8Array> {
  return withView(frontend, to, { judged: false, unlock: () => undefined }, (view) => {
    const prover = serverProver(view.remote, view.theirs) ?? walkingProver(view);
    return prover.prove(challenge);
  });
}

type Work = {
  [Name in keyof Tasks]: (
    context: TaskContext,
    request: Parameters<Tasks[Name]>[0],
  ) => Promise<ReturnType<Tasks[Name]>>;
};

export const WORK: Work = {
  search(context, request) {
    const [text, inContent] = [textFrom(request.text), request.inContent === true];
    if (!/^.{1,1000}$/.test(text)) throw new UsageError('search for one line of up to 1,000 characters');
    return overHistory(context, (volume, options) => matchesOf(volume, text, inContent, options));
  },

  usage(context, request) {
    return overHistory(context, (volume, options) => {
      const top =
        usageOf(
          volume,
          pathFrom(request.path),
          options,
          unlessDamaged(() => oldIgnoredTrees(volume)),
        ) ?? new PathUsage(pathFrom(request.path));
      return outline(top, USAGE.share * (top.liveBytes + top.historyBytes));
    });
  },

  /** The prover judges nothing: the browser decides what to trust. A cache holds only a part, so its remote is asked. */
  async prove({ frontend, location }, request) {
    const challenge = decodeChallenge(textFrom(request.challenge));
    if (challenge.path) throw new UsageError('this challenge is about a path; answer it with flexfs prove');
    const answer = ({ volume, access }: Reading) =>
      access ?? prove(holdingsOf(volume, challenge.root), challenge).bytes;
    const how = { judged: false, key: 'optional', isPassive: true, reportsDamage: true } as const;
    const found = location.url ?? (await readVolume(frontend, location, answer, how));
    const proof = found instanceof Uint8Array ? found : await proveAt(frontend, found, challenge);
    return Buffer.from(proof).toString('base64');
  },
};
