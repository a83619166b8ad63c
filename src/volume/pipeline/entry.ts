/**
 * The encoding of an entry, which is the same in a batch and in the intent log. An entry has new rows of the store, and
 * then perhaps an intent: a save, with all that is needed to make its version later.
 */
import type { Binary } from '../../encoding/bytes.js';
import type { Reader } from '../../encoding/reader.js';
import { sha256 } from '../../encoding/sha256.js';
import type { Writer } from '../../encoding/writer.js';
import { type Layout, TreeDecoder, writeNode, writeStub } from '../../flexlist/codec.js';
import type { BlockId, Link, Node } from '../../flexlist/node.js';
import { readInode, writeInode } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { CAUSES, readOrigin, readRuns, writeOrigin, writeRuns, type Origin } from '../../format/version.js';
import { DATA_TABLES, type DataRow } from '../../store/rows.js';
import type { Save, SavedInode } from './saver.js';

export interface Intent extends Save {
  /** A mount can save to another branch than the head's default. */
  readonly branch: Binary;
  readonly time: number;
  readonly addedBytes: number;
  readonly nextInode: InodeNumber;
}

export interface Entry {
  readonly rows: readonly DataRow[];
  readonly intent?: Intent;
}

/** What follows an entry's rows. */
enum Ending {
  nothing,
  /** In a log that release 2.0 has left. */
  intentWithoutOrigin,
  intent,
}

/** What follows an inode's number. */
enum Content {
  kept,
  empty,
  listed,
}

/** A file's nodes that are in no record yet are written in place, and the others as stubs with their addresses. */
const LAYOUT: Layout = {
  child(out, link) {
    if (link?.record === 0) return writeNode(out, link.node as Node, LAYOUT);
    writeStub(out, link);
    if (link) out.uint(link.record).uint(link.offset);
  },
  blockId: (out, id) => void out.uint(id),
};

class ContentDecoder extends TreeDecoder {
  protected onStub(link: Link): void {
    link.record = this.input.uint();
    link.offset = this.input.uint();
  }

  protected onNode(): void {}

  protected blockId(): BlockId {
    return this.input.uint();
  }
}

function writeSavedInode(out: Writer, { inode, keepsContent }: SavedInode): void {
  const content = keepsContent ? Content.kept : inode.content ? Content.listed : Content.empty;
  out.uint(inode.number).byte(content);
  if (content === Content.listed) LAYOUT.child(out, inode.content);
  writeInode(out, inode);
}

function readSavedInode(input: Reader): SavedInode {
  const number = input.uint();
  const content: Content = input.byte();
  const list = content === Content.listed ? new ContentDecoder(input, sha256).readLink() : undefined;
  return { inode: readInode(input, number, list), keepsContent: content === Content.kept };
}

function writeIntent(out: Writer, intent: Intent): void {
  const { author, cause, inodes, branch, time, addedBytes, nextInode, reviews = [], keepsIgnored } = intent;
  const { program, folderMaker = '', processId = 0, runs = [] } = author;
  writeOrigin(out, author);
  out.binary(program).binary(folderMaker).uint(processId);
  writeRuns(out, runs);
  out.byte(CAUSES.indexOf(cause)).binary(branch).uint(time).uint(addedBytes).uint(nextInode);
  out.list(inodes, (inode) => writeSavedInode(out, inode));
  out.list(reviews, (folder) => out.uint(folder)).byte(keepsIgnored ? 1 : 0);
}

function readIntent(input: Reader, ending: Ending): Intent {
  const { user, machine }: Origin = ending === Ending.intent ? readOrigin(input) : {};
  const program = input.binary();
  const folderMaker = input.binary() || undefined;
  const processId = input.uint();
  const runs = readRuns(input);
  return {
    author: { program, user, machine, folderMaker, processId, runs: runs.length > 0 ? runs : undefined },
    cause: CAUSES[input.byte()],
    branch: input.binary(),
    time: input.uint(),
    addedBytes: input.uint(),
    nextInode: input.uint(),
    inodes: input.list(() => readSavedInode(input)),
    reviews: input.list(() => input.uint()),
    keepsIgnored: input.byte() === 1,
  };
}

/** Returns the entry's rows, with their copies in `out` as their data. */
export function writeEntry(out: Writer, { rows, intent }: Entry): DataRow[] {
  out.uint(rows.length);
  const copies = rows.map(({ table, id, data }) => {
    out.byte(DATA_TABLES.indexOf(table)).uint(id).uint(data.length).raw(data);
    return { table, id, data: out.view(out.length - data.length) };
  });
  out.byte(intent ? Ending.intent : Ending.nothing);
  if (intent) writeIntent(out, intent);
  return copies;
}

/** The data of the rows are views of the input. */
export function readEntry(input: Reader): Entry {
  const rows = input.list(() => ({
    table: DATA_TABLES[input.byte()],
    id: input.uint(),
    data: input.raw(input.uint()),
  }));
  const ending: Ending = input.byte();
  return { rows, intent: ending === Ending.nothing ? undefined : readIntent(input, ending) };
}
