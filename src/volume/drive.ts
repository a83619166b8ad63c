import { joined, type Joined } from '../format/ignored.js';
import type { InodeNumber } from '../format/kinds.js';
import type { ReadableVolume } from './interfaces.js';
import { Tree } from './tree.js';

/** The tip and the ignored tree together, as the drive shows them. */
export class DriveTree extends Tree {
  private readonly ignored: Tree | undefined;

  constructor({ nodes, names, tip, ignoredTree }: ReadableVolume) {
    super(nodes, names, tip.tree);
    this.ignored = ignoredTree && new Tree(nodes, names, ignoredTree);
  }

  override find(number: InodeNumber): Joined | undefined {
    return joined(super.find(number), this.ignored?.find(number));
  }
}
