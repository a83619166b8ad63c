import { fromBinary, type Binary } from '../../encoding/bytes.js';
import type { Time } from '../../format/inode.js';
import { errno } from '../../fs/errno.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { setidBitsOf } from '../../fs/privileges.js';
import { inoPartsOf, type Attributes, type NodeId } from '../../fs/types.js';
import { Slot, type Addon, type Session } from './addon.js';

/** The kernel may cache for a long time, because it either sees each change or is sent an invalidation. */
const CACHE_SECONDS = 86400;

/** The replies that take more than one call of the addon. Each answers the current request. */
export class Replies {
  constructor(
    private readonly fs: FileSystem,
    private readonly addon: Addon,
    private readonly session: Session,
    private readonly numbers: Float64Array,
  ) {}

  /** Replies that a name does not exist. Unlike ENOENT, an entry with node 0 lets the kernel cache that answer. */
  missingEntry(): void {
    this.numbers.fill(0, Slot.outNode);
    this.numbers[Slot.outNameSeconds] = CACHE_SECONDS;
    this.addon.replyEntry();
  }

  entry(attributes: Attributes): void {
    this.layOut(attributes);
    if (!this.addon.replyEntry()) this.fs.forget(attributes.node, 1);
  }

  attributes(attributes: Attributes): void {
    this.layOut(attributes);
    this.addon.replyAttributes();
  }

  value(value: Binary | undefined, room: number): void {
    if (value === undefined) this.addon.replyStatus(errno.ENODATA);
    else if (room === 0) this.addon.replySize(value.length);
    else if (value.length > room) this.addon.replyStatus(errno.ERANGE);
    else this.addon.replyData([fromBinary(value)]);
  }

  /** Calls `reply` once `wait` is over, and by default replies with success. Other requests are served meanwhile. */
  after(wait: Promise<void> | undefined, node: NodeId, reply = () => this.addon.replyStatus(0)): void {
    const { addon } = this;
    if (!wait) return reply();
    const request = addon.defer();
    const fail = (error: unknown) => addon.replyStatus(this.fs.failure(error, node));
    const resumed = (answer: () => void) => {
      addon.resume(this.session, request);
      try {
        answer();
      } catch (error) {
        fail(error);
      }
    };
    wait.then(
      () => resumed(reply),
      (error: unknown) => resumed(() => fail(error)),
    );
  }

  /** Writes attributes into the shared slots, for the next reply. */
  layOut(attributes: Attributes): void {
    const out = this.numbers;
    out[Slot.outNode] = attributes.node;
    out[Slot.outGeneration] = this.fs.generationOf(attributes.node);
    [out[Slot.outSpace], out[Slot.outInode]] = inoPartsOf(attributes);
    out[Slot.outMode] = attributes.mode;
    out[Slot.outLinks] = attributes.links;
    out[Slot.outUid] = attributes.uid;
    out[Slot.outGid] = attributes.gid;
    out[Slot.outDevice] = attributes.device;
    out[Slot.outSize] = attributes.size;
    out[Slot.outBlocks] = attributes.blocks;
    this.layOutTime(Slot.outAtime, attributes.atime);
    this.layOutTime(Slot.outMtime, attributes.mtime);
    this.layOutTime(Slot.outCtime, attributes.ctime);
    out[Slot.outNameSeconds] = attributes.volatile ? 0 : CACHE_SECONDS;
    // A mode with setuid or setgid is never cached: a write or an open may clear those bits, and its reply cannot say so.
    out[Slot.outAttrSeconds] = setidBitsOf(attributes) ? 0 : out[Slot.outNameSeconds];
  }

  private layOutTime(slot: number, time: Time): void {
    this.numbers[slot] = time.seconds;
    this.numbers[slot + 1] = time.nanoseconds;
  }
}
