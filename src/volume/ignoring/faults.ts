import { FileType, ROOT } from '../../format/inode.js';
import { RULE_FILE } from '../ignore-rules/patterns.js';
import type { ReadableVolume } from '../interfaces.js';
import { joinPath, type Path } from '../tree.js';

/** In a tip with more inodes than this, only the top folder's rule file is looked at. */
const MOST_INODES = 30_000;

/** What is wrong with the tip's rule files, in words. */
export function ruleFaults({ versions, tip, names, rules }: ReadableVolume): { path: Path; fault: string }[] {
  const tree = versions.treeOf(tip);
  const faults: { path: Path; fault: string }[] = [];
  for (const stack = [{ path: '', folder: tree.inode(ROOT) }]; stack.length > 0;) {
    const { path, folder } = stack.pop() as (typeof stack)[number];
    const fault = rules.read((name) => tree.child(folder, name))?.fault;
    if (fault) faults.push({ path: joinPath(path, RULE_FILE), fault });
    for (const { name, type, target } of tip.tree.rank > MOST_INODES ? [] : names.entries(folder.content))
      if (type === FileType.directory) stack.push({ path: joinPath(path, name), folder: tree.inode(target) });
  }
  return faults;
}
