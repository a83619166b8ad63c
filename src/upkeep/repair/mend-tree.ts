/**
 * Makes a version whose inode table and folders can be read in full, so that files can be created and removed again. An
 * inode knows its places, so the names in a folder follow from the inodes that are left.
 */
import type { Binary } from '../../encoding/bytes.js';
import type { Link, List } from '../../flexlist/node.js';
import { leavesFrom } from '../../flexlist/search.js';
import { FolderRole, roleOf } from '../../format/ignored.js';
import {
  FileType,
  ROOT,
  inodeLeaf,
  inodeOf,
  isDirectory,
  newInode,
  typeOf,
  type Inode,
  type Place,
} from '../../format/inode.js';
import type { InodeNumber, VersionNumber } from '../../format/kinds.js';
import { entriesOf, type Entry } from '../../format/names.js';
import { IdSet } from '../../util/id-set.js';
import { OWN_IDS } from '../../util/system.js';
import { fileBytes } from '../../volume/changed-inodes.js';
import { changedRanges } from '../../volume/changed-ranges.js';
import type { NewVersion } from '../../volume/interfaces.js';
import type { Transaction } from '../../volume/transaction.js';
import { Tree, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { WriterToken } from '../../volume/writer-token.js';
import { gapsAmong, leavesAmong, survivors, withLeaves } from './survivors.js';

const LOST_AND_FOUND = 'lost+found';

/** The program that a repair's versions name. */
export const REPAIR = 'flexfs repair';

export interface MendedTree {
  readonly version: VersionNumber;
  /** The paths whose inodes are lost, as far as their folders still named them. */
  readonly removed: readonly Path[];
  /** The folder that took the folders whose names are lost, if there are any. */
  readonly lostAndFound?: Path;
}

/** What is left of a tree, and the folders that have to be written again. */
class Remains {
  logicalBytes = 0;
  /** The names whose inodes are lost. */
  readonly dangling: (Place & Entry)[] = [];
  readonly folders = new Map<InodeNumber, Inode>();
  readonly children = new Map<InodeNumber, Entry[]>();
  readonly changed = new Set<InodeNumber>();

  constructor(
    private readonly volume: Volume,
    tree: Link,
  ) {
    const { cipher } = volume.nodes;
    const present = new IdSet();
    for (const leaf of leavesAmong(survivors(volume, tree))) {
      present.add(leaf.key);
      this.add(inodeOf(leaf, cipher));
    }
    for (const { number: parent, content } of this.folders.values()) {
      const parts = [...survivors(volume, content)];
      const entries = [...leavesAmong(parts)].flatMap((leaf) => entriesOf(leaf, cipher));
      const dangling = entries.filter(({ target }) => !present.has(target));
      for (const entry of dangling) this.dangling.push({ ...entry, parent });
      if (dangling.length > 0 || gapsAmong(parts).length > 0) this.changed.add(parent);
    }
  }

  /** Makes a folder in place of a lost one. Its mode is lost too, so only its owner may enter it. */
  addFolder(number: InodeNumber, place: Place): void {
    this.add({
      ...newInode(number, FileType.directory | 0o700, this.folders.get(ROOT) ?? OWN_IDS),
      places: [place],
    });
    this.changed.add(number).add(place.parent);
  }

  /** A folder with the names that its children have. */
  rebuilt(number: InodeNumber): Inode {
    const entries = this.children.get(number) ?? [];
    return {
      ...(this.folders.get(number) as Inode),
      content: entries.reduce<List>((list, entry) => this.volume.names.put(list, entry), undefined),
      subdirectories: entries.filter(({ type }) => type === FileType.directory).length,
    };
  }

  private add(inode: Inode): void {
    const { children } = this;
    this.logicalBytes += fileBytes(inode);
    if (isDirectory(inode)) this.folders.set(inode.number, inode);
    for (const { parent, name } of inode.number === ROOT ? [] : inode.places) {
      if (!children.has(parent)) children.set(parent, []);
      children.get(parent)?.push({ name, target: inode.number, type: typeOf(inode) });
    }
  }
}

/** Puts the lost folders that still have children back, under their names if those are known. Returns the name of the folder for the others. */
function restoreFolders(volume: Volume, remains: Remains): Path | undefined {
  const { folders, children, dangling } = remains;
  if (!folders.has(ROOT)) remains.addFolder(ROOT, { parent: ROOT, name: '' });
  for (const { parent, name, target } of dangling)
    if (children.has(target)) remains.addFolder(target, { parent, name });
  const nameless = [...children.keys()].filter((number) => !folders.has(number));
  if (nameless.length === 0) return undefined;
  let name = LOST_AND_FOUND;
  const taken = new Set(children.get(ROOT)?.map((entry) => entry.name));
  for (let count = 2; taken.has(name); count++) name = `${LOST_AND_FOUND}.${count}`;
  const parent = volume.allocateInode();
  remains.addFolder(parent, { parent: ROOT, name });
  for (const number of nameless) remains.addFolder(number, { parent, name: String(number) });
  return name;
}

/** No old version shows that ignored files were lost, and `removed` has only those whose names are left. */
export type MendedIgnored = Omit<MendedTree, 'version'> & { readonly hasAllInodes: boolean };

/** True if a tree's inode table and folders can be read in full. */
export function isWhole(volume: Volume, tree: Link): boolean {
  return gapsAmong(survivors(volume, tree)).length === 0 && new Remains(volume, tree).changed.size === 0;
}

/** A tree that can be read in full, or undefined if this one can. `adjust` sees each folder that is written again. */
function mended(volume: Volume, damaged: Link, adjust = (folder: Inode) => folder) {
  const remains = new Remains(volume, damaged);
  const hasAllInodes = gapsAmong(survivors(volume, damaged)).length === 0;
  if (hasAllInodes && remains.changed.size === 0) return undefined;
  const lostAndFound = restoreFolders(volume, remains);
  const kept = hasAllInodes
    ? damaged
    : withLeaves(volume, undefined, leavesAmong(survivors(volume, damaged)));
  const folders = Array.from(remains.changed, (number) =>
    inodeLeaf(adjust(remains.rebuilt(number)), volume.nodes.cipher),
  );
  const tree = new Tree(volume.nodes, volume.names, withLeaves(volume, kept, folders) as Link);
  const removed = remains.dangling
    .filter(({ target }) => !remains.folders.has(target))
    .map((place) => tree.pathAt(place));
  return { tree: tree.root, remains, removed: removed.sort(), lostAndFound, hasAllInodes };
}

/** Mends the tip of a branch, and returns undefined if it needs no mending. Lost parts of files stay lost. */
export function mendTree(token: WriterToken, branch: Binary): MendedTree | undefined {
  const { volume } = token;
  const { tip, editor } = volume.snapshot(branch);
  const result = mended(volume, tip.tree);
  if (!result) return undefined;
  const { tree, remains, removed, lostAndFound } = result;
  const changes = changedRanges(editor, { older: tip.tree, newer: tree });
  const measured = { changes, logicalBytes: remains.logicalBytes };
  appendByRepair(token, branch, { isForced: true, tree, cause: 'change', measured });
  return { version: volume.branchNamed(branch).tip, removed, lostAndFound };
}

function changeBranch(token: WriterToken, branch: Binary, work: (transaction: Transaction) => unknown): void {
  token.change((transaction) => {
    transaction.useBranch(branch);
    work(transaction);
    transaction.useBranch(token.volume.branch);
  });
}

/** Makes a version in the repair's name. The ignored tree may be damaged too, so that is fitted only at the end. */
export function appendByRepair(token: WriterToken, branch: Binary, next: NewVersion): void {
  changeBranch(token, branch, (transaction) => transaction.appendAsItIs({ ...next, program: REPAIR }));
}

/**
 * As `mendTree`, for a branch's ignored tree, which it then fits to the tip. A lost folder may have been a placeholder, so each folder
 * that is written again becomes a leftover folder, which takes nothing out of the tip.
 */
export function mendIgnoredTree(token: WriterToken, branch: Binary): MendedIgnored | undefined {
  const { volume } = token;
  const ignored = volume.snapshot(branch).ownIgnored;
  const asLeftover = (folder: Inode) => ({ ...folder, device: folder.device || FolderRole.leftover });
  const result = ignored?.tree && mended(volume, ignored.tree, asLeftover);
  if (result) {
    const { tree, remains, removed, lostAndFound, hasAllInodes } = result;
    const inodes = leavesFrom(volume.nodes, tree);
    let count = 0;
    for (const leaf of inodes)
      count += Number(roleOf(inodeOf(leaf, volume.nodes.cipher)) === FolderRole.ignored);
    changeBranch(token, branch, (transaction) =>
      transaction.replaceIgnored({ tree, count, bytes: remains.logicalBytes }),
    );
    return { removed, lostAndFound, hasAllInodes };
  }
  changeBranch(token, branch, (transaction) => transaction.showIgnored());
  return undefined;
}
