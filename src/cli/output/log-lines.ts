import { fromBinary, type Binary } from '../../encoding/bytes.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import { commitMessageOf, headerOf, type GitObject } from '../../format/git.js';
import { leadsTo, type Version } from '../../format/version.js';
import { nameOfUser } from '../../history/author-filter.js';
import { countIn, type Span } from '../../history/bursts.js';
import { makerOf, makerOfAll, type Changes } from '../../history/changes.js';
import { ancestorAt } from '../../history/history.js';
import type { Item } from '../../history/timeline.js';
import { tagsOf } from '../../volume/labels.js';
import { THIS_MACHINE, userOf } from '../../volume/origin.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { showKind, showPath } from './changes.js';
import { type Folding, foldGit } from './git-folders.js';
import { paint } from './print.js';
import { showCount, showSize, showTime } from './units.js';

const SHOWN_CHANGES = 3;

/**
 * Decodes a Git commit's author and message. Its `encoding` header names the encoding, if that is not UTF-8.
 */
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

function causeOf({ cause, source, sourceEnd }: Version): string[] {
  if (cause === 'init') return ['new volume'];
  if (cause === 'autosave') return ['(saved while open)'];
  if (cause === 'merge') return [source === undefined ? '(merged)' : `(merge of ${source})`];
  if (cause === 'import') return ['(imported)'];
  if (cause === 'rollback') return [`(rollback to ${source})`];
  if (cause === 'undo') return [`(undo of ${source}${sourceEnd === source ? '' : `..${sourceEnd}`})`];
  return cause === 'restore' ? [`(restore from ${source})`] : [];
}

/** Names a version's user and machine, each only if it is not the reader's. */
function originOf({ user, machine = THIS_MACHINE }: Version): string[] {
  const own = userOf();
  // One person may have another uid on each machine.
  const isOwn = machine !== THIS_MACHINE && user?.name ? user.name === own.name : user?.uid === own.uid;
  const words = [
    ...(user && !isOwn ? [`by ${printable(nameOfUser(user))}`] : []),
    ...(machine === THIS_MACHINE ? [] : [`on ${showName(machine)}`]),
  ];
  return words.length > 0 ? [`(${words.join(' ')})`] : [];
}

/** The first few changes, on one line. `here` is the folder that paths are shown from. */
export function summaryOf(
  { changes: all, complete, isLost }: Changes,
  here: Path,
  folding?: Folding,
): string {
  if (isLost) return '(what changed is partly lost)';
  const changes = foldGit(all, folding);
  const shown = changes.slice(0, SHOWN_CHANGES).map((change, index) => {
    return `${change.kind === changes[index - 1]?.kind ? '' : `${showKind(change.kind)} `}${showPath(change, here)}`;
  });
  const hidden = changes.length - shown.length;
  if (!complete || hidden > 0) shown.push(complete ? `and ${hidden} more` : 'and many more');
  return shown.join(', ');
}

/** Formats each item of a log as one line. */
export class LogLines {
  private readonly width: number;
  private readonly tags: ReturnType<typeof tagsOf>;

  constructor(
    private readonly volume: Volume,
    private readonly here: Path,
    private readonly folding: Folding,
  ) {
    this.width = String(volume.kind.lastListed(volume).number).length;
    this.tags = tagsOf(volume);
  }

  tagsIn({ spans, last }: Item): string[] {
    return this.tags
      .filter(({ version }) =>
        spans.some((span) => span.first.number <= version && version <= span.last.number),
      )
      .filter(({ version }) => leadsTo(this.volume.versions.find(version) ?? last, last))
      .map(({ name, version }) =>
        paint('cyan', `[${showName(name)}${version === last.number ? '' : ` at ${version}`}]`),
      );
  }

  lineOf(item: Item): string {
    const { first, last, spans, isFolded, changes } = item;
    const run = item.run ?? last.runs?.[0];
    const count = isFolded ? spans.reduce((sum, span) => sum + countIn(this.volume, span), 0) : 0;
    const addedBytes = spans.reduce((sum, span) => sum + this.bytesAddedBy(span), 0);
    const summary =
      summaryOf(changes, this.here, this.folding) || (last.cause === 'init' ? '' : 'times or links only');
    const program = item.run ? 'run' : makerOfAll(first, changes) || last.program;
    const what = [
      ...originOf(last),
      ...(run ? [paint('green', `$ ${printable(decodeName(run.command))}`)] : []),
      ...(count > 1 ? [`(${showCount(count, 'version')} from ${first.number})`] : causeOf(last)),
      summary,
      ...(!run && changes.changes.some((change) => makerOf(first, change) !== program) && first.folderMaker
        ? [`(new folders by ${showName(first.folderMaker)})`]
        : []),
    ];
    return [
      paint('yellow', String(last.number).padStart(this.width)),
      showTime(last.time),
      (addedBytes > 0 ? `+${showSize(addedBytes)}` : '').padStart(11),
      showName(program).padEnd(10),
      [...this.tagsIn(item), ...(last.commit ? [subjectOf(last.commit)] : what)].join(' ').trimEnd(),
    ].join('  ');
  }

  /**
   * Sums the bytes added in a span. Each version records the total of its burst so far, so a long burst is
   * not read version by version.
   */
  private bytesAddedBy({ first, last }: Span): number {
    let bytes = 0;
    for (let version: Version | undefined = last; version && version.number >= first.number;) {
      const { start = version.number, addedBytes = 0 }: Partial<Version['burst']> = version.burst ?? {};
      bytes += version.addedBytes + addedBytes;
      if (start <= first.number) return bytes - (first.burst?.addedBytes ?? 0);
      version = ancestorAt(this.volume, start - 1, last);
    }
    return bytes;
  }
}
