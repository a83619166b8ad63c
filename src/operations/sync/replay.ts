/**
 * Makes a cache's unpushed versions anew, on the other machine's tip. That is needed if they have pruned or purged the version which
 * those were made from: the cache has only a part of its tree, and the remote may have collected the rest.
 */

import type { Conflict } from '../../editing/merge-terms.js';
import { Merge } from '../../editing/merge.js';
import { TreeDraft } from '../../editing/tree-draft.js';
import type { Binary } from '../../encoding/bytes.js';
import { type Link } from '../../flexlist/node.js';
import type { InodeNumber } from '../../format/kinds.js';
import type { PurgedPath } from '../../format/purges.js';
import type { Version } from '../../format/version.js';
import { documentAt } from '../../history/earlier-names.js';
import type { Job } from '../../util/job.js';
import { Drive } from '../../volume/drive.js';
import { THIS_MACHINE } from '../../volume/origin.js';
import { hashOfPurged } from '../../volume/purges.js';
import { Tree, type Path, parentPath } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';

export class Replay {
  readonly conflicts: Conflict[] = [];
  private readonly made = new Map<InodeNumber, InodeNumber>();
  private readonly purged: ReadonlySet<Binary>;

  /** `result` is the draft, and `purges` are those that we have not had. */
  constructor(
    private readonly result: Volume,
    purges: readonly PurgedPath[],
  ) {
    this.purged = new Set(purges.map(({ hash }) => hash));
  }

  get hasPurges(): boolean {
    return this.purged.size > 0;
  }

  /** The tree of `onto`, with the changes from one of our trees to another. */
  async treeOn(onto: Version, roots: { older: Link; newer: Link }, job: Job): Promise<Link> {
    const { result, made } = this;
    const [base, theirs] = [roots.older, roots.newer].map(
      (root) => new Tree(result.nodes, result.names, root),
    );
    const draft = new TreeDraft(result, { tip: onto, drive: new Drive(result.versions.treeOf(onto)) });
    const includes = (path: Path) => !this.isPurged(path) && !this.isPurged(documentAt(path));
    const options = {
      source: result,
      onConflict: 'keepBoth',
      name: THIS_MACHINE,
      isOfBranch: true,
      isLive: true,
      includes,
    } as const;
    const merge = new Merge(draft, { base, theirs }, options, job, made);
    await merge.run();
    this.conflicts.push(...merge.conflicts);
    const { root } = draft.finish();
    result.spill(root);
    return root;
  }

  private isPurged(path: Path | undefined): boolean {
    return (
      path !== undefined &&
      path !== '' &&
      (this.purged.has(hashOfPurged(this.result, path)) || this.isPurged(parentPath(path)))
    );
  }
}
