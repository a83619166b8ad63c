/**
 * The head: the record, signed by the owner, that describes the current state of a volume. It is replaced at
 * each commit, while the nodes and blocks that it refers to are immutable.
 */
import { toBinary, type Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { readStub, writeStub } from '../flexlist/codec.js';
import { weightOf, type BlockId, type Link, type List, type RecordId } from '../flexlist/node.js';
import { DamageError } from '../util/errors.js';
import type { Cipher } from './cipher.js';
import { NO_IGNORED, type Ignored } from './ignored.js';
import type { InodeNumber, VersionNumber } from './kinds.js';
import type { UndoLog } from './undo-log.js';
import type { VolumeWriter } from './writers.js';

/** The signed bytes start with this prefix, so that a signature on anything else cannot pass as a head's. */
export const HEAD_MAGIC = 'flexfs head 1\n';

export interface Branch {
  readonly name: Binary;
  /** The branch's id, which is never reused. See `Version.line`. */
  readonly line: number;
  readonly tip: VersionNumber;
  /** Present for a fork, which is a branch with an ignored tree of its own. All other branches share the head's. */
  readonly ignored?: Ignored;
}

/** Branches are limited because the head lists them all, and every commit signs the head. */
export const MAX_BRANCHES = 256;

export interface Head {
  readonly volumeId: Binary;
  readonly publicKey: Binary;
  /** Increases with each new head. A store with a lower sequence than its anchor has been rolled back. */
  readonly sequence: number;
  /** A random id, chosen each time the store is opened, so that two copies that diverge never share one. */
  readonly session: Binary;
  /** Counts the heads that dropped something, so that a remote knows when it has garbage. */
  readonly removals: number;
  /** The secrets of an encrypted volume, wrapped by its passphrase; else empty. */
  readonly keyring: Binary;
  /** Salts the levels of leaves and the keys of names. */
  readonly salt: Binary;
  readonly blockSize: number;
  readonly nextVersion: VersionNumber;
  readonly nextInode: InodeNumber;
  readonly nextLine: number;
  /** Every record and block that the head refers to has an id below these limits. */
  readonly nextRecord: RecordId;
  readonly nextBlock: BlockId;
  /** The branch that a mount opens. */
  readonly branch: Binary;
  readonly branches: readonly Branch[];
  /** The owner's settings, as JSON. */
  readonly settings: Binary;
  readonly tags: List;
  /** In a Git volume, the lists that map commit ids and refs to versions. */
  readonly commits: List;
  readonly refs: List;
  /** The list of all versions. Its hash is the volume's root. */
  readonly layer2: Link;
  /** Absent until a file has been ignored. */
  readonly ignored?: Ignored;
  /** Absent while it has no entries. */
  readonly undoLog?: UndoLog;
  /** The merge bases of forks. */
  readonly bases?: List;
  /** Absent while the volume has had only its first writer. */
  readonly writers?: readonly VolumeWriter[];
  /** Rises whenever a store gives other ids or numbers to the rows or versions that it has not pushed. */
  readonly renumberings?: number;
  readonly purges?: List;
  /** For each branch on which another machine's change waits for an open file: the drive with that change, and without it. */
  readonly waits?: List;
  /** The ignored trees that have files which stay on this machine. No remote gets this part. */
  readonly local?: readonly LocalIgnored[];
}

/** What the drive shows in place of one of the head's ignored trees. `fork` is 0 for the shared one, and else a fork's line plus 1. */
export interface LocalIgnored extends Ignored {
  readonly fork: number;
}

export type HeadLists = Pick<
  Head,
  | 'tags'
  | 'commits'
  | 'refs'
  | 'layer2'
  | 'ignored'
  | 'undoLog'
  | 'bases'
  | 'branches'
  | 'purges'
  | 'waits'
  | 'local'
>;

export function isEncrypted({ keyring }: Pick<Head, 'keyring'>): boolean {
  return keyring !== '';
}

/** The lists from which everything that a head refers to can be reached. Layer 2 comes last. */
export function listsOf(head: HeadLists): List[] {
  const { local = [], branches, purges, waits, bases, undoLog, ignored, tags, commits, refs, layer2 } = head;
  const ofForks = branches.map((branch) => branch.ignored?.tree);
  const others = [purges, waits, bases, undoLog?.entries, ignored?.tree, tags, commits, refs, layer2];
  return [...local.map(({ tree }) => tree), ...ofForks, ...others];
}

/** A head with each of its lists replaced. */
export function withLists(head: Head, replace: (list: Link) => Link): Head {
  const list = (old: List) => old && replace(old);
  const tree = <Each extends Ignored>(ignored: Each) => ({ ...ignored, tree: list(ignored.tree) });
  const { local, branches, undoLog, ignored } = head;
  return {
    ...head,
    local: local?.map(tree),
    branches: branches.map((each) => (each.ignored ? { ...each, ignored: tree(each.ignored) } : each)),
    purges: list(head.purges),
    waits: list(head.waits),
    bases: list(head.bases),
    undoLog: undoLog && { ...undoLog, entries: replace(undoLog.entries) },
    ignored: ignored && tree(ignored),
    tags: list(head.tags),
    commits: list(head.commits),
    refs: list(head.refs),
    layer2: replace(head.layer2),
  };
}

/** The shared ignored tree, if there is one, those of the forks, and those with local files. */
export function ignoredTreesOf({
  ignored,
  branches,
  local = [],
}: Pick<Head, 'ignored' | 'branches' | 'local'>): Ignored[] {
  return [ignored, ...branches.map((branch) => branch.ignored), ...local].filter(
    (each) => each !== undefined,
  );
}

/** A rising estimate of the garbage that ignored files have left in a volume. */
export function discardedIn(head: Head): number {
  return ignoredTreesOf(head).reduce((sum, { discarded }) => sum + discarded, 0);
}

/** `body` is the signed part. `addresses` says where the head's lists are stored, and no hash covers it. */
export interface EncodedHead {
  readonly body: Uint8Array;
  readonly addresses: Uint8Array;
}

export interface SignedHead extends EncodedHead {
  readonly signature: Uint8Array;
}

const body = new Writer();
const addresses = new Writer();

/** Encodes a head into shared buffers, so the result is valid only until the next call. */
export function encodeHead(head: Head, cipher: Cipher): EncodedHead {
  body.reset().fixed(HEAD_MAGIC).binary(head.volumeId).binary(head.publicKey).uint(head.sequence);
  body.binary(head.session).uint(head.removals).binary(head.keyring);
  body.binary(head.salt).uint(head.blockSize).uint(head.nextVersion).uint(head.nextInode).uint(head.nextLine);
  body.uint(head.nextRecord).uint(head.nextBlock).binary(cipher.encrypt(head.branch));
  body.list(head.branches, ({ name, line, tip }) => body.binary(cipher.encrypt(name)).uint(line).uint(tip));
  body.binary(head.settings);
  addresses.reset();
  const writeList = (list: List): void => {
    writeStub(body, list);
    if (list) addresses.uint(list.record).uint(list.offset);
  };
  const writeIgnored = ({ tree, beside, count, bytes, discarded }: Ignored): void => {
    writeList(tree);
    body.uint(beside).uint(count).uint(bytes).uint(discarded);
  };
  const { tags, commits, refs, layer2, ignored, undoLog, bases } = head;
  const { writers = [], renumberings = 0, purges, waits, local = [] } = head;
  [tags, commits, refs, layer2].forEach(writeList);
  // The last parts are left out while they and all that follow are empty, so that a head of an earlier format keeps its bytes.
  const forks = head.branches.filter((branch) => branch.ignored);
  const hasMachines = writers.length + renumberings + local.length > 0 || purges || waits;
  const hasForks = forks.length > 0 || bases || hasMachines;
  if (ignored || undoLog || hasForks) writeIgnored(ignored ?? NO_IGNORED);
  if (undoLog || hasForks) writeList(undoLog?.entries);
  if (undoLog) body.uint(undoLog.since);
  if (hasForks) {
    writeList(bases);
    body.list(forks, (fork) => (body.uint(fork.line), writeIgnored(fork.ignored as Ignored)));
  }
  if (hasMachines) {
    body.list(writers, (each) =>
      body.uint(each.id).uint(each.nextInode).binary(each.session).uint(each.sequence),
    );
    body.uint(renumberings);
    [purges, waits].forEach(writeList);
    body.list(local, (each) => (body.uint(each.fork), writeIgnored(each)));
  }
  return { body: body.view(), addresses: addresses.view() };
}

/** Decodes a head. In an encrypted volume the branch names stay encrypted; see `decryptHead`. */
export function decodeHead(encoded: EncodedHead): Head {
  const input = new Reader(encoded.body);
  const where = new Reader(encoded.addresses);
  const readList = (): List => {
    const list = readStub(input);
    if (list) {
      list.record = where.uint();
      list.offset = where.uint();
    }
    return list;
  };
  if (input.fixed(HEAD_MAGIC.length) !== HEAD_MAGIC)
    throw new DamageError('it does not start as a head does');
  const head = {
    volumeId: input.binary(),
    publicKey: input.binary(),
    sequence: input.uint(),
    session: input.binary(),
    removals: input.uint(),
    keyring: input.binary(),
    salt: input.binary(),
    blockSize: input.uint(),
    nextVersion: input.uint(),
    nextInode: input.uint(),
    nextLine: input.uint(),
    nextRecord: input.uint(),
    nextBlock: input.uint(),
    branch: input.binary(),
    branches: input.list(() => ({ name: input.binary(), line: input.uint(), tip: input.uint() })),
    settings: input.binary(),
    tags: readList(),
    commits: readList(),
    refs: readList(),
  };
  const layer2 = readList();
  const readIgnored = (): Ignored => ({
    tree: readList(),
    beside: input.uint(),
    count: input.uint(),
    bytes: input.uint(),
    discarded: input.uint(),
  });
  const rest = input.remaining > 0 && { ignored: readIgnored() };
  const entries = input.remaining > 0 ? readList() : undefined;
  const undo = entries && { undoLog: { entries, since: input.uint() } };
  const forked = input.remaining > 0 && { bases: readList() };
  const forks = new Map(forked ? input.list(() => [input.uint(), readIgnored()] as const) : []);
  const branches = head.branches.map((each) =>
    forks.has(each.line) ? { ...each, ignored: forks.get(each.line) } : each,
  );
  const unlessEmpty = <Item>(items: Item[]) => (items.length > 0 ? items : undefined);
  const readWriter = () => ({
    id: input.uint(),
    nextInode: input.uint(),
    session: input.binary(),
    sequence: input.uint(),
  });
  const machines = input.remaining > 0 && {
    writers: unlessEmpty(input.list(readWriter)),
    renumberings: input.uint(),
    purges: readList(),
    waits: readList(),
    local: unlessEmpty(input.list(() => ({ fork: input.uint(), ...readIgnored() }))),
  };
  input.end();
  if (!layer2) throw new DamageError('it names no version');
  return { ...head, branches, layer2, ...rest, ...undo, ...forked, ...machines };
}

/**
 * Decodes a head without its addresses, for a verifier, which finds nodes by hash. Each list gets the address
 * 0.
 */
export function decodeHeadBody(body: Uint8Array): Head {
  return decodeHead({ body, addresses: new Uint8Array(2 * (10 + 2 * MAX_BRANCHES)) });
}

export function decryptHead(head: Head, cipher: Cipher): Head {
  const branches = head.branches.map((branch) => ({ ...branch, name: cipher.decrypt(branch.name) }));
  return { ...head, branch: cipher.decrypt(head.branch), branches };
}

export function writeSignedHead(out: Writer, { body, addresses, signature }: SignedHead): Writer {
  for (const part of [body, addresses, signature]) out.uint(part.length).raw(part);
  return out;
}

export function isSameHead(a: SignedHead, b: SignedHead): boolean {
  return (['body', 'addresses', 'signature'] as const).every(
    (part) => toBinary(a[part]) === toBinary(b[part]),
  );
}

export function readSignedHead(input: Reader): SignedHead {
  const [body, addresses, signature] = [0, 1, 2].map(() => input.raw(input.uint()));
  return { body, addresses, signature };
}

/** Less garbage from ignored files than this, or than a quarter of what the volume holds, is not worth collecting. */
export const LEAST_DISCARDED = 16 * 2 ** 20;

/**
 * True if ignored files have left enough garbage between two heads to collect it. It tells whether the count has passed a
 * multiple of a step, so that a remote needs no memory of its last collection.
 */
export function hasDiscardedMuch(head: Head, earlier: Head): boolean {
  const held = head.layer2.weight + weightOf(head.ignored?.tree);
  const step = 2 ** Math.floor(Math.log2(Math.max(LEAST_DISCARDED, held / 4)));
  const [now, before] = [head, earlier].map((each) => Math.floor(discardedIn(each) / step));
  return now > before;
}

export function keyringOf({ keyring }: Head): Pick<Head, 'keyring'> {
  return { keyring };
}

/** False if the passphrase was changed between two heads. */
export function hasSameKeyring(a: Head, b: Head): boolean {
  return a.keyring === b.keyring;
}

/** Changes whenever what has been read of old versions may no longer hold. */
export function epochOf({ removals, renumberings = 0 }: Head): number {
  return removals + renumberings;
}
