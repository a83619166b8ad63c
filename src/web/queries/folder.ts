/** The queries about what a folder holds, and what it has lost. */
import type { Binary } from '../../encoding/bytes.js';
import { decodeName } from '../../encoding/text.js';
import { rankOf } from '../../flexlist/node.js';
import { FileType, isDirectory } from '../../format/inode.js';
import { lastStateOf } from '../../history/earlier.js';
import { formerNamesIn } from '../../history/former-names.js';
import { UnableError } from '../../util/errors.js';
import { rowOf } from '../../volume/index/change-index.js';
import type { PlacedEntry } from '../../volume/name-lists.js';
import { joinPath } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { Entry, Part, Queries } from '../api.js';
import { listFrom, locateExisting, numberFrom, optionalNumber, textFrom } from '../fields.js';
import { budget, shownEntry } from '../shapes.js';

type Listing = Parameters<Queries['entries']>[0];

const PART_ENTRIES = 200;

/** A folder's names are stored in the order of their hashes, so sorting has to read them all. A larger one is not sorted. */
const MOST_SORTED = 10_000;

const collator = new Intl.Collator('en', { numeric: true });

function folderOf(volume: Volume, request: Listing) {
  const found = locateExisting(volume, request);
  if (!isDirectory(found.inode)) throw new UnableError(`${request.path} is not a folder`);
  const wanted = textFrom(request.filter).toLowerCase();
  const matches = (name: Binary) => wanted === '' || decodeName(name).toLowerCase().includes(wanted);
  return { ...found, list: found.inode.content, matches, cursor: optionalNumber(request.cursor) };
}

function inOrder(entries: readonly PlacedEntry[]): PlacedEntry[] {
  const keyed = entries.map((entry) => ({
    entry,
    text: decodeName(entry.name),
    group: entry.type === FileType.directory ? 0 : 1,
  }));
  return keyed
    .sort((a, b) => a.group - b.group || collator.compare(a.text, b.text))
    .map(({ entry }) => entry);
}

export function listEntries(volume: Volume, request: Listing): ReturnType<Queries['entries']> {
  const { tree, list, matches, cursor = 0 } = folderOf(volume, request);
  const describe = ({ name, target }: PlacedEntry) => shownEntry(name, tree.inode(target));
  const count = rankOf(list);
  if (count <= MOST_SORTED) {
    const all = inOrder([...volume.names.entries(list)].filter(({ name }) => matches(name)));
    const end = cursor + PART_ENTRIES;
    return {
      rows: all.slice(cursor, end).map(describe),
      next: end < all.length ? end : undefined,
      isSorted: true,
      count,
    };
  }
  const [rows, isOver]: [Entry[], () => boolean] = [[], budget()];
  for (const entry of volume.names.entries(list, cursor)) {
    if (matches(entry.name)) rows.push(describe(entry));
    if (rows.length === PART_ENTRIES || isOver())
      return { rows, next: entry.position, isSorted: false, count };
  }
  return { rows, isSorted: false, count };
}

/** The names that earlier versions had and this one lacks, most recently gone first. The cursor is a row of the change index, and how many of its names to skip. */
export function listDeleted(
  volume: Volume,
  request: Parameters<Queries['deleted']>[0],
): Part<Entry, [number, number]> {
  const { path, version: tip, list, matches } = folderOf(volume, { ...request, cursor: undefined });
  const [start, skipped] = request.cursor
    ? listFrom(request.cursor, 2).map(numberFrom)
    : [rowOf(tip.number), 0];
  const [rows, isOver]: [Entry[], () => boolean] = [[], budget()];
  const present = new Set<Binary>();
  const isPresent = (name: Binary) =>
    present.has(name) || (volume.names.find(list, name) !== undefined && !!present.add(name));
  for (let row = Math.min(start, rowOf(tip.number)); row >= 0; row--) {
    const seen = new Set<Binary>();
    const known = { has: (name: Binary) => seen.has(name) || !matches(name) || isPresent(name) };
    for (const { name, inode, lastVersion, time } of formerNamesIn(
      volume,
      { folder: path, tip, known },
      row,
    )) {
      if (rows.length === PART_ENTRIES || (rows.length > 0 && isOver()))
        return { rows, next: [row, seen.size] };
      if (seen.add(name).size <= skipped && row === start) continue;
      const whole = isDirectory(inode) && lastStateOf(volume, joinPath(path, name), tip)?.version;
      rows.push({ ...shownEntry(name, inode), gone: { time, lastVersion: (whole || lastVersion).number } });
    }
    if (row > 0 && isOver()) return { rows, next: [row - 1, 0] };
  }
  return { rows };
}
