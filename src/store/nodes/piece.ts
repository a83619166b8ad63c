import { HASH_BYTES, type Binary, type Hash } from '../../encoding/bytes.js';
import { Reader } from '../../encoding/reader.js';
import { sha256 } from '../../encoding/sha256.js';
import { TreeDecoder } from '../../flexlist/codec.js';
import { EMPTY, type BlockId, type Link, type Node, type RecordId } from '../../flexlist/node.js';
import { loadAddon } from '../../util/addon.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';
import { expand } from './spans.js';

const addon = loadAddon<{ hashPiece?: (record: Uint8Array, offset: number) => Binary | undefined }>();

/**
 * Hashes the piece at `offset` in the addon. Returns the piece's bytes, followed by its nodes' hashes in reverse post-order: the
 * root first, and `after` before `below`. Returns undefined if the addon is missing or the piece is too large for it.
 */
export function hashPiece(record: Uint8Array, offset: number): Binary | undefined {
  return addon?.hashPiece?.(record, offset);
}

/** The subtree that starts at an offset of a record, decoded and hashed. */
export class Piece extends TreeDecoder {
  /**
   * `links` has the piece's own nodes, children before parents. `stubs` has the links that leave the piece.
   */
  readonly links: Link[] = [];
  readonly stubs: Link[] = [];

  private constructor(
    input: Reader,
    private readonly record: RecordId,
    /**
     * The addon's result, if any: the piece's bytes, and then its nodes' hashes in the reverse order of
     * `links`.
     */
    private readonly hashed: Binary | undefined,
  ) {
    super(input, sha256);
  }

  /**
   * Decodes the piece at `offset`, or returns undefined if no whole node is there. The caller must check the
   * hash of `root`.
   */
  static at(data: Uint8Array, record: RecordId, offset: number, fast = true): Piece | undefined {
    const hashed = fast ? hashPiece(data, offset) : undefined;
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

/** The pieces of a record as stored, thinned or not. Undefined unless it consists of whole pieces. */
export function piecesIn(stored: Uint8Array, record: RecordId): Piece[] | undefined {
  const data = unlessDamaged(() => expand(stored));
  const pieces: Piece[] = [];
  for (let at = 0; data && at < data.length;) {
    if (data[at] === EMPTY) {
      at++;
      continue;
    }
    const piece = Piece.at(data, record, at);
    if (!piece) return undefined;
    pieces.push(piece);
    at = piece.end;
  }
  return pieces.length > 0 ? pieces : undefined;
}
