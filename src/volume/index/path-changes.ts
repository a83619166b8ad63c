/** The difference between two trees as changes of paths, in the short form that searches of history and the change index use. */
import { HASH_BYTES, type Binary } from '../../encoding/bytes.js';
import type { Reader } from '../../encoding/reader.js';
import type { Writer } from '../../encoding/writer.js';
import { readStub, writeStub } from '../../flexlist/codec.js';
import { ListDiff } from '../../flexlist/diff.js';
import { Inner, Leaf, type BlockRef, type Link, type List, type NodeSource } from '../../flexlist/node.js';
import { walk } from '../../flexlist/search.js';
import { ROOT, isDirectory, isFile, typeOf, type Inode } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { sameContent } from '../../format/same-inodes.js';
import { sliceOf, type Slice } from '../../format/slice.js';
import { changedPaths, type ChangedPath } from '../changed-inodes.js';
import type { Path, Tree } from '../tree.js';

/** A file of more new blocks than this is not listed block by block. */
const MOST_BLOCKS = 64;

export type SizedBlock = Pick<BlockRef, 'id' | 'size'>;

/** A file's bytes: one slice, or a list. */
export type Content =
  | { readonly slice: Slice; readonly list?: undefined }
  | {
      readonly slice?: undefined;
      readonly list: Link;
      /** The blocks that the content before it did not have in the same place, unless they are many. */
      readonly blocks: readonly SizedBlock[] | undefined;
    };

/** A path that comes, goes, or gets another inode or content. Changes of attributes are left out. */
export interface Change {
  readonly path: Path;
  /** The inode that the path had, and the one that it has. 0 stands for none. */
  readonly older: InodeNumber;
  readonly newer: InodeNumber;
  /** The type bits of `newer`. */
  readonly type: number;
  /** Absent unless `newer` is a regular file with at least one byte. */
  readonly content: Content | undefined;
}

/** A key that equal contents share. */
export function keyOfContent({ slice, list }: Content): Binary {
  if (list) return list.hash;
  const { block, offset, length, plainSize } = slice;
  return length === plainSize ? block.hash : `${block.hash}${offset}+${length}`;
}

/** Yields the blocks under a list, and leaves out the subtrees for which `isKnown` is true. */
export function blocksUnder(
  nodes: NodeSource,
  list: List,
  isKnown: (link: Link) => boolean = () => false,
): Generator<BlockRef> {
  return walk<BlockRef>(list, (link) => {
    const node = link.weight > 0 && !isKnown(link) ? nodes.open(link) : undefined;
    return node instanceof Inner ? node : node?.block;
  });
}

export function contentOf(nodes: NodeSource, inode: Inode | undefined, older?: Inode): Content | undefined {
  const list = inode && isFile(inode) ? inode.content : undefined;
  if (!list) return undefined;
  const node = nodes.open(list);
  const slice = node instanceof Leaf && sliceOf(node);
  if (slice) return { slice };
  const diff = new ListDiff(
    nodes,
    { older: older && isFile(older) ? older.content : undefined, newer: list },
    'rank',
  );
  const blocks: BlockRef[] = [];
  for (let found = diff.next(); found; found = diff.next()) {
    for (const block of blocksUnder(nodes, found.newer))
      if (blocks.push(block) > MOST_BLOCKS) return { list, blocks: undefined };
  }
  return { list, blocks };
}

/** The changes that lead from one stored tree to another, or undefined if there are more than `most`. */
export function pathChanges(
  trees: { older: Tree | undefined; newer: Tree },
  most = Infinity,
  paths: Iterable<ChangedPath> = changedPaths(trees),
): Change[] | undefined {
  const pairs = new Map<Path, { older?: Inode; newer?: Inode }>();
  const note = (side: 'older' | 'newer', path: Path, inode: Inode): boolean => {
    const pair = pairs.get(path) ?? { older: undefined, newer: undefined };
    pair[side] = inode;
    return pairs.set(path, pair).size <= most;
  };
  for (const { side, path, inode, change, isOneSided } of paths) {
    const { older, newer } = change;
    if (inode.number === ROOT || !(isOneSided || (older && newer && !sameContent(older, newer)))) continue;
    // What lies in a folder that has moved keeps its inodes, and changes its paths all the same.
    const entries =
      older && newer && isDirectory(inode) ? (trees[side] as Tree).walk(inode, path) : [{ path, inode }];
    for (const entry of entries) if (!note(side, entry.path, entry.inode)) return undefined;
  }
  return Array.from(pairs, ([path, { older, newer }]) => ({
    path,
    older: older?.number ?? 0,
    newer: newer?.number ?? 0,
    type: newer ? typeOf(newer) : 0,
    content: contentOf(trees.newer.nodes, newer, older),
  }));
}

/** What follows a change's type. */
enum Form {
  none,
  slice,
  listWithBlocks,
  list,
}

export function writeChange(out: Writer, { path, older, newer, type, content }: Change): void {
  out
    .binary(path)
    .uint(older)
    .uint(newer)
    .byte(type >> 12);
  if (!content) return void out.byte(Form.none);
  if (content.slice) {
    const { block, plainSize, offset, length } = content.slice;
    return void out
      .byte(Form.slice)
      .fixed(block.hash)
      .uint(block.size)
      .uint(block.id)
      .uint(plainSize)
      .uint(offset)
      .uint(length);
  }
  const { list, blocks } = content;
  writeStub(out.byte(blocks ? Form.listWithBlocks : Form.list), list);
  out.uint(list.record).uint(list.offset);
  if (blocks) out.list(blocks, ({ id, size }) => out.uint(id).uint(size));
}

function readContent(input: Reader): Content | undefined {
  const form: Form = input.byte();
  if (form === Form.none) return undefined;
  if (form === Form.slice) {
    const block = { hash: input.fixed(HASH_BYTES), size: input.uint(), id: input.uint() };
    return { slice: { block, plainSize: input.uint(), offset: input.uint(), length: input.uint() } };
  }
  const list = readStub(input) as Link;
  list.record = input.uint();
  list.offset = input.uint();
  const blocks =
    form === Form.list ? undefined : input.list(() => ({ id: input.uint(), size: input.uint() }));
  return { list, blocks };
}

export function readChange(input: Reader): Change {
  return {
    path: input.binary(),
    older: input.uint(),
    newer: input.uint(),
    type: input.byte() << 12,
    content: readContent(input),
  };
}
