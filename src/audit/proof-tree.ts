/** The part of a proof that is the paper's partial FlexList: every node that the walk opens, each once. */
import type { Hash, Hasher } from '../encoding/bytes.js';
import type { Reader } from '../encoding/reader.js';
import type { Writer } from '../encoding/writer.js';
import { DamageError, UnableError } from '../errors.js';
import { TreeDecoder, writeNode, writeStub, type Layout } from '../flexlist/codec.js';
import type { BlockId, Link, Node, NodeSource } from '../flexlist/node.js';

const MAX_PROOF_NODES = 2_000_000;

/** Notes the nodes that a walk opens, and then writes them. */
export class ProofRecorder implements NodeSource {
  private readonly opened = new Map<Hash, Node>();

  constructor(private readonly source: NodeSource) {}

  /** Asks the source even for a hash that it has seen: another stored copy of the node may be damaged. */
  open(link: Link): Node {
    const node = this.source.open(link);
    if (this.opened.set(link.hash, node).size > MAX_PROOF_NODES / 2) {
      throw new UnableError(`the proof would have more than ${MAX_PROOF_NODES} nodes; ask for less`);
    }
    return node;
  }

  /** A node that versions share is written where it first occurs, and is a stub after that. */
  write(out: Writer, root: Link): void {
    const layout: Layout = {
      child: (_, link) => {
        const node = link && this.opened.get(link.hash);
        if (!node) return writeStub(out, link);
        this.opened.delete(link.hash);
        writeNode(out, node, layout);
      },
    };
    layout.child(out, root);
  }
}

/** The nodes of a proof, by hash. There is one valid encoding of them, and no room for anything unasked. */
export class ProofNodes extends TreeDecoder implements NodeSource {
  readonly root: Link;
  private readonly nodes = new Map<Hash, Node>();
  private readonly mentioned = new Set<Hash>();
  private readonly used = new Set<Node>();

  constructor(input: Reader, hasher: Hasher, trustedRoot: Hash) {
    super(input, hasher);
    this.root = this.readLink();
    if (this.root.hash !== trustedRoot) throw new DamageError('the proof does not lead to the trusted root');
  }

  checkAllUsed(): void {
    if (this.used.size !== this.nodes.size)
      throw new DamageError('the proof holds nodes that were not asked for');
  }

  open(link: Link): Node {
    const node = this.nodes.get(link.hash);
    if (!node) throw new DamageError('a node is missing or damaged');
    this.used.add(node);
    return node;
  }

  protected onStub(link: Link): void {
    if (this.mentioned.add(link.hash).size > MAX_PROOF_NODES) {
      throw new DamageError(`the proof has more than ${MAX_PROOF_NODES} nodes`);
    }
  }

  protected onNode(link: Link): void {
    if (this.mentioned.has(link.hash)) throw new DamageError('the proof holds a node twice, or out of place');
    this.onStub(link);
    this.nodes.set(link.hash, link.node as Node);
  }

  protected blockId(): BlockId {
    return 0;
  }
}
