/** The timeline, and the page of one of its items. */
import { showCount, showMoment, showPeriod } from '../format.js';
import { useDrive, useQuery } from '../loading.js';
import { Await, Empty, Name, Notice } from '../parts/basics.js';
import { ItemChanges, Items, UndoButton, titleOf } from '../parts/changes.js';
import { Chart } from '../parts/chart.js';
import { go, href, numberIn, selectionIn, type Fields } from '../route.js';

const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];
const PRESETS = { Hour: HOUR, Day: DAY, Week: 7 * DAY, Month: 30 * DAY };

export function Timeline({ fields }: { fields: Fields }) {
  const { oldest, newest, versions } = useDrive();
  const present = Math.ceil(Math.max(Date.now(), newest.time + 1) / MINUTE) * MINUTE;
  const [last, from, to] = [fields.last, fields.since, fields.until].map(numberIn);
  const until = to ?? present;
  const since = Math.min(
    until - SECOND,
    from ?? (last ? until - last : Math.min(oldest.time, until - MINUTE)),
  );
  const [width, isWhole] = [until - since, from === undefined && !last];
  const { each } = fields;
  const period = (start: number, end: number) =>
    href(
      'timeline',
      start <= oldest.time && end >= present ? { each } : { since: Math.max(0, start), until: end, each },
    );
  const unfolds = each !== undefined || width <= SECOND;
  return (
    <>
      <header class="heading">
        <div>
          <h1>Timeline</h1>
          <p class="soft">
            {isWhole
              ? `${showCount(versions, 'version')} since ${showMoment(oldest.time)}`
              : showPeriod(since, until)}
          </p>
        </div>
        <nav class="segments" aria-label="Period">
          {Object.entries(PRESETS).map(([name, length]) => (
            <a key={name} href={href('timeline', { last: length, each })} aria-current={last === length}>
              {name}
            </a>
          ))}
          <a href={href('timeline', { each })} aria-current={isWhole}>
            All
          </a>
        </nav>
      </header>
      <section class="card padded">
        <Chart since={since} until={until} linkTo={period} />
        <div class="toolbar">
          {isWhole ? (
            <span class="soft">Choose a bar to zoom in.</span>
          ) : (
            <div class="actions">
              <a class="button" href={period(since - width, since)}>
                ← Earlier
              </a>
              <a
                class="button"
                href={period(since - 3 * width, Math.min(Math.max(present, until), until + 3 * width))}
              >
                Zoom out
              </a>
              <a class="button" href={period(until, until + width)}>
                Later →
              </a>
            </div>
          )}
          <label>
            <input
              type="checkbox"
              checked={unfolds}
              disabled={width <= SECOND}
              onChange={() => go('timeline', { ...fields, each: each ? undefined : 1 })}
            />{' '}
            Show each version
          </label>
        </div>
      </section>
      {versions === 1 && newest.version === 0 ? (
        <Empty title="Nothing has been saved yet">Save a file in the drive, and it appears here.</Empty>
      ) : (
        <Items request={{ path: '', since: isWhole ? undefined : since, until: to && to - 1, unfolds }} />
      )}
    </>
  );
}

export function ChangePage({ fields }: { fields: Fields }) {
  const [selection, path] = [selectionIn(fields), fields.path ?? ''];
  return (
    <Await of={useQuery('item', { selection, path })}>
      {(item) => (
        <>
          <header class="heading">
            <div>
              <h1>
                <Name text={titleOf(item)} />
              </h1>
              <p class="soft">
                {item.folded
                  ? `${showCount(item.folded, 'version')}, ${showPeriod(item.first.time, item.time)}`
                  : `Version ${item.version}, ${showMoment(item.time)}`}
              </p>
            </div>
            <div class="actions">
              {item.before !== undefined && (
                <a class="button" href={href('files', { path, version: item.before })}>
                  Files before
                </a>
              )}
              <a class="button" href={href('files', { path, version: item.version })}>
                Files after
              </a>
              <UndoButton item={item} isMain />
            </div>
          </header>
          {item.notices?.map((notice) => (
            <Notice tone="note" key={notice}>
              <Name text={notice} />
            </Notice>
          ))}
          {item.changes.length > 0 ? (
            <section class="card padded">
              <ItemChanges item={item} />
            </section>
          ) : (
            <Empty title="No file differs from before" />
          )}
          {item.folded && (
            <>
              <h2 class="section">Each version</h2>
              <Items request={{ path, within: selection }} />
            </>
          )}
        </>
      )}
    </Await>
  );
}
