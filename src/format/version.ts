/** The leaves of layer 2, and of the list of changed ranges that each of them holds. */
import type { Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf, type Link, type List } from '../flexlist/node.js';
import { Kind, type VersionNumber } from './kinds.js';

/** Why a version was made. The position in this list is what is stored. */
export const CAUSES = ['init', 'save', 'change', 'autosave', 'rollback', 'restore'] as const;
export type Cause = (typeof CAUSES)[number];

/** A branch left the line `line` after version `last`. */
export interface Fork {
  readonly line: number;
  readonly last: VersionNumber;
}

export interface Version {
  readonly number: VersionNumber;
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly cause: Cause;
  /** The version before this one on its branch. */
  readonly parent: VersionNumber | undefined;
  /** The version that `changes` is relative to: the parent, or the target of a rollback. */
  readonly base: VersionNumber | undefined;
  /** The version that a rollback or restore took its state from. */
  readonly source: VersionNumber | undefined;
  /** The branch it was made on, as an id that is never reused. With `forks` it decides ancestry in O(1). */
  readonly line: number;
  readonly forks: readonly Fork[];
  readonly program: Binary;
  /** Bytes of blocks that were first stored for this version. */
  readonly addedBytes: number;
  /** The sum of the sizes of its files. */
  readonly logicalBytes: number;
  /** The inode table. */
  readonly tree: Link;
  /** What is in `tree` and not in the base's tree, as ranges of the tree's weight. */
  readonly changes: List;
}

export interface Range {
  readonly start: number;
  readonly length: number;
}

const scratch = new Writer();

function writeOptional(out: Writer, number: VersionNumber | undefined): void {
  out.uint(number === undefined ? 0 : number + 1);
}

function readOptional(input: Reader): VersionNumber | undefined {
  const value = input.uint();
  return value === 0 ? undefined : value - 1;
}

export function versionLeaf(version: Version): Leaf {
  const out = scratch.reset().uint(version.time).byte(CAUSES.indexOf(version.cause));
  writeOptional(out, version.parent);
  writeOptional(out, version.base);
  writeOptional(out, version.source);
  out.uint(version.line).list(version.forks, ({ line, last }) => out.uint(line).uint(last));
  out.binary(version.program).uint(version.addedBytes).uint(version.logicalBytes);
  return new Leaf(Kind.version, version.number, 1, out.length, out.toBinary(), [
    version.tree,
    version.changes,
  ]);
}

export function versionOf(leaf: Leaf): Version {
  const input = Reader.of(leaf.data);
  return {
    number: leaf.key,
    time: input.uint(),
    cause: CAUSES[input.byte()],
    parent: readOptional(input),
    base: readOptional(input),
    source: readOptional(input),
    line: input.uint(),
    forks: input.list(() => ({ line: input.uint(), last: input.uint() })),
    program: input.binary(),
    addedBytes: input.uint(),
    logicalBytes: input.uint(),
    tree: leaf.lists[0] as Link,
    changes: leaf.lists[1],
  };
}

/** True if `version` is `tip` or one of its ancestors. */
export function leadsTo(version: Version, tip: Version): boolean {
  if (version.line === tip.line) return version.number <= tip.number;
  return tip.forks.some(({ line, last }) => line === version.line && version.number <= last);
}

/** A leaf of ascending ranges. It weighs what they cover, so a version weighs the bytes that it changed. */
export function rangesLeaf(key: number, ranges: readonly Range[]): Leaf {
  const out = scratch.reset();
  let end = 0;
  let weight = 0;
  out.list(ranges, ({ start, length }) => {
    out.uint(start - end).uint(length);
    end = start + length;
    weight += length;
  });
  return new Leaf(Kind.ranges, key, 1, weight, out.toBinary());
}

export function rangesOf(leaf: Leaf): Range[] {
  const input = Reader.of(leaf.data);
  let end = 0;
  return input.list(() => {
    const start = end + input.uint();
    const length = input.uint();
    end = start + length;
    return { start, length };
  });
}
