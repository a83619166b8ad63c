import type { Link, Node, NodeSource, RecordId } from '../../flexlist/node.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';
import { NodeCache } from './node-cache.js';
import { Piece } from './piece.js';
import { expand } from './spans.js';

export interface RecordSource {
  get(id: RecordId): Uint8Array | undefined;
  /** Reports a record that did not match its hash. True if asking again may bring a better copy. */
  reject?(id: RecordId): boolean;
}

export interface RecordRescuer {
  /** Tries to rescue the link's piece. Returns true if a good copy was found, which the record source returns from then on. */
  record(link: Link): boolean;
}

/** The piece that a link leads to in a stored record, if it is there and has the link's hash. */
export function pieceFor(link: Link, stored: Uint8Array | undefined): Piece | undefined {
  const piece = stored && unlessDamaged(() => Piece.at(expand(stored), link.record, link.offset));
  return piece?.root.hash === link.hash ? piece : undefined;
}

/** Loads nodes from records, checked against the link that asks for them, in bounded memory. */
export class RecordReader implements NodeSource {
  readonly nodeCache = new NodeCache();
  private readonly recent = new BoundedCache<RecordId, Uint8Array>(1 << 20, (data) => data.length + 200);

  constructor(
    private readonly records: RecordSource,
    private readonly rescuer?: RecordRescuer,
  ) {}

  open(link: Link): Node {
    try {
      return this.probe(link);
    } catch (error) {
      if (error instanceof DamageError && this.rescuer?.record(link)) return this.read(link);
      throw error;
    }
  }

  /** Like `open`, but never rescues. It is for a node that may have been collected, so that its absence is no damage. */
  probe(link: Link): Node {
    return link.node ?? this.read(link);
  }

  /** Like `open`, but returns undefined if the node is missing or damaged. */
  tryOpen(link: Link): Node | undefined {
    return link.node ?? unlessDamaged(() => this.open(link));
  }

  forget(): void {
    this.recent.clear();
  }

  private read(link: Link): Node {
    const { record, offset } = link;
    let data = this.recent.get(record);
    if (!data) {
      const stored = this.records.get(record);
      if (!stored) throw new DamageError(`record ${record} is missing`);
      this.recent.set(record, (data = unlessDamaged(() => expand(stored)) ?? stored));
    }
    const piece = Piece.at(data, record, offset);
    if (piece?.root.hash !== link.hash) {
      this.recent.delete(record);
      if (this.records.reject?.(record)) return this.read(link);
      throw new DamageError(`record ${record} does not match its hash`);
    }
    const node = (link.node = piece.root.node as Node);
    this.nodeCache.add(link, piece.end - offset);
    return node;
  }
}
