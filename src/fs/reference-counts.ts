import type { NodeId } from './types.js';

const PAGE_NODES = 256;

interface Page {
  readonly counts: Float64Array;
  /** How many of the counts are above 0. */
  used: number;
}

/**
 * How many references the kernel holds to each node. After a `find` it holds millions of nodes, whose ids are mostly
 * consecutive. Pages of counts take 9 bytes for each of those, outside V8's heap, where a Map would take over 40.
 */
export class ReferenceCounts {
  private readonly pages = new Map<number, Page>();

  has(node: NodeId): boolean {
    return (this.pages.get(Math.floor(node / PAGE_NODES))?.counts[node % PAGE_NODES] ?? 0) > 0;
  }

  add(node: NodeId): void {
    const number = Math.floor(node / PAGE_NODES);
    let page = this.pages.get(number);
    if (!page) this.pages.set(number, (page = { counts: new Float64Array(PAGE_NODES), used: 0 }));
    if (page.counts[node % PAGE_NODES]++ === 0) page.used++;
  }

  /** Returns true if no reference to the node is left. */
  drop(node: NodeId, count: number): boolean {
    const number = Math.floor(node / PAGE_NODES);
    const page = this.pages.get(number);
    const held = page?.counts[node % PAGE_NODES];
    if (!page || !held) return true;
    page.counts[node % PAGE_NODES] = Math.max(0, held - count);
    if (held > count) return false;
    if (--page.used === 0) this.pages.delete(number);
    return true;
  }

  /** The nodes that have references. Counts may change meanwhile: a node that keeps its references is given exactly once. */
  *nodes(): Generator<NodeId> {
    for (const [number, { counts }] of [...this.pages]) {
      for (let at = 0; at < PAGE_NODES; at++) if (counts[at] > 0) yield number * PAGE_NODES + at;
    }
  }
}
