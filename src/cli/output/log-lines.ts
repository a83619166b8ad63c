import { fromBinary, type Binary } from '../../encoding/bytes.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import { headerOf, commitMessageOf, type GitObject } from '../../format/git.js';
import type { Version } from '../../format/version.js';
import { lastListed } from '../../volume/history/history.js';
import { changesIn, type Changes, type LogEntry } from '../../volume/history/log.js';
import { tagsOf } from '../../volume/labels.js';
import type { Volume } from '../../volume/volume.js';
import { showKind, showPath } from './changes.js';
import { paint } from './print.js';
import { showCount, showSize, showTime } from './units.js';

const SHOWN_CHANGES = 3;

/** A burst is at least this many versions by one program, each soon after the last. */
const BURST_VERSIONS = 10;
const BURST_GAP_MS = 2000;

/** A commit says which encoding its text is in, if that is not UTF-8. */
export function describeCommit(commit: GitObject): { commit: string; author: string; message: string } {
  const decode = (text: Binary): string => {
    const encoding = headerOf(commit, 'encoding');
    try {
      return encoding ? new TextDecoder(encoding).decode(fromBinary(text)) : decodeName(text);
    } catch {
      return decodeName(text);
    }
  };
  const author = (headerOf(commit, 'author') ?? '').replace(/ \d+ [-+]\d+$/, '');
  return { commit: commit.id, author: decode(author), message: decode(commitMessageOf(commit)) };
}

function subjectOf(commit: GitObject): string {
  return `${paint('cyan', commit.id.slice(0, 10))} ${printable(describeCommit(commit).message.split('\n', 1)[0])}`;
}

function causeOf({ cause, source }: Version): string[] {
  if (cause === 'init') return ['new volume'];
  if (cause === 'autosave') return ['(saved while open)'];
  if (cause === 'merge') return ['(merged)'];
  if (cause === 'rollback') return [`(rollback to ${source})`];
  return cause === 'restore' ? [`(restore from ${source})`] : [];
}

function summaryOf({ changes, complete }: Changes, version?: Version): string {
  const shown = changes.slice(0, SHOWN_CHANGES).map((change, index) => {
    return `${change.kind === changes[index - 1]?.kind ? '' : `${showKind(change.kind)} `}${showPath(change)}`;
  });
  const hidden = changes.length - shown.length;
  if (!complete || hidden > 0) shown.push(complete ? `and ${hidden} more` : 'and many more');
  const what =
    shown.length > 0 ? [shown.join(', ')] : version?.cause === 'init' ? [] : ['times or links only'];
  return [...(version ? causeOf(version) : []), ...what].join(' ');
}

function line(
  numbers: string,
  { time, addedBytes, program }: Pick<Version, 'time' | 'addedBytes' | 'program'>,
  what: string,
): string {
  const added = addedBytes > 0 ? `+${showSize(addedBytes)}` : '';
  return [
    paint('yellow', numbers),
    showTime(time),
    added.padStart(11),
    showName(program).padEnd(10),
    what,
  ].join('  ');
}

/** Neighbouring entries that may turn out to be a burst. It keeps only the few that it may have to show. */
class Run {
  readonly entries: LogEntry[];
  count = 1;
  addedBytes: number;
  program: string;
  oldest: Version;

  constructor(readonly newest: LogEntry) {
    this.entries = [newest];
    this.oldest = newest.version;
    ({ addedBytes: this.addedBytes, program: this.program } = newest.version);
  }

  /** The saves of a single file are never folded: each of them is what the reader is looking for. */
  takes(entry: LogEntry): boolean {
    const { version } = entry;
    const foldable = (each: LogEntry) => each.isDirectory && ['save', 'change'].includes(each.version.cause);
    const sameProgram = version.program === this.program || version.program === '' || this.program === '';
    if (!foldable(this.newest) || !foldable(entry) || entry.path !== this.newest.path) return false;
    if (!sameProgram || this.oldest.time - version.time > BURST_GAP_MS) return false;
    if (++this.count < BURST_VERSIONS) this.entries.push(entry);
    this.addedBytes += version.addedBytes;
    this.program ||= version.program;
    this.oldest = version;
    return true;
  }
}

export function* logLines(volume: Volume, entries: Iterable<LogEntry>, fold: boolean): Generator<string> {
  const width = String(lastListed(volume).number).length;
  const tags = new Map<number, string>();
  for (const { name, version } of tagsOf(volume)) {
    tags.set(version, `${tags.get(version) ?? ''}${paint('cyan', `[${showName(name)}]`)} `);
  }
  function* show(run: Run): Generator<string> {
    const { version: last, path } = run.newest;
    if (run.count >= BURST_VERSIONS) {
      const changes = summaryOf(changesIn(volume, { first: run.oldest, last }, path));
      const what = `${tags.get(last.number) ?? ''}(${showCount(run.count, 'version')} from ${run.oldest.number}) ${changes}`;
      yield line(String(last.number).padStart(width), { ...run, time: last.time }, what);
      return;
    }
    for (const entry of run.entries) {
      const { version } = entry;
      yield line(
        String(version.number).padStart(width),
        version,
        (tags.get(version.number) ?? '') +
          (version.commit ? subjectOf(version.commit) : summaryOf(entry.details(), version)),
      );
    }
  }
  let run: Run | undefined;
  for (const entry of entries) {
    if (fold && !tags.has(entry.version.number) && run?.takes(entry)) continue;
    if (run) yield* show(run);
    run = new Run(entry);
  }
  if (run) yield* show(run);
}
