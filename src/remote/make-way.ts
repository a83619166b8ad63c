/**
 * Frees the ids that another machine has given to its new rows. Both have counted on from the head that they last shared, so this
 * store may have used the same ids for rows that it has not pushed. Those are copied to higher ids, with the nodes that lead to them.
 *
 * No hash covers an address, so every root stays the same. The work follows the rows that are not pushed yet, and not the store.
 */
import { leadingNumber } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { addressOf, type BlockRef, childrenOf, Inner, Leaf, Link, type List } from '../flexlist/node.js';
import { listsOf, withLists, type Head } from '../format/head.js';
import { Losses } from '../format/losses.js';
import { sliceOf, type Slice } from '../format/slice.js';
import { dataTableOf, type IdRange, isInRange, TABLES } from '../store/rows.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { finish, type Job } from '../util/job.js';
import type { Volume } from '../volume/volume.js';
import type { WriterToken } from '../volume/writer-token.js';
import { noteRenumbering } from './link.js';

/** A subtree is stored once it has this many new nodes, so that they can leave memory. */
const UNSTORED_NODES = 256;
const REMEMBERED_NODES = 200_000;
const STEPS_AT_ONCE = 32;

/** The lists in a mount's memory, which no head may have. */
export interface HeldLists {
  /** Their links get the new addresses in place. */
  heldLists(): Iterable<List>;
  /** Call when nothing else that is cached may be used any more. */
  forgetAddresses(): void;
}

class Mover {
  /** For each stored node that has been visited, its copy, or true if it stays. One that is forgotten is only copied twice. */
  private readonly visited = new BoundedCache<string, Link | true>(REMEMBERED_NODES);
  private readonly blocks = new Map<number, number>();
  private readonly losses: Losses;
  private unstored = 0;
  private steps = 0;

  constructor(
    private readonly volume: Volume,
    readonly range: IdRange,
  ) {
    this.losses = Losses.of(volume.head);
  }

  /** Returns a stored list with the same hash that uses no row in the range. That is `list` itself if it uses none. */
  *moved(list: Link): Generator<void, Link> {
    const copy = yield* this.visit(list);
    if (copy !== list) this.volume.spill(copy);
    return copy;
  }

  /**
   * True if nothing under a node has to move. A child is never newer than its parent, so that holds for the older records. The
   * exception is one that the request thread was still filling while the committer signed: it may have got newer blocks.
   */
  private isOld({ record }: Link, parent: number): boolean {
    const { records } = this.range.from;
    const mayBeLate =
      this.volume.store.mode.commitsLater && (parent === 0 || parent >= records || parent === record);
    return record !== 0 && record < records && !mayBeLate;
  }

  /** `parent` is the record of the node that leads here, or 0. */
  private *visit(link: Link, parent = 0): Generator<void, Link> {
    const { volume, range, visited } = this;
    const isStored = link.record !== 0;
    if (this.isOld(link, parent) || this.losses.has('records', link.record)) return link;
    const key = isStored ? addressOf(link) : '';
    const known = visited.get(key);
    if (known) return known === true ? link : known;
    if (++this.steps % STEPS_AT_ONCE === 0) yield;
    const [node, before] = [volume.nodes.open(link), this.unstored];
    const [old, lists]: [readonly List[], List[]] = [childrenOf(node), []];
    for (const child of old) lists.push(child && (yield* this.visit(child, link.record)));
    const block = node instanceof Leaf && node.block ? this.movedBlock(node) : undefined;
    const stays =
      !isInRange(range, 'records', link.record) &&
      lists.every((child, index) => child === old[index]) &&
      (node instanceof Inner || block === node.block);
    const copy = stays ? link : new Link(link.hash, link.rank, link.weight, link.key);
    if (isStored) visited.set(key, stays || copy);
    if (stays) return link;
    copy.node =
      node instanceof Inner
        ? new Inner(node.level, lists[0] as Link, lists[1] as Link)
        : new Leaf(node.kind, node.key, node.rank, node.ownWeight, node.data, lists, block);
    if (++this.unstored - before >= UNSTORED_NODES) {
      volume.spill(copy);
      [copy.node, this.unstored] = [undefined, before];
    }
    return copy;
  }

  private movedBlock(leaf: Leaf): BlockRef {
    const { store, files, encryption } = this.volume;
    const slice = sliceOf(leaf) as Slice;
    const { block } = slice;
    if (!isInRange(this.range, 'blocks', block.id) || this.losses.has('blocks', block.id)) return block;
    let id = this.blocks.get(block.id);
    if (id === undefined) {
      const stored = files.blocks.readStored(block);
      this.volume.claim(stored.length);
      this.blocks.set(block.id, (id = store.blocks.add(stored)));
      if (encryption.isReadable) files.blocks.remember({ ...slice, block: { ...block, id } }, stored);
      store.stream();
      this.steps += STEPS_AT_ONCE - 1 - (this.steps % STEPS_AT_ONCE);
    }
    return { ...block, id };
  }
}

function reachesInto({ nextRecord, nextBlock }: Head, { from }: IdRange): boolean {
  return nextRecord > from.records || nextBlock > from.blocks;
}

/** Gives the head and the held lists their new addresses. Nothing may run between its steps. */
function switchOver(token: WriterToken, mover: Mover, held: HeldLists | undefined): void {
  const { volume } = token;
  const { head } = volume;
  const moved = withLists(head, (list) => finish(mover.moved(list)));
  const copies = [...(held?.heldLists() ?? [])].flatMap((list) =>
    list ? { list, copy: finish(mover.moved(list)) } : [],
  );
  if (reachesInto(head, mover.range))
    token.change((transaction) => transaction.replaceHead(moved), {
      numbers: { renumberings: (head.renumberings ?? 0) + 1 },
    });
  for (const { list, copy } of copies)
    if (copy !== list) [list.record, list.offset, list.node] = [copy.record, copy.offset, undefined];
  held?.forgetAddresses();
  volume.endRecord();
  volume.store.flush();
}

/** Removes the rows in the range. The blocks that an interrupted pull has fetched from the same remote stay. */
async function clear({ store }: Volume, url: string, { from, to }: IdRange, job: Job): Promise<void> {
  const fetchedFrom = leadingNumber(sha256(Buffer.from(url)), 6);
  const resumes = store.counters.get('fetchedFrom') === fetchedFrom && store.mode.keepsCopies;
  const first = { ...from, blocks: Math.max(from.blocks, resumes ? store.counters.get('fetchedTo') : 0) };
  for (const table of TABLES) {
    const own = dataTableOf(table);
    await job.run(store.sweeper().sweep(table, to[own], () => false, first[own]));
  }
  const [records, blocks] = [store.records.nextId, store.blocks.nextId];
  store.transact(0, () => store.counters.setAll({ records, blocks, fetchedFrom, fetchedTo: to.blocks }));
}

/** Leaves the range free for the rows of the remote at `url`. Saves may go on meanwhile, and a kill leaves the volume as it was. */
export async function makeWay(
  token: WriterToken,
  url: string,
  range: IdRange,
  how: { job: Job; held?: HeldLists },
): Promise<void> {
  const { volume } = token;
  const { store } = volume;
  const { job, held } = how;
  volume.endRecord();
  store.flush();
  const isUnused = store.records.nextId <= range.from.records && store.blocks.nextId <= range.from.blocks;
  store.skipTo(range.to);
  job.setProgress(() => 'Making way for the other machine');
  await store.dedup.avoiding(range, async () => {
    if (!isUnused) {
      const mover = new Mover(volume, range);
      // The second round takes the saves that were made during the first, so that few are left for the last, which stops the mount.
      for (let round = 0; round < 2; round++)
        for (const list of [...listsOf(volume.head), ...(held?.heldLists() ?? [])])
          if (list) await job.run(mover.moved(list));
      if (reachesInto(volume.head, range)) await noteRenumbering(store.path, volume.head, url, range.from);
      switchOver(token, mover, held);
    }
    await clear(volume, url, range, job);
  });
  volume.forgetRecords();
  store.source?.forget();
}
