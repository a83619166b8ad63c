/** The chart of activity: one bar for each part of a period. A bar leads to its own period. */
import type { TargetedKeyboardEvent } from 'preact';
import { showClock, showCount, showDate, showHour, showMinute, showMoment, showMonth } from '../format.js';
import { useQuery } from '../loading.js';
import { Problem } from './basics.js';

const MOST_BARS = 72;
const LABELS = 5;

/** The widths that a bar can have: a number of one field of a local date, from 0 for the year to 5 for the second. */
const WIDTHS = [
  ...[1, 5, 15].map((count) => ({ field: 5, count, ms: 1e3 * count, show: showClock })),
  ...[1, 5, 15].map((count) => ({ field: 4, count, ms: 6e4 * count, show: showMinute })),
  ...[1, 6].map((count) => ({ field: 3, count, ms: 36e5 * count, show: showHour })),
  { field: 2, count: 1, ms: 864e5, show: showDate },
  { field: 1, count: 1, ms: 26e8, show: showMonth },
  { field: 0, count: 1, ms: 315e8, show: showMonth },
];

/** The edges of the bars that cover a period. Short bars go by the clock's ticks, so an hour that a change of the clock repeats has its own. */
function barsFor(since: number, until: number) {
  const { field, count, ms, show } =
    WIDTHS.find((width) => (until - since) / width.ms <= MOST_BARS) ?? WIDTHS[WIDTHS.length - 1];
  const date = new Date(since);
  const start = [date.getFullYear(), date.getMonth(), date.getDate(), date.getHours()];
  const local = since - date.getTimezoneOffset() * 60_000;
  const edgeAt = (index: number): number => {
    if (ms <= 36e5) return since - (((local % ms) + ms) % ms) + index * ms;
    const [year, month = 0, day = 1, hour = 0] = [
      ...start.slice(0, field),
      start[field] - (start[field] % count) + index * count,
    ];
    return new Date(year, month, day, hour).getTime();
  };
  const edges = [edgeAt(0)];
  while (edges[edges.length - 1] < until && edges.length <= 2 * MOST_BARS) edges.push(edgeAt(edges.length));
  return { edges, show };
}

/** The chart is one stop for the Tab key, and the arrow keys move within it. */
function moveFocus(event: TargetedKeyboardEvent<HTMLElement>): void {
  const bars = [...event.currentTarget.querySelectorAll('a')];
  const at = bars.indexOf(event.target as HTMLAnchorElement);
  const to = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: bars.length - 1 }[event.key];
  if (to === undefined || event.altKey) return;
  event.preventDefault();
  bars[to]?.focus();
}

export function Chart({
  since,
  until,
  linkTo,
}: {
  since: number;
  until: number;
  linkTo: (since: number, until: number) => string;
}) {
  const { edges, show } = barsFor(since, until);
  const { value: counts = [], error } = useQuery('activity', { edges });
  const [most, last] = [Math.max(1, ...counts), counts.findLastIndex((count) => count > 0)];
  const step = Math.ceil((edges.length - 1) / LABELS);
  if (error) return <Problem error={error} />;
  return (
    <div class="chart">
      <div class="bars" role="group" aria-label="Versions over time" onKeyDown={moveFocus}>
        {edges.slice(1).map((end, index) => {
          const [start, count] = [edges[index], counts[index]];
          const label = `${showCount(count, 'version')} from ${showMoment(start)}`;
          return count > 0 ? (
            <a
              key={start}
              href={linkTo(start, end)}
              title={label}
              aria-label={label}
              tabIndex={index === last ? 0 : -1}
            >
              {/* One install makes thousands of versions, and on a linear scale would hide every edit. */}
              <span style={{ height: `${(100 * Math.log1p(count)) / Math.log1p(most)}%` }} />
            </a>
          ) : (
            <span key={start} />
          );
        })}
      </div>
      <div class="axis" aria-hidden="true">
        {edges.slice(0, -1).map((start, index) => (
          <span key={start}>
            {index % step === 0 && index + step / 2 < edges.length && <span>{show(start)}</span>}
          </span>
        ))}
      </div>
    </div>
  );
}
