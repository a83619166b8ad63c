/**
 * The change index has, for each version, the paths that differ from the version before it in number. Reading that is about
 * fifty times as fast as comparing the two trees.
 *
 * A row covers a full range of 256 numbers. It is signed, since searches print what it says, and encrypted as a block is. Its
 * stamp is the hash of its part of layer 2, so a row that a prune or purge has outdated is never used. A reader compares trees
 * wherever a row or a step is missing.
 */
import { Zstd } from '../../blocks/zstd.js';
import { fromBinary, type Binary } from '../../encoding/bytes.js';
import { Reader } from '../../encoding/reader.js';
import { sha256 } from '../../encoding/sha256.js';
import { Writer } from '../../encoding/writer.js';
import { seal } from '../../flexlist/codec.js';
import type { ListEditor } from '../../flexlist/editor.js';
import { rankOfKey } from '../../flexlist/search.js';
import type { Head } from '../../format/head.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Version } from '../../format/version.js';
import type { Store } from '../../store/store.js';
import { isSignedBy, type OwnerKey } from '../../trust/owner-key.js';
import { describeError, unlessDamaged } from '../../util/errors.js';
import { percent, type Job } from '../../util/job.js';
import type { ChangedPath } from '../changed-inodes.js';
import type { Encryption } from '../encryption.js';
import type { Tree } from '../tree.js';
import type { Versions } from '../versions.js';
import { pathChanges, readChange, writeChange, type Change } from './path-changes.js';

export const ROW_VERSIONS = 256;

/** A larger step is left out, and so are the rest of a row's steps once it has this many bytes. */
const MOST_CHANGES = 4000;
const MOST_ROW_BYTES = 4 * 2 ** 20;

/** The steps of this many rows wait in memory at most. */
const NOTED_ROWS = 16;

const SIGNED_PREFIX = 'flexfs changes 1\n';
const SIGNATURE_BYTES = 64;

export interface Step {
  readonly version: VersionNumber;
  /** The version that the changes start from, which is the one before in number. Absent for the first. */
  readonly previous: VersionNumber | undefined;
  /** True unless the version was made from `previous`, as when it is on another branch, or is a rollback. */
  readonly isJump: boolean;
  /** Absent in a step that the index leaves out. */
  readonly changes?: readonly Change[];
}

export interface IndexHost {
  readonly head: Head;
  readonly versions: Versions;
  readonly editor: ListEditor;
  readonly encryption: Encryption;
  readonly signingKey: OwnerKey | undefined;
  readonly store: Store;
  /** True if the head is not the store's, so that the tables may describe other versions. */
  readonly isDraft: boolean;
}

const scratch = new Writer();

function encodeStep({ version, previous, isJump, changes }: Step): Binary {
  const out = scratch.reset().byte(version % ROW_VERSIONS);
  out.uint(version - (previous ?? version)).byte(Number(isJump) + (changes ? 2 : 0));
  if (changes) out.list(changes, (change) => writeChange(out, change));
  return out.toBinary();
}

function readStep(input: Reader, row: number): Step {
  const [version, distance, flags] = [row * ROW_VERSIONS + input.byte(), input.uint(), input.byte()];
  const changes = flags & 2 ? input.list(() => readChange(input)) : undefined;
  return {
    version,
    previous: distance > 0 ? version - distance : undefined,
    isJump: (flags & 1) === 1,
    changes,
  };
}

export function rowOf(version: VersionNumber): number {
  return Math.floor(version / ROW_VERSIONS);
}

/** Works a step out from the trees. It has no changes if there are more than `most`. */
export function stepBetween(
  versions: Versions,
  older: Version | undefined,
  newer: Version,
  most?: number,
): Step {
  const trees = { older: older && versions.treeOf(older), newer: versions.treeOf(newer) };
  const previous = older?.number;
  const isJump = newer.parent !== previous || newer.base !== previous;
  return { version: newer.number, previous, isJump, changes: pathChanges(trees, most) };
}

/** The encoded step of a version whose parent is the one before it in number, from its changed paths. */
export function stepFromParent(
  version: VersionNumber,
  trees: { older: Tree; newer: Tree },
  paths: readonly ChangedPath[],
): Binary {
  const changes = unlessDamaged(() => pathChanges(trees, MOST_CHANGES, paths));
  return encodeStep({ version, previous: version - 1, isJump: false, changes });
}

export class ChangeIndex {
  /** The encoded steps of the versions that were indexed here, by row. They hold while the head has `removals`. */
  private readonly noted = new Map<number, { bytes: number; steps: Map<VersionNumber, Binary> }>();
  private removals = 0;
  private codec: Zstd | undefined;

  constructor(private readonly host: IndexHost) {}

  /** True if rows may be missing or outdated, as after a migration or a prune that was cut short. */
  get needsRefresh(): boolean {
    const { head, store } = this.host;
    return (
      this.canWrite &&
      rowOf(head.nextVersion) > 0 &&
      store.counters.get('changesChecked') !== head.removals + 1
    );
  }

  /** Remembers a version's step, which saves comparing trees when its row is written. */
  note(version: VersionNumber, step: Binary): void {
    const row = this.notedIn(rowOf(version));
    if (row.bytes > MOST_ROW_BYTES) return;
    row.steps.set(version, step);
    row.bytes += step.length;
  }

  forgetNotes(): void {
    this.noted.clear();
  }

  /** Writes the rows that have become full while the number of the next version rose from `from` to `to`. It never throws. */
  fill(from: VersionNumber, to: VersionNumber): void {
    try {
      for (let row = rowOf(from); row < rowOf(to) && this.canWrite; row++) this.renew(row);
    } catch (error) {
      this.host.store.warn(`cannot write the change index: ${describeError(error)}`);
    }
  }

  /** Removes the outdated rows, and writes the missing ones if the keys are at hand. */
  async refresh(job: Job): Promise<void> {
    const { head, store } = this.host;
    const rows = store.mode.keepsPathIndex ? rowOf(head.nextVersion) : 0;
    for (const id of store.changes.ids) if (!(id >= 0 && id < rows)) store.changes.remove(id);
    for (let row = 0; row < rows; row++) {
      job.setProgress(() => `Indexing changes: ${percent(row, rows)}`);
      unlessDamaged(() => this.renew(row));
      if (job.shouldYield) await job.yield();
    }
    if (this.needsRefresh) store.transact(0, () => store.counters.set('changesChecked', head.removals + 1));
  }

  /** The steps of all the versions of a row, or undefined if the row is missing, outdated or not the owner's. */
  read(row: number): Step[] | undefined {
    const body = this.checkedBody(row);
    if (!body) return undefined;
    const { blocks } = this.host.encryption;
    const stored = new Reader(body);
    const [size, packed] = [stored.uint(), stored.raw(stored.remaining)];
    const input = new Reader(this.zstd.unpack(blocks ? blocks.decrypt(packed) : packed, size));
    const steps: Step[] = [];
    while (input.remaining > 0) steps.push(readStep(input, row));
    return steps;
  }

  private get zstd(): Zstd {
    return (this.codec ??= new Zstd());
  }

  private get canWrite(): boolean {
    const { store, encryption, signingKey, head } = this.host;
    return (
      !this.host.isDraft &&
      store.isWritable &&
      store.mode.keepsPathIndex &&
      encryption.isReadable &&
      signingKey?.publicKey === head.publicKey
    );
  }

  private notedIn(row: number) {
    const { noted, host } = this;
    if (this.removals !== host.head.removals) noted.clear();
    this.removals = host.head.removals;
    let steps = noted.get(row);
    if (!steps) {
      for (const other of noted.keys()) if (Math.abs(other - row) >= NOTED_ROWS) noted.delete(other);
      noted.set(row, (steps = { bytes: 0, steps: new Map() }));
    }
    return steps;
  }

  /** The ranks in layer 2 at which a row's versions start and end. */
  private ranksOf(row: number): number[] {
    const { nodes, root } = this.host.versions;
    return [row, row + 1].map((each) => rankOfKey(nodes, root, each * ROW_VERSIONS));
  }

  /** What a row's signature covers: its stamp, which includes the version before the row, and its body. */
  private messageFor(row: number, body: Uint8Array): Uint8Array {
    const { head, editor } = this.host;
    const [start, end] = this.ranksOf(row);
    const part = editor.slice(head.layer2, Math.max(0, start - 1), end);
    const stamp = part ? seal(part, sha256) : '';
    return new Writer()
      .fixed(SIGNED_PREFIX)
      .binary(head.volumeId)
      .uint(row)
      .binary(stamp)
      .fixed(sha256(body))
      .view();
  }

  private checkedBody(row: number): Buffer | undefined {
    const { head, store } = this.host;
    const stored = store.changes.get(row);
    if (!stored) return undefined;
    const [signature, body] = [stored.subarray(0, SIGNATURE_BYTES), stored.subarray(SIGNATURE_BYTES)];
    const message = unlessDamaged(() => this.messageFor(row, body));
    return message && isSignedBy(head.publicKey, { body: message, signature }) ? body : undefined;
  }

  private renew(row: number): void {
    const { store, encryption, signingKey } = this.host;
    const { steps } = this.notedIn(row);
    this.noted.delete(row);
    if (this.checkedBody(row)) return;
    if (store.changes.get(row)) store.changes.remove(row);
    const plain = this.canWrite ? fromBinary(this.encodeRow(row, steps)) : undefined;
    if (!plain?.length || !signingKey) return;
    let packed = this.zstd.compress(plain) ?? plain;
    if (encryption.blocks) {
      const encrypted = Buffer.alloc(packed.length + encryption.blocks.overhead);
      encryption.blocks.encrypt(packed, encrypted);
      packed = encrypted;
    }
    const body = new Writer().uint(plain.length).raw(packed).view();
    store.changes.put(row, Buffer.concat([signingKey.sign(this.messageFor(row, body)), body]));
  }

  private encodeRow(row: number, noted: ReadonlyMap<VersionNumber, Binary>): Binary {
    if (noted.size === ROW_VERSIONS)
      return [...noted.keys()]
        .sort((a, b) => a - b)
        .map((key) => noted.get(key))
        .join('');
    const { versions } = this.host;
    const [start] = this.ranksOf(row);
    let older = start > 0 ? versions.atRank(start - 1) : undefined;
    let encoded = '';
    for (const version of versions.from(row * ROW_VERSIONS)) {
      if (rowOf(version.number) > row) break;
      const most = encoded.length > MOST_ROW_BYTES ? 0 : MOST_CHANGES;
      const leftOut = { version: version.number, previous: older?.number, isJump: true };
      encoded +=
        noted.get(version.number) ??
        encodeStep(unlessDamaged(() => stepBetween(versions, older, version, most)) ?? leftOut);
      older = version;
    }
    return encoded;
  }
}
