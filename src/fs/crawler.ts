import { setImmediate as nextTurn } from 'node:timers/promises';
import { Inner, type Link, type List, rankOf } from '../flexlist/node.js';
import type { Joined } from '../format/ignored.js';
import { isDirectory, isFile, ROOT } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { entriesOf } from '../format/names.js';
import { isUnreadable, Unfetched } from '../util/errors.js';
import { IdSet } from '../util/id-set.js';
import type { OnDemandReads, Round } from '../util/on-demand.js';
import type { Tree } from '../volume/tree.js';

/** The content of files up to this size is prefetched. Larger ones have their own read-ahead. */
const SMALL_FILE = 256 * 1024;

/** Limits on how many steps may wait for rows, and on how many run between two requests from the kernel. */
const MAX_WAITING = 20_000;
const STEPS_AT_ONCE = 4000;

/** Each step takes this much from the budget even if it fetches nothing, so that a crawl through cached rows ends too. */
const STEP_BYTES = 32;

/** Reads one node or inode, and returns the steps that follow. It throws `Unfetched` while it lacks a row. */
type Step = (round: Round) => Step[];

/**
 * Walks a tree outwards from a folder, only so that its rows get fetched. Each round takes every step that it can, and
 * then fetches the rows that the others wait for, so a whole level of the tree costs one round trip.
 */
export class Crawler {
  /** The most urgent step comes first. */
  private waiting: Step[] = [];
  private seen = new IdSet();
  private budget = 0;
  private isRunning = false;
  /** The top of the subtree being crawled. When that subtree is done, the crawl moves up to this folder's parent. */
  private top: InodeNumber = ROOT;

  /** `withContent` adds the blocks of small files to the names and inodes. */
  constructor(
    private readonly source: OnDemandReads,
    readonly tree: Tree,
    private readonly withContent: boolean,
  ) {}

  /** Continues the crawl from a folder, and fetches up to `budget` bytes. */
  crawl(folder: InodeNumber, budget: number): void {
    this.budget = budget;
    this.top = folder;
    if (this.waiting.length > MAX_WAITING) [this.waiting, this.seen] = [[], new IdSet()];
    this.waiting.unshift(this.inodeStep(folder, true));
    if (this.isRunning) return;
    this.isRunning = true;
    // A prefetch that fails harms nothing: the request that needs the row asks again, and reports the fault.
    void this.run()
      .catch(() => this.stop())
      .finally(() => (this.isRunning = false));
  }

  stop(): void {
    [this.waiting, this.budget] = [[], 0];
  }

  private async run(): Promise<void> {
    for (
      await nextTurn();
      this.budget > 0 && (this.waiting.length > 0 || this.top !== ROOT);
      await nextTurn()
    ) {
      if (this.waiting.length === 0) this.waiting = [this.parentStep()];
      const fetched = await this.source.round((round) => this.advance(round), this.budget);
      this.budget -= fetched;
    }
  }

  private advance(round: Round): void {
    const stack = this.waiting.reverse();
    const stuck: Step[] = [];
    for (let count = 0; stack.length > 0 && count < STEPS_AT_ONCE && !round.isFull(); count++) {
      const step = stack.pop() as Step;
      this.budget -= STEP_BYTES;
      try {
        stack.push(...step(round));
      } catch (error) {
        if (error instanceof Unfetched) stuck.push(step);
        else if (!isUnreadable(error)) throw error;
      }
    }
    this.waiting = [...stuck, ...stack.reverse()];
  }

  private parentStep(): Step {
    const { top } = this;
    this.top = ROOT;
    return () => {
      const parent = this.tree.find(top)?.places.at(0)?.parent ?? ROOT;
      if (this.top === ROOT) this.top = parent;
      return [this.inodeStep(parent)];
    };
  }

  private inodeStep(number: InodeNumber, isUrgent = false): Step {
    return () => {
      const inode: Joined | undefined = this.tree.find(number);
      if (inode && isDirectory(inode))
        return this.seen.add(number) || isUrgent ? this.listSteps(inode.content, inode.ignoredNames) : [];
      const isWanted = inode && this.withContent && isFile(inode) && rankOf(inode.content) <= SMALL_FILE;
      return isWanted ? this.listSteps(inode.content) : [];
    };
  }

  /** The steps through the lists of a folder's names or of a file's content. */
  private listSteps(...lists: List[]): Step[] {
    const { nodes } = this.tree;
    const stepFor =
      (link: Link): Step =>
      (round) => {
        const node = nodes.open(link);
        if (node instanceof Inner) return this.listSteps(node.after, node.below);
        if (node.block) round.needBlock(node.block);
        return node.key > 0 ? entriesOf(node, nodes.cipher).map(({ target }) => this.inodeStep(target)) : [];
      };
    return lists.flatMap((link) => (link ? stepFor(link) : []));
  }
}
