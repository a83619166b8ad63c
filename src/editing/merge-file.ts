/**
 * The three-way merge of one inode. Content and attributes are merged separately, so a change to one never
 * discards a change to the other.
 */
import type { Binary } from '../encoding/bytes.js';
import { ListDiff } from '../flexlist/diff.js';
import { type List, rankOf } from '../flexlist/node.js';
import { xattrsForMode } from '../format/acl.js';
import { type Inode, isFile, type Xattr, xattrValue } from '../format/inode.js';
import type { Volume } from '../volume/volume.js';
import { mergeLines, type Markers, type Sides } from './merge-lines.js';

const STEP = 2 ** 20;
const MAX_TEXT_BYTES = 8 * 2 ** 20;

/**
 * Merges mode, owner and extended attributes. Where the two sides made different changes, theirs wins and
 * `clashes` is true.
 */
export function mergeAttributes({ base, ours, theirs }: Sides<Inode>) {
  let clashes = false;
  const merged = <Value>(read: (inode: Inode) => Value): Value => {
    if (read(theirs) === read(base)) return read(ours);
    clashes ||= read(ours) !== read(base) && read(ours) !== read(theirs);
    return read(theirs);
  };
  const names = new Set([...ours.xattrs, ...theirs.xattrs].map(({ name }) => name));
  const xattrs = [...names].flatMap((name): Xattr[] => {
    const value = merged((inode) => xattrValue(inode.xattrs, name));
    return value === undefined ? [] : [{ name, value }];
  });
  const [mode, uid, gid] = (['mode', 'uid', 'gid'] as const).map((field) => merged((inode) => inode[field]));
  return { attributes: { mode, uid, gid, xattrs: xattrsForMode(xattrs, mode) }, clashes };
}

function textOf({ files }: Volume, inode: Inode): Binary | undefined {
  const bytes =
    isFile(inode) && rankOf(inode.content) <= MAX_TEXT_BYTES
      ? files.bytes(inode.content, 0, Infinity)
      : undefined;
  return bytes?.includes(0) ? undefined : bytes?.toString('latin1');
}

/**
 * Merges a text file by lines, and stores the result in `volume`. `base` and `theirs` are read from `source`.
 * Returns undefined if a side is too large or is not text, or if the lines cannot be merged.
 */
export async function mergeText(
  volume: Volume,
  source: Volume,
  sides: Sides<Inode>,
  markers?: Markers,
): Promise<{ content: List } | undefined> {
  const [base, ours, theirs] = [
    textOf(source, sides.base),
    textOf(volume, sides.ours),
    textOf(source, sides.theirs),
  ];
  const merged =
    base === undefined || ours === undefined || theirs === undefined
      ? undefined
      : await mergeLines({ base, ours, theirs }, markers);
  if (merged === undefined) return undefined;
  const writer = volume.writeFile(undefined);
  for (let at = 0; at < merged.length; at += STEP) {
    writer.write(at, Buffer.from(merged.slice(at, at + STEP), 'latin1'));
  }
  return { content: writer.finish() };
}

/**
 * Makes the content `list` of `source` usable in `volume`. Row ids mean different things in different stores,
 * so the bytes are copied, but only where `list` differs from `start`, a list of `volume`.
 */
export function contentFrom(source: Volume, list: List, volume: Volume, start?: List): List {
  if (source === volume) return list;
  const { nodes } = volume;
  const writer = volume.writeFile(start);
  writer.resize(rankOf(list));
  const diff = new ListDiff({ older: nodes, newer: source.nodes }, { older: start, newer: list }, 'rank');
  const dataFrom = (offset: number) => source.files.seek(list, offset, 'data');
  for (let found = diff.next(); found; found = diff.next()) {
    const end = found.rank + rankOf(found.newer);
    if (!found.newer) continue;
    if (found.newer.weight < found.newer.rank) writer.punch(found.rank, end);
    for (let at = dataFrom(found.rank); at < end; at = dataFrom(at + STEP)) {
      writer.write(at, source.files.bytes(list, at, Math.min(end, at + STEP)));
    }
  }
  return writer.finish();
}
