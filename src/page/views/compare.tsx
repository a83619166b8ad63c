/** Two states of a file, side by side. */
import { diffWordsWithSpace } from 'diff';
import type { Comparison, Side } from '../../web/api.js';
import { showCount, showMoment, showSize, visible } from '../format.js';
import { useQuery } from '../loading.js';
import { Await, DownloadButton, Empty, Name, Notice, RestoreButton, Trail } from '../parts/basics.js';
import { MergeButton } from '../parts/changes.js';
import { Picture } from '../parts/picture.js';
import { href, type Fields } from '../route.js';

interface Line {
  readonly number: number;
  readonly text: string;
}

type Row =
  { readonly gap: true } | { readonly gap?: false; older?: Line; newer?: Line; readonly isSame?: boolean };

/** Lays out a unified diff in two columns. Each added line goes beside a removed one, if there is one left. */
function rowsOf(hunks: readonly string[]): Row[] {
  const rows: Row[] = [];
  let [older, newer, unpaired] = [0, 0, 0];
  for (const line of hunks) {
    const text = line.slice(1).replace(/\r$/, '');
    if (line[0] === '@') {
      [older, newer] = (/-(\d+).*\+(\d+)/.exec(line) as string[]).slice(1).map(Number);
      if (older > 1) rows.push({ gap: true });
    } else if (line[0] === ' ')
      rows.push({ older: { number: older++, text }, newer: { number: newer++, text }, isSame: true });
    else if (line[0] === '-') rows.push({ older: { number: older++, text } });
    else if (line[0] === '+') Object.assign((rows[unpaired++] ??= {}), { newer: { number: newer++, text } });
    if (line[0] === '@' || line[0] === ' ') unpaired = rows.length;
  }
  return rows;
}

/** Lines that differ in more words than this are not marked word by word. */
const MOST_EDITS = 16;

/** A line, with the words marked that the line beside it lacks. */
function Marked({ text, other = text }: { text: string; other?: string }) {
  const parts = diffWordsWithSpace(other, text, { maxEditLength: MOST_EDITS })?.filter(
    ({ removed }) => !removed,
  );
  return (
    <>
      {parts?.map(({ added, value }) => (added ? <mark>{visible(value)}</mark> : visible(value))) ??
        visible(text)}
    </>
  );
}

function Cells({ line, other, tone }: { line?: Line; other?: Line; tone?: 'removed' | 'inserted' }) {
  const Tag = tone === 'removed' ? 'del' : 'ins';
  return (
    <>
      <td class={`line-number ${line ? (tone ?? '') : 'none'}`}>{line?.number}</td>
      <td class={line ? tone : 'none'}>
        {line && tone ? (
          <Tag>
            <Marked text={line.text} other={other?.text} />
          </Tag>
        ) : (
          visible(line?.text ?? '')
        )}
      </td>
    </>
  );
}

function Differences({ of: { older, newer, hunks, isCut, ranges } }: { of: Comparison }) {
  if ((older.mime ?? newer.mime) && [older, newer].every(({ entry, mime }) => mime ?? !entry))
    return (
      <div class="sides">
        {[older, newer].map((side) =>
          side.mime ? <Picture of={side} mime={side.mime} /> : <Empty title="No such file" />,
        )}
      </div>
    );
  if (ranges?.length) {
    const bytes = ranges.reduce((sum, { length }) => sum + length, 0);
    return (
      <Empty title="This file is not text, or is too large to compare by lines">
        {older.entry &&
          newer.entry &&
          `It differs in ${showCount(ranges.length, 'place')}, with up to ${showSize(bytes)} of new content. `}
        Download it to see more.
      </Empty>
    );
  }
  if (hunks.length === 0)
    return (
      <Empty title={!older.entry === !newer.entry ? 'The content is the same' : 'The file has no content'}>
        {older.entry &&
          newer.entry &&
          older.mode !== newer.mode &&
          `The permissions changed from ${older.mode?.toString(8)} to ${newer.mode?.toString(8)}.`}
      </Empty>
    );
  return (
    <>
      {isCut && (
        <Notice tone="note">
          The differences are long, so only a part is shown. flexfs diff --patch prints them all.
        </Notice>
      )}
      <table class="code split" aria-label="Differences">
        <colgroup>
          <col class="line-number" />
          <col />
          <col class="line-number" />
          <col />
        </colgroup>
        <tbody>
          {rowsOf(hunks).map((row, index) =>
            row.gap ? (
              <tr key={index} class="gap">
                <td colSpan={4}>unchanged lines</td>
              </tr>
            ) : (
              <tr key={index}>
                <Cells line={row.older} other={row.newer} tone={row.isSame ? undefined : 'removed'} />
                <Cells line={row.newer} other={row.older} tone={row.isSame ? undefined : 'inserted'} />
              </tr>
            ),
          )}
        </tbody>
      </table>
    </>
  );
}

function SideHeading({ label, side, to }: { label: string; side: Side; to: string }) {
  const { path, version, time, entry, isInNoVersion } = side;
  return (
    <div class="toolbar padded">
      <div>
        <h2>{label}</h2>
        <a href={href('files', { path, version })}>{showMoment(time)}</a>
        <div class="soft">
          {isInNoVersion ? 'in no version' : `version ${version}`} ·{' '}
          {entry ? showSize(entry.size) : 'no such file'}
          {path !== to && (
            <>
              {' '}
              · as <Name text={path} />
            </>
          )}
        </div>
      </div>
      {entry && !isInNoVersion && (
        <div class="actions">
          {entry.type === 'file' && <DownloadButton of={side} />}
          <RestoreButton of={side} />
        </div>
      )}
    </div>
  );
}

export function Compare({ fields: { path = '', from = path, older, newer, run, fork } }: { fields: Fields }) {
  const request = fork
    ? { fork, from, path }
    : {
        older: { path: from, version: Number(older) },
        newer: { path, version: Number(newer) },
        run: run === undefined ? undefined : Number(run),
      };
  const comparison = useQuery('compare', request, { ofForks: Boolean(fork) });
  return (
    <>
      <header class="heading">
        <Trail
          path={path}
          top={fork ? visible(fork) : 'All files'}
          linkTo={(folder) => href(fork ? 'fork' : 'files', { fork, path: folder })}
        />
        {fork ? (
          <MergeButton fork={fork} paths={[from, path]} label="Merge this file" />
        ) : (
          <a class="button" href={href('files', { path })}>
            History of this file
          </a>
        )}
      </header>
      <Await of={comparison}>
        {(found) => (
          <section class="card">
            <div class="sides headings">
              <SideHeading label="Before" side={found.older} to={path} />
              <SideHeading label="After" side={found.newer} to={path} />
            </div>
            <Differences of={found} />
          </section>
        )}
      </Await>
    </>
  );
}
