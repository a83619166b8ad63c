/** The queries of the timeline, which groups versions as `flexfs log` does. */
import { decodeName } from '../../encoding/text.js';
import { commitMessageOf } from '../../format/git.js';
import type { Cause, Version } from '../../format/version.js';
import { countIn, type Burst } from '../../history/bursts.js';
import { firstRankFailing } from '../../history/calendar.js';
import { changesAcross, changesIn, makerOfAll, notableOrAll } from '../../history/changes.js';
import { history } from '../../history/history.js';
import { boundOf, during } from '../../history/log.js';
import { withSideLines } from '../../history/side-lines.js';
import { orderedUpTo } from '../../history/time-order.js';
import {
  isNotable,
  itemOfVersion,
  ownTimeline,
  type Item as Grouped,
  type TimelineQuery,
} from '../../history/timeline.js';
import { reviewRun } from '../../operations/client/review.js';
import type { Frontend } from '../../operations/frontend.js';
import { SYNC_PROGRAM } from '../../volume/authorship.js';
import { tagsOf } from '../../volume/labels.js';
import type { Volume } from '../../volume/volume.js';
import type { Item, ItemsRequest, Located, Part, Selection } from '../api.js';
import { burstFromSelection, listFrom, numberFrom, optionalNumber, pathFrom } from '../fields.js';
import { budget, changeList, stamped } from '../shapes.js';

const MOST_EDGES = 400;
const PART_ITEMS = 40;

/** How many changes an item has in a list of items, and on its own page. */
const SHOWN_CHANGES = { listed: 4, alone: 500 };

/** Each edge is searched only between those beside it, so the work hardly grows with history. */
export function activityOf({ versions }: Volume, given: readonly number[]): number[] {
  const edges = listFrom(given, MOST_EDGES).map(numberFrom);
  const ranks: number[] = [];
  const fill = (from: number, to: number, [low, high]: [number, number]): void => {
    if (from >= to) return;
    const middle = (from + to) >> 1;
    ranks[middle] = firstRankFailing(
      versions,
      [low, high],
      (each) => orderedUpTo(versions, each).time < edges[middle],
    );
    fill(from, middle, [low, ranks[middle]]);
    fill(middle + 1, to, [ranks[middle], high]);
  };
  fill(0, edges.length, [0, versions.count]);
  return ranks.slice(1).map((rank, index) => rank - ranks[index]);
}

function noteOn({ cause, source, sourceEnd, commit, program }: Version): string | undefined {
  if (commit) return decodeName(commitMessageOf(commit).split('\n', 1)[0]);
  const notes: Partial<Record<Cause, string>> = {
    init: 'The drive was created',
    autosave: 'Saved while open',
    merge:
      source === undefined || program === SYNC_PROGRAM
        ? "Merged two machines' saves"
        : `Merged from version ${source}`,
    import: 'Imported',
    rollback: `Rolled back to version ${source}`,
    restore: `Restored from version ${source}`,
    undo: sourceEnd === source ? `Undid version ${source}` : `Undid versions ${source} to ${sourceEnd}`,
  };
  return notes[cause];
}

function describe(volume: Volume, item: Grouped, tags: ReturnType<typeof tagsOf>, most: number): Item {
  const { first, last, spans, changes, run } = item;
  const count = item.isFolded ? spans.reduce((sum, span) => sum + countIn(volume, span), 0) : 1;
  const ranges = spans.map((span) => [span.first.number, span.last.number] as const);
  const command = run?.command;
  const isInside = ({ version }: { version: number }) =>
    ranges.some(([from, to]) => from <= version && version <= to);
  return {
    ...stamped(last),
    ...changeList(changes, most),
    selection: run ? { run: last.number } : { spans: ranges },
    first: stamped(first),
    before: first.parent,
    path: decodeName(item.path),
    program: run ? '' : decodeName(makerOfAll(first, changes) || last.program),
    command: command === undefined ? undefined : decodeName(command),
    note: changes.isLost ? 'What changed is partly lost' : count > 1 ? undefined : noteOn(last),
    folded: count > 1 ? count : undefined,
    tags: tags.filter(isInside).map(({ name }) => decodeName(name)),
  };
}

function* eachVersion(
  volume: Volume,
  { path, tip, beyond }: TimelineQuery,
  within: Burst | undefined,
): Generator<Grouped> {
  for (const { first, last } of within?.spans ?? [{ first: undefined, last: tip }]) {
    for (const version of history(volume, {
      path,
      tip: within ? last : tip,
      backward: true,
      beyond: Math.min(beyond ?? Infinity, last.number + 1),
      withSides: !within,
      last: first?.number,
    })) {
      yield itemOfVersion(version, path, changesIn(volume, { first: version, last: version }, path));
    }
  }
}

export function itemsOf(volume: Volume, request: ItemsRequest): Part<Item, Located> {
  const { cursor, within } = request;
  const period = { since: optionalNumber(request.since), until: optionalNumber(request.until) };
  const path = pathFrom(cursor?.path ?? request.path);
  const beyond = cursor ? numberFrom(cursor.version) + 1 : boundOf(volume, period);
  const query = { path, tip: volume.kind.lastListed(volume), beyond };
  const [tip] = history(volume, { ...query, path: '', backward: true });
  if (!tip) return { rows: [] };
  const isFolded = !within && !request.unfolds && volume.kind.hasBursts;
  const items = isFolded
    ? withSideLines(volume, query, (end) =>
        ownTimeline(volume, { path, tip: end === query.tip ? tip : end, follow: true }),
      )
    : eachVersion(volume, query, within && burstFromSelection(volume, within));
  const [isOver, tags] = [budget(), tagsOf(volume)];
  const rows: Item[] = [];
  for (const item of during(volume, period, items, ({ last }) => last)) {
    if (item.last.number < (cursor ? beyond - 1 : tip.number) && (rows.length === PART_ITEMS || isOver()))
      return { rows, next: { path: decodeName(item.path), version: item.last.number } };
    const row = describe(volume, item, tags, SHOWN_CHANGES.listed);
    if (!isFolded || isNotable(item) || row.tags.length > 0) rows.push(row);
  }
  return { rows };
}

export async function itemOf(
  frontend: Frontend,
  volume: Volume,
  request: { selection: Selection; path: string },
): Promise<Item> {
  const [burst, path] = [burstFromSelection(volume, request.selection), pathFrom(request.path)];
  const review = burst.run && (await reviewRun(frontend, volume, burst, path));
  const changes =
    review?.changes ?? notableOrAll(changesAcross(volume, burst.spans, path, { limit: SHOWN_CHANGES.alone }));
  const item = { ...burst, path, from: path, isFolded: true, changes };
  return { ...describe(volume, item, tagsOf(volume), SHOWN_CHANGES.alone), notices: review?.notices };
}
