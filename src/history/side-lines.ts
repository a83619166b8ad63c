/**
 * A side line holds what one machine saved on a branch while another went on there too. Its versions are no ancestors of the tip,
 * and yet belong to the branch's history.
 */

import type { VersionNumber } from '../format/kinds.js';
import { type Run, type Version, leadsTo } from '../format/version.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { type HistoryQuery, history } from './history.js';

/** If a version merges a side line, the last version of that, unless it is pruned. */
export function sideMergedBy({ versions }: ReadableVolume, { cause, source }: Version): Version | undefined {
  const taken = cause === 'merge' && source !== undefined ? versions.find(source) : undefined;
  return taken?.sideOf === undefined ? undefined : taken;
}

/** The newest version that descends from one in the history of `tip`. That is `tip`, unless the version is on a side line. */
export function endOfLine({ versions }: ReadableVolume, version: Version, tip: Version): Version {
  if (version.sideOf === undefined || leadsTo(version, tip)) return tip;
  let end = version;
  for (const each of versions.from(version.number)) {
    if (each.line === version.line) end = each;
    else if (each.line === version.sideOf) break;
  }
  return end;
}

/** Goes back through the versions that changed a path, side lines included, with one step for each burst. */
function* hops(volume: ReadableVolume, query: Omit<HistoryQuery, 'backward'>): Generator<Version, undefined> {
  for (let { beyond } = query; ;) {
    const [version] = history(volume, { ...query, backward: true, beyond, withSides: true }) as Iterable<
      Version | undefined
    >;
    if (!version) return;
    yield version;
    beyond = version.burst?.start ?? version.number;
  }
}

/** Yields the items of a branch and of its side lines, newest first. `itemsAt` lists those of one version's ancestors. */
export function* withSideLines<Item extends { readonly last: Version; readonly run?: Run }>(
  volume: ReadableVolume,
  query: Omit<HistoryQuery, 'backward'>,
  itemsAt: (tip: Version) => Generator<Item>,
): Generator<Item> {
  if (!volume.head.writers) return void (yield* itemsAt(query.tip));
  const waiting: { item: Item; rest: Iterator<Item>; line?: number }[] = [];
  const advance = (rest: Iterator<Item>, line?: number): void => {
    const next = rest.next();
    if (next.done || (line ?? next.value.last.line) !== next.value.last.line) return;
    waiting.push({ item: next.value, rest, line });
    waiting.sort((a, b) => a.item.last.number - b.item.last.number);
  };
  const [lines, runs, versions] = [new Set<number>(), new Set<number>(), new Set<VersionNumber>()];
  const scan = hops(volume, query);
  advance(itemsAt(query.tip));
  for (let found = scan.next().value; ;) {
    for (; found && found.number > (waiting.at(-1)?.item.last.number ?? -1); found = scan.next().value) {
      if (leadsTo(found, query.tip) || lines.has(found.line)) continue;
      lines.add(found.line);
      advance(itemsAt(found), found.line);
    }
    const newest = waiting.pop();
    if (!newest) return;
    const { last, run } = newest.item;
    // A run that went on through a merge is found on several lines, and the newest find has all of it.
    if (!versions.has(last.number) && !(run && runs.has(run.id))) yield newest.item;
    if (run) runs.add(run.id);
    if (last.sideOf !== undefined) versions.add(last.number);
    advance(newest.rest, newest.line);
  }
}
