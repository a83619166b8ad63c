/** Recovers an earlier state of a store whose newest version cannot be read. */
import { Inner, type Link, type List } from '../../flexlist/node.js';
import type { Head } from '../../format/head.js';
import { ROOT } from '../../format/inode.js';
import { Kind } from '../../format/kinds.js';
import { Piece } from '../../store/nodes/piece.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';
import type { NameLists } from '../../volume/name-lists.js';
import { Versions } from '../../volume/versions.js';
import type { Volume } from '../../volume/volume.js';
import { unsignedRecords } from './find-versions.js';

/** The link to layer 2 that a record ends with, or undefined. The last record of each commit has one. */
function rootIn(volume: Volume, pieces: readonly Piece[]): Link | undefined {
  const piece = pieces.at(-1);
  let node = piece?.root.node;
  while (node instanceof Inner) node = volume.nodes.open(node.after);
  return node?.kind === Kind.version ? piece?.root : undefined;
}

/**
 * Finds the newest earlier state of layer 2 whose newest version can be read, for a store that has lost the
 * top of that list. No signature covers that state, so only `flexfs trust` may use it.
 */
export function salvage(volume: Volume): Partial<Head> {
  const { head, store, nodes, names } = volume;
  for (const pieces of unsignedRecords(volume)) {
    const found = unlessDamaged(() => {
      const layer2 = rootIn(volume, pieces);
      if (!layer2) return undefined;
      const versions = new Versions(nodes, names, layer2);
      const { newest } = versions;
      versions.treeOf(newest).inode(ROOT);
      const tipOf = (line: number, tip: number) => {
        for (const version of versions.from(tip, true))
          if (version.number === tip || version.line === line) return version.number;
        return undefined;
      };
      const branches = head.branches.flatMap((branch) => {
        const tip =
          unlessDamaged(() => tipOf(branch.line, branch.tip)) ??
          (branch.name === head.branch ? newest.number : undefined);
        return tip === undefined ? [] : [{ ...branch, tip }];
      });
      const surviving = (list: List, lists: NameLists) =>
        (
          unlessDamaged(() => [...lists.entries(list)].filter(({ target }) => versions.has(target))) ?? []
        ).reduce<List>((kept, entry) => lists.put(kept, entry), undefined);
      return {
        layer2,
        branches,
        tags: surviving(head.tags, names),
        commits: surviving(head.commits, volume.commitIds),
        refs: surviving(head.refs, names),
      };
    });
    if (found) return found;
  }
  throw new DamageError(
    `the list of versions in ${store.path} is damaged, and no earlier state of it is left`,
  );
}
