import { HASH_BYTES, type Binary, type Hash } from '../../encoding/bytes.js';
import { Reader } from '../../encoding/reader.js';
import { sha256 } from '../../encoding/sha256.js';
import { TreeDecoder } from '../../flexlist/codec.js';
import type { BlockId, Link, Node, RecordId } from '../../flexlist/node.js';
import { loadAddon } from '../../util/addon.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';

const addon = loadAddon<{ hashPiece?: (record: Uint8Array, offset: number) => Binary | undefined }>();

/** The subtree that starts at an offset of a record, decoded and hashed. */
export class Piece extends TreeDecoder {
  /** Its nodes, children before parents, and the links that leave it. */
  readonly links: Link[] = [];
  readonly stubs: Link[] = [];

  private constructor(
    input: Reader,
    private readonly record: RecordId,
    /** From the addon: the piece's bytes, and then its hashes, last first. */
    private readonly hashed: Binary | undefined,
  ) {
    super(input, sha256);
  }

  /** Nothing if there is no whole node there. The caller checks the hash of `root`. */
  static at(data: Uint8Array, record: RecordId, offset: number, fast = true): Piece | undefined {
    const hashed = fast ? addon?.hashPiece?.(data, offset) : undefined;
    const piece = new Piece(new Reader(data, offset, hashed), record, hashed);
    return unlessDamaged(() => piece.readLink().node && piece);
  }

  get root(): Link {
    return this.links[this.links.length - 1];
  }

  get end(): number {
    return this.input.position;
  }

  protected override hashOf(node: Node): Hash {
    if (!this.hashed) return super.hashOf(node);
    const end = this.hashed.length - HASH_BYTES * this.links.length;
    return this.hashed.slice(end - HASH_BYTES, end);
  }

  protected onStub(link: Link): void {
    link.record = this.record - this.input.uint();
    link.offset = this.input.uint();
    if (link.record < 1) throw new DamageError('a link leads nowhere');
    this.stubs.push(link);
  }

  protected onNode(link: Link, offset: number): void {
    link.record = this.record;
    link.offset = offset;
    this.links.push(link);
  }

  protected blockId(): BlockId {
    return this.input.uint();
  }
}
