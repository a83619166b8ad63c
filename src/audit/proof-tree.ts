/**
 * Writes and reads the nodes of a proof: a partial FlexList of every node that the walk opens, each once.
 *
 * A proof identifies nodes by hash, but a reader finds them by address, and a store may hold equal nodes at
 * several addresses. So both sides number the walk's attempts to open a node, and the prover lists the
 * attempts that failed. Otherwise an intact copy in the proof would hide a lost one.
 */
import type { Hash, Hasher } from '../encoding/bytes.js';
import type { Reader } from '../encoding/reader.js';
import type { Writer } from '../encoding/writer.js';
import { TreeDecoder, writeNode, writeStub, type Layout } from '../flexlist/codec.js';
import { sameCopy, type BlockId, type Link, type Node, type NodeSource } from '../flexlist/node.js';
import { DamageError, LostNodeError, UnableError } from '../util/errors.js';

const MAX_PROOF_NODES = 2_000_000;
const BAD_NODE = 'a node is missing or damaged';

/** The prover's node source. It records the nodes that a walk opens, and then writes them into the proof. */
export class ProofRecorder implements NodeSource {
  /** Maps the number of each failed attempt to the hash of the node that it tried to open. */
  readonly failed = new Map<number, Hash>();
  private readonly opened = new Map<Hash, { link: Link; node: Node }>();
  private attempts = 0;

  constructor(private readonly source: NodeSource) {}

  open(link: Link): Node {
    const attempt = this.attempts++;
    const known = this.opened.get(link.hash);
    if (known && sameCopy(known.link, link)) return known.node;
    let node: Node;
    try {
      node = this.source.open(link);
    } catch (error) {
      this.failed.set(attempt, link.hash);
      throw error;
    }
    if (this.opened.set(link.hash, { link, node }).size > MAX_PROOF_NODES / 2) {
      throw new UnableError(`the proof would have more than ${MAX_PROOF_NODES} nodes; ask for less`);
    }
    return node;
  }

  /** A node that versions share is written where it first occurs, and is a stub after that. */
  write(out: Writer, root: Link): void {
    const layout: Layout = {
      child: (_, link) => {
        const node = link && this.opened.get(link.hash)?.node;
        if (!node) return writeStub(out, link);
        this.opened.delete(link.hash);
        writeNode(out, node, layout);
      },
    };
    layout.child(out, root);
  }
}

/**
 * The verifier's node source: the nodes of a proof, by hash. It accepts only one encoding of them, and
 * `checkAllUsed` refuses any node that the walk did not ask for.
 */
export class ProofNodes extends TreeDecoder implements NodeSource {
  readonly root: Link;
  private readonly nodes = new Map<Hash, Node>();
  private readonly mentioned = new Set<Hash>();

  /** Every node that the proof holds. */
  get all(): Iterable<Node> {
    return this.nodes.values();
  }
  private readonly used = new Set<Node>();
  private attempts = 0;

  /** `failed` has the numbers of the attempts that the prover says failed. */
  constructor(
    input: Reader,
    hasher: Hasher,
    trustedRoot: Hash,
    private readonly failed = new Set<number>(),
  ) {
    super(input, hasher);
    this.root = this.readTree(trustedRoot);
  }

  /** Reads the next partial tree of the proof. */
  readTree(trustedHash: Hash): Link {
    const root = this.readLink();
    if (root.hash !== trustedHash) throw new DamageError('the proof does not lead to the trusted root');
    return root;
  }

  checkAllUsed(): void {
    if (this.used.size !== this.nodes.size || this.failed.size > 0)
      throw new DamageError('the proof holds nodes that were not asked for');
  }

  open(link: Link): Node {
    const node = this.failed.delete(this.attempts++) ? undefined : this.nodes.get(link.hash);
    if (!node) throw new LostNodeError(BAD_NODE, link.hash);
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
