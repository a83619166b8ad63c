import { sameList, type Link, type List } from '../../flexlist/node.js';
import { findKey } from '../../flexlist/search.js';
import { inodeLeaf, inodeOf, typeOf, withContent, type Inode } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { placesOnlyIn, type InodeChange } from '../changed-inodes.js';
import type { NewVersion, WritableVolume } from '../interfaces.js';
import type { Save } from './saver.js';

/** One saved inode on its way into the tree. `data` and `older` are from its leaf in the tip. */
interface Edit {
  readonly data: string | undefined;
  readonly older: Inode | undefined;
  readonly inode: Inode;
  content: List;
}

/** Adds and removes the names by which the edited inodes' places differ from the tip's. */
function editNames({ names }: WritableVolume, edits: ReadonlyMap<InodeNumber, Edit>): void {
  const edit = (parent: InodeNumber, change: (list: List) => List): void => {
    const directory = edits.get(parent);
    if (!directory) throw new Error(`a save changes a name in directory ${parent}, and lacks that directory`);
    if (directory.inode.places.length > 0) directory.content = change(directory.content);
  };
  for (const { older, inode } of edits.values())
    for (const { parent, name } of placesOnlyIn(older, inode))
      edit(parent, (list) => names.remove(list, name));
  for (const { older, inode } of edits.values()) {
    for (const { parent, name } of placesOnlyIn(inode, older))
      edit(parent, (list) => names.put(list, { name, target: inode.number, type: typeOf(inode) }));
  }
}

/** Makes the version of a save on top of the tip, unless the save changes nothing. */
export function commitSave(
  volume: WritableVolume,
  { author, cause, inodes, time, addedBytes }: Save & Pick<NewVersion, 'time' | 'addedBytes'>,
): void {
  const { nodes, editor, tip } = volume;
  const edits = new Map<InodeNumber, Edit>();
  for (const { inode, keepsContent } of inodes) {
    const leaf = findKey(nodes, tip.tree, inode.number);
    const older = leaf && inodeOf(leaf, nodes.cipher);
    edits.set(inode.number, {
      data: leaf?.data,
      older,
      inode,
      content: (keepsContent ? older : inode)?.content,
    });
  }
  editNames(volume, edits);

  let tree: List = tip.tree;
  const changed: InodeChange[] = [];
  for (const { data, older, inode, content } of edits.values()) {
    const newer = inode.places.length > 0 ? withContent(inode, content) : undefined;
    const leaf = newer && inodeLeaf(newer, nodes.cipher);
    if (leaf?.data === data && sameList(newer?.content, older?.content)) continue;
    tree = leaf ? editor.put(tree, leaf) : editor.remove(tree, inode.number);
    changed.push({ older, newer });
  }
  const { program, runs, folderMaker, processId } = author;
  volume.commit({
    program,
    runs,
    folderMaker,
    processId,
    cause,
    time,
    addedBytes,
    changed,
    tree: tree as Link,
  });
}
