/** The leaves of layer 2, which is the list of versions, and the leaves of each version's changed ranges. */
import type { Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf, type Link, type List } from '../flexlist/node.js';
import { DamageError } from '../util/errors.js';
import { LOCKED, type Cipher } from './cipher.js';
import { readGitObject, writeGitObject, type GitObject } from './git.js';
import { Kind, type InodeNumber, type VersionNumber } from './kinds.js';
import type { Ranges } from './losses.js';

/** Why a version was made. The position in this list is what is stored. */
export const CAUSES = [
  'init',
  'save',
  'change',
  'autosave',
  'rollback',
  'restore',
  'merge',
  'git',
  'undo',
  'import',
] as const;
export type Cause = (typeof CAUSES)[number];

/** Records that a branch forked from the branch whose id is `line`, after version `last`. */
export interface Fork {
  readonly line: number;
  readonly last: VersionNumber;
}

/** One `flexfs run`. */
export interface Run {
  /** A random id. */
  readonly id: number;
  /** The next unused version number at the time the run began. */
  readonly start: VersionNumber;
  readonly command: Binary;
}

export interface User {
  readonly uid: number;
  /** Empty if the machine knew no name for the uid. */
  readonly name: Binary;
}

/** Who made a version, and on which host. Formats 1 and 2 recorded neither. */
export interface Origin {
  readonly user?: User;
  readonly machine?: Binary;
}

export interface Author extends Origin {
  readonly program: Binary;
  /** The runs that the program was in, outermost first; never empty. */
  readonly runs?: readonly Run[];
  /** The program that made the version's new folders, if it differs from `program`. */
  readonly folderMaker?: Binary;
  /** Known only in memory; it is not stored with the version. */
  readonly processId?: number;
}

/**
 * The first version of a burst and the bytes that the burst has added before this version, so that a reader
 * can skip a burst of any length. A burst is the versions that one program makes in quick succession.
 */
export interface BurstSoFar {
  readonly start: VersionNumber;
  readonly addedBytes: number;
}

/** A file or folder that a version has moved into the ignored tree, with all that it holds. */
export interface Departure {
  readonly inode: InodeNumber;
  /** Its new path, as `pathKey` hashes it. Empty if that is only the name of an editor's backup. */
  readonly to: Binary;
}

export interface Version extends Author {
  /** Never empty. */
  readonly departures?: readonly Departure[];
  /** The new inodes that were in the drive before, or replace a file that was, but ignored. Never empty. */
  readonly unignored?: Ranges;
  /** True if its parent has been pruned, so that its changes include those of other versions. Formats 1 and 2 lack this mark. */
  readonly isReparented?: boolean;
  /** Set in a version of a side line: the line of the branch that it was saved on, while another machine went on there too. */
  readonly sideOf?: number;
  /** Set if other programs interrupted the burst: the previous version that the same process made. */
  readonly resumes?: VersionNumber;
  readonly number: VersionNumber;
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly cause: Cause;
  /** The version before this one on its branch. */
  readonly parent: VersionNumber | undefined;
  /** The version that `changes` is relative to: the parent, or the target of a rollback. */
  readonly base: VersionNumber | undefined;
  /** The version that a rollback or restore took its state from, or the first that an undo took back. */
  readonly source: VersionNumber | undefined;
  /** The last version that an undo took back. */
  readonly sourceEnd?: VersionNumber;
  /**
   * The id of the branch that the version was made on, which is never reused. Together with `forks`, it
   * decides ancestry without a walk through parents.
   */
  readonly line: number;
  readonly forks: readonly Fork[];
  /** Absent in the first version of a burst, and in every version of format 1. */
  readonly burst?: BurstSoFar;
  /** Bytes of blocks that were first stored for this version. */
  readonly addedBytes: number;
  /** The sum of the sizes of its files. */
  readonly logicalBytes: number;
  /** By how much purges have lowered `logicalBytes`. The details keep the first sum, so that the version keeps its stamp. */
  readonly purgedBytes?: number;
  /** In a Git volume, the commit that this version stands for. */
  readonly commit?: GitObject;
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

type Context = Origin &
  Pick<
    Version,
    | 'burst'
    | 'runs'
    | 'sourceEnd'
    | 'folderMaker'
    | 'resumes'
    | 'purgedBytes'
    | 'departures'
    | 'unignored'
    | 'isReparented'
    | 'sideOf'
  >;

/** The last fields are left out while they are empty, so that a version of an earlier format keeps its bytes. */
function encodeContext(version: Version): Binary | undefined {
  const { number, burst, runs = [], sourceEnd, folderMaker = '', resumes = number } = version;
  const { purgedBytes = 0, user, machine, departures, unignored, isReparented, sideOf } = version;
  const hasFlag = isReparented || sideOf !== undefined;
  const hasOrigin = user || machine || departures || unignored || hasFlag;
  const hasTail = purgedBytes > 0 || hasOrigin;
  if (
    !burst &&
    runs.length === 0 &&
    sourceEnd === undefined &&
    !folderMaker &&
    resumes === number &&
    !hasTail
  )
    return undefined;
  const out = scratch
    .reset()
    .uint(number - (burst?.start ?? number))
    .uint(burst?.addedBytes ?? 0);
  writeRuns(out, runs);
  writeOptional(out, sourceEnd);
  out.binary(folderMaker).uint(number - resumes);
  if (hasTail) out.uint(purgedBytes);
  if (hasOrigin) writeOrigin(out, version);
  if (departures || unignored || hasFlag)
    out.list(departures ?? [], ({ inode, to }) => out.uint(inode).binary(to));
  if (unignored || hasFlag) out.list(unignored ?? [], ([first, last]) => out.uint(first).uint(last - first));
  if (hasFlag) out.byte(isReparented ? 1 : 0);
  if (sideOf !== undefined) out.uint(sideOf);
  return out.toBinary();
}

function stepsBack(number: VersionNumber, distance: number): VersionNumber | undefined {
  return distance > 0 ? number - distance : undefined;
}

function decodeContext(number: VersionNumber, input: Reader): Context {
  const [distance, addedBytes] = [input.uint(), input.uint()];
  const runs = readRuns(input);
  const [sourceEnd, folderMaker, resumes] = [readOptional(input), input.binary(), input.uint()];
  const purgedBytes = input.remaining > 0 ? input.uint() : 0;
  const { user, machine }: Origin = input.remaining > 0 ? readOrigin(input) : {};
  const departures =
    input.remaining > 0 ? input.list(() => ({ inode: input.uint(), to: input.binary() })) : undefined;
  const readRange = (first = input.uint()) => [first, first + input.uint()] as const;
  const unignored = input.remaining > 0 ? input.list(() => readRange()) : undefined;
  return {
    burst: distance > 0 ? { start: number - distance, addedBytes } : undefined,
    runs: runs.length > 0 ? runs : undefined,
    sourceEnd,
    folderMaker: folderMaker || undefined,
    resumes: stepsBack(number, resumes),
    purgedBytes: purgedBytes || undefined,
    user,
    machine,
    departures: departures?.length ? departures : undefined,
    unignored: unignored?.length ? unignored : undefined,
    isReparented: (input.remaining > 0 && input.byte() === 1) || undefined,
    sideOf: input.remaining > 0 ? input.uint() : undefined,
  };
}

export function versionLeaf(version: Version, cipher: Cipher): Leaf {
  const context = encodeContext(version);
  const out = scratch.reset().uint(version.time).byte(CAUSES.indexOf(version.cause));
  out
    .binary(version.program)
    .uint(version.addedBytes)
    .uint(version.logicalBytes + (version.purgedBytes ?? 0));
  if (version.commit) writeGitObject(out, version.commit);
  const details = cipher.encrypt(out.toBinary());
  out.reset().binary(details);
  writeOptional(out, version.parent);
  writeOptional(out, version.base);
  writeOptional(out, version.source);
  out.uint(version.line).list(version.forks, ({ line, last }) => out.uint(line).uint(last));
  if (context) out.binary(cipher.encrypt(context));
  return new Leaf(Kind.version, version.number, 1, out.length, out.toBinary(), [
    version.tree,
    version.changes,
  ]);
}

const NO_DETAILS = '\0'.repeat(5);

/** Decodes a version. With the `LOCKED` cipher, its time, cause, author, burst and sizes are blank. */
export function versionOf(leaf: Leaf, cipher: Cipher): Version {
  const [tree, changes] = leaf.lists;
  if (leaf.kind !== Kind.version || !tree) throw new DamageError(`version ${leaf.key} is malformed`);
  const input = Reader.of(leaf.data);
  const stored = input.binary();
  const details = Reader.of(cipher === LOCKED ? NO_DETAILS : cipher.decrypt(stored));
  const version: Version = {
    number: leaf.key,
    time: details.uint(),
    cause: CAUSES[details.byte()],
    program: details.binary(),
    addedBytes: details.uint(),
    logicalBytes: details.uint(),
    commit: details.remaining > 0 ? readGitObject(details) : undefined,
    parent: readOptional(input),
    base: readOptional(input),
    source: readOptional(input),
    line: input.uint(),
    forks: input.list(() => ({ line: input.uint(), last: input.uint() })),
    tree,
    changes,
    ...(input.remaining > 0 &&
      cipher !== LOCKED &&
      decodeContext(leaf.key, Reader.of(cipher.decrypt(input.binary())))),
  };
  const { logicalBytes, purgedBytes } = version;
  return purgedBytes ? { ...version, logicalBytes: logicalBytes - purgedBytes } : version;
}

/**
 * The stored bytes of a version's details, which no prune changes. They tell apart versions that have the
 * same number in copies that diverged.
 */
export function detailsOf(leaf: Leaf): Binary {
  return Reader.of(leaf.data).binary();
}

/** True if `version` is `tip` or one of its ancestors. */
export function leadsTo(version: Pick<Version, 'line' | 'number'>, tip: Version): boolean {
  if (version.line === tip.line) return version.number <= tip.number;
  return tip.forks.some(({ line, last }) => line === version.line && version.number <= last);
}

/** As `leadsTo`, and also true for what another machine saved on the branch meanwhile, which a merge has brought in. */
export function isInHistoryOf(version: Version, tip: Version): boolean {
  const { sideOf: line, number } = version;
  return leadsTo(version, tip) || (line !== undefined && leadsTo({ line, number }, tip));
}

/**
 * Makes a leaf of ascending ranges. Its weight is their total length, so a version's weight includes the
 * bytes that it changed.
 */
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

export function writeRuns(out: Writer, runs: readonly Run[]): void {
  out.list(runs, ({ id, start, command }) => out.uint(id).uint(start).binary(command));
}

export function readRuns(input: Reader): Run[] {
  return input.list(() => ({ id: input.uint(), start: input.uint(), command: input.binary() }));
}

export function writeOrigin(out: Writer, { user, machine = '' }: Origin): void {
  out.uint(user ? user.uid + 1 : 0);
  if (user) out.binary(user.name);
  out.binary(machine);
}

export function readOrigin(input: Reader): Origin {
  const uid = input.uint() - 1;
  return { user: uid < 0 ? undefined : { uid, name: input.binary() }, machine: input.binary() || undefined };
}
