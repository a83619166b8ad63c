/**
 * A proof that a file had a given content in a given version. Checking it needs the root and the content
 * only.
 */
import type { Binary, Hash, Hasher } from '../encoding/bytes.js';
import { Writer } from '../encoding/writer.js';
import { rankOf, type Leaf, type Link, type List, type NodeSource } from '../flexlist/node.js';
import { Cursor, findKey, walk } from '../flexlist/search.js';
import { CLEAR } from '../format/cipher.js';
import { isFile, modeOf } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { joinRanges } from '../format/losses.js';
import { sliceOf, type Slice } from '../format/slice.js';
import { versionOf } from '../format/version.js';
import { DamageError } from '../util/errors.js';
import { SALT_BYTES, findPath, type Naming } from './paths.js';
import { FILE_PROOF, openProof, startProof } from './proof-format.js';
import { ProofNodes, ProofRecorder } from './proof-tree.js';
import { checkProofSize, type Holdings, type Proof } from './prover.js';
import { portableSha256 } from './verifier.js';

export interface FileClaim {
  readonly version: VersionNumber;
  readonly path: Binary;
}

export interface Content {
  readonly size: number;
  read(offset: number, length: number): Uint8Array;
}

export interface FileCheck {
  readonly root: Hash;
  readonly content: Content;
  /** Undoes the compression of a block. */
  readonly unpack: (stored: Uint8Array, plainSize: number) => Uint8Array;
  readonly hasher?: Hasher;
}

const STEP = 2 ** 20;

function locate(
  source: NodeSource,
  layer2: Link,
  claim: FileClaim,
  naming: Naming,
): { list: List; time: number } {
  const leaf = findKey(source, layer2, claim.version);
  if (!leaf) throw new DamageError(`there is no version ${claim.version} under this root`);
  const { tree, time } = versionOf(leaf, naming.cipher);
  const inode = findPath(source, tree, claim.path, naming).leaf;
  if (!isFile({ mode: modeOf(inode, naming.cipher) }))
    throw new DamageError('the path is not a regular file');
  return { list: inode.weighedList, time };
}

/**
 * True if the proof must include a slice's block. If the slice is a whole, uncompressed block, the verifier
 * hashes its own copy of those bytes instead.
 */
function needsBlock({ block, plainSize, length }: Slice): boolean {
  return length !== plainSize || block.size !== plainSize;
}

/** The blocks that a proof carries, in the file's order. Each comes once, with all the slices that the file has of it. */
function carried(source: NodeSource, list: List): Slice[][] {
  const slices = new Map<Hash, Slice[]>();
  const seen = new Set<Hash>();
  const openOnce = (link: Link) => {
    if (seen.has(link.hash)) return undefined;
    seen.add(link.hash);
    return source.open(link);
  };
  for (const leaf of walk<Leaf>(list, openOnce)) {
    const slice = sliceOf(leaf);
    if (!slice || !needsBlock(slice)) continue;
    const known = slices.get(slice.block.hash);
    if (known) known.push(slice);
    else slices.set(slice.block.hash, [slice]);
  }
  return [...slices.values()];
}

/** The bytes of a block that none of these slices of it covers, such as those that a later write has replaced. */
function uncovered(slices: readonly Slice[]): number {
  const covered = joinRanges(slices.map(({ offset, length }) => [offset, offset + length - 1]));
  return covered.reduce((left, [first, last]) => left - (last - first + 1), slices[0].plainSize);
}

export function proveFile(holdings: Holdings, claim: FileClaim): Proof {
  const recorder = new ProofRecorder(holdings.nodes);
  const slices = carried(recorder, locate(recorder, holdings.layer2, claim, holdings).list);
  checkProofSize(slices.reduce((bytes, [{ block }]) => bytes + block.size, 0));
  const out = startProof(new Writer(), FILE_PROOF)
    .uint(claim.version)
    .binary(claim.path)
    .fixed(holdings.salt);
  recorder.write(out, holdings.layer2);
  for (const [{ block }] of slices) {
    const stored = holdings.blocks.get(block.id);
    if (!stored || holdings.hasher(stored) !== block.hash)
      throw new DamageError(`block ${block.id} is damaged`);
    out.raw(stored);
  }
  checkProofSize(out.length);
  return { bytes: out.view(), otherContent: slices.reduce((sum, each) => sum + uncovered(each), 0) };
}

function matches(
  leaf: Leaf,
  offset: number,
  blocks: Map<Hash, Uint8Array>,
  check: Required<FileCheck>,
): boolean {
  const { content, hasher, unpack } = check;
  const slice = sliceOf(leaf);
  if (!slice) {
    for (let done = 0; done < leaf.rank; done += STEP) {
      if (content.read(offset + done, Math.min(STEP, leaf.rank - done)).some((byte) => byte !== 0))
        return false;
    }
    return true;
  }
  const given = content.read(offset, slice.length);
  if (!needsBlock(slice)) return hasher(given) === slice.block.hash;
  const plain = unpack(blocks.get(slice.block.hash) as Uint8Array, slice.plainSize);
  return hasher(given) === hasher(plain.subarray(slice.offset, slice.offset + slice.length));
}

/**
 * Checks a file proof, and returns the claim that it proves with the version's time. Otherwise it throws a
 * `DamageError` that gives the reason.
 */
export function verifyFileProof(proof: Uint8Array, given: FileCheck): FileClaim & { time: number } {
  const check = { hasher: portableSha256, ...given };
  const { hasher, content } = check;
  const input = openProof(proof, FILE_PROOF);
  const claim = { version: input.uint(), path: input.binary() };
  const salt = input.fixed(SALT_BYTES);
  const nodes = new ProofNodes(input, hasher, check.root);
  const { list, time } = locate(nodes, nodes.root, claim, { hasher, salt, cipher: CLEAR });
  if (rankOf(list) !== content.size)
    throw new DamageError(`the file had ${rankOf(list)} bytes, not ${content.size}`);

  const blocks = new Map(carried(nodes, list).map(([{ block }]) => [block.hash, input.raw(block.size)]));
  input.end();
  nodes.checkAllUsed();
  for (const [hash, stored] of blocks)
    if (hasher(stored) !== hash) throw new DamageError('a block of the proof is damaged');
  const cursor = new Cursor(nodes, list, 'rank', 0);
  for (let leaf = cursor.next(); leaf; leaf = cursor.next()) {
    if (matches(leaf, cursor.rank, blocks, check)) continue;
    throw new DamageError(`the content differs within bytes ${cursor.rank}-${cursor.rank + leaf.rank - 1}`);
  }
  return { ...claim, time };
}
