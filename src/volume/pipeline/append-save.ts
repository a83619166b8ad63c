import { sameList } from '../../flexlist/node.js';
import { ROOT, isDirectory, samePlace, withContent, type Inode } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { sameOwnerAndMode, sameTime } from '../../format/same-inodes.js';
import { Sorter } from '../ignoring/sorter.js';
import type { NewVersion } from '../interfaces.js';
import type { Transaction } from '../transaction.js';
import type { Save } from './saver.js';

interface Edit {
  readonly older: Inode | undefined;
  readonly newer: Inode;
  readonly isWritten: boolean;
}

/** True if all that has changed in a folder is what adding or removing a name does to its times. */
function hasOnlyNewTimes({ older, newer }: Edit): boolean {
  return (
    older !== undefined &&
    newer.places.length > 0 &&
    samePlace(older.places[0], newer.places[0]) &&
    sameTime(newer.mtime, newer.ctime) &&
    sameTime(newer.atime, older.atime) &&
    sameOwnerAndMode(older, newer)
  );
}

/** Sorts a save's folders: first the removed ones, and then each after those above it. */
function topDown(sorter: Sorter, folders: Edit[]): Edit[] {
  if (folders.length < 2) return folders;
  const saved = new Map(folders.map(({ newer }) => [newer.number, newer]));
  const depths = new Map([[ROOT, 1]]);
  const depthOf = ({ newer }: Edit): number => {
    if (newer.places.length === 0) return 0;
    const below: InodeNumber[] = [];
    let { number } = newer;
    for (; !depths.has(number); number = (saved.get(number)?.places[0] ?? sorter.placeOf(number)).parent)
      below.push(number);
    let depth = depths.get(number) as number;
    for (const each of below.reverse()) depths.set(each, ++depth);
    return depth;
  };
  return folders.sort((a, b) => depthOf(a) - depthOf(b));
}

/** Puts a save into the tip's tree and the ignored tree. That makes a version, unless the first stays as it is. */
export function appendSave(
  transaction: Transaction,
  save: Save & Pick<NewVersion, 'time' | 'addedBytes'>,
): void {
  const { author, cause, time, addedBytes, keepsIgnored = false, reviews = [] } = save;
  const { branch } = transaction;
  transaction.useBranch(save.branch ?? branch);
  const isOff = transaction.drive.hidesIgnored;
  const sorter = new Sorter(transaction, transaction.tip.tree, { keepsIgnored, isOff });
  const [files, folders, touched]: Edit[][] = [[], [], []];
  for (const { inode, keepsContent } of save.inodes) {
    const older = sorter.find(inode.number);
    const edit = {
      older,
      newer: withContent(inode, (keepsContent ? older : inode)?.content),
      isWritten: !keepsContent,
    };
    sorter.expect(edit);
    if (!isDirectory(inode)) files.push(edit);
    else if (hasOnlyNewTimes(edit) && sorter.versioned.find(inode.number)) touched.push(edit);
    else folders.push(edit);
  }
  for (const { newer, isWritten } of [...topDown(sorter, folders), ...files])
    sorter.store(newer, isWritten ? 'written' : 'changed');
  // Where rules apply, a folder's times make a version only together with a change of its versioned names.
  for (const { older, newer } of touched) {
    const { number } = newer;
    const hasSameNames = sameList(sorter.versioned.find(number)?.content, older?.content);
    if (hasSameNames && (sorter.ignored.find(number) || !sorter.scopeOf(number).isEmpty))
      sorter.storeTimes(newer);
    else sorter.store(newer, 'changed');
  }
  for (const folder of reviews) sorter.review(folder);

  const { program, runs, folderMaker, processId, user, machine } = author;
  const origin = { user, machine };
  const { tree, changed, ignored } = sorter.finish(addedBytes ?? transaction.files.blocks.addedBytes);
  transaction.appendAsItIs(
    { program, runs, folderMaker, processId, origin, cause, time, addedBytes, tree, changed },
    ignored,
  );
  transaction.useBranch(branch);
}
