/**
 * Keeps two ignored trees in step: the one that the drive shows, and the one that remotes get, which lacks the files that a
 * `(?local)` rule keeps on this machine. All other ignored files are the same inodes in both.
 */
import { sha256 } from '../../encoding/sha256.js';
import { seal } from '../../flexlist/codec.js';
import { FolderRole, roleOf, type UnplacedIgnored } from '../../format/ignored.js';
import { FileType, type Inode, isDirectory, type Place, ROOT, samePlace } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { changedInodes, displacesDirectory, placesOnlyIn } from '../changed-inodes.js';
import { conflictName } from '../conflict-names.js';
import { Drive } from '../drive.js';
import { holdsRules } from '../ignore-rules/patterns.js';
import { LocalRules } from '../ignore-rules/rules.js';
import { InodeTable, withParents } from '../inode-table.js';
import type { EditableVolume } from '../interfaces.js';
import { THIS_MACHINE } from '../origin.js';

/** Edits an ignored tree, so that it gets inodes as a drive has them, unless the drive's rules keep them local. */
class Mirror {
  private readonly table: InodeTable;
  private readonly rules: LocalRules;

  constructor(
    private readonly volume: EditableVolume,
    private readonly start: UnplacedIgnored,
    private readonly source: Drive,
  ) {
    this.table = new InodeTable(volume, start.tree);
    this.rules = new LocalRules(volume.rules, source.versioned);
  }

  /** While its rules cannot be read, a file stays as it was. */
  isLocal(inode: Inode, place: Place, drive = this.source): boolean {
    if (inode.number === ROOT || roleOf(inode) !== FolderRole.ignored) return false;
    return this.rules.covers(drive.pathAt(place), isDirectory(inode)) ?? !this.table.find(inode.number);
  }

  /** Takes the changes from an earlier state of the source. With `keepsLocal`, nothing goes that the rules now keep local. */
  follow(before: Drive, keepsLocal: boolean): void {
    const { table, source, volume } = this;
    const changes = () =>
      changedInodes(volume.nodes, { older: before.ignoredRoot, newer: source.ignoredRoot });
    const folders: Inode[] = [];
    for (const { older, newer } of changes()) {
      const own = older && table.find(older.number);
      if (!own || placesOnlyIn(older, newer).length === 0) continue;
      if (keepsLocal && !newer && older.places.some((place) => this.isLocal(older, place, before))) continue;
      if (!isDirectory(own))
        table.write({ ...own, places: placesOnlyIn(own, { ...own, places: placesOnlyIn(older, newer) }) });
      else if (!newer) folders.push(own);
    }
    const depthOf = ({ places: [place] }: Inode) => before.pathAt(place).length;
    const removeEmpty = () => {
      for (const { number } of folders) this.removeIfEmpty(number);
    };
    folders.sort((a, b) => depthOf(b) - depthOf(a));
    removeEmpty();
    for (const { newer } of changes()) if (newer) this.take(newer);
    removeEmpty();
  }

  /** Gives each placeholder the place that its folder has in the source. */
  followMoves(): void {
    const { table, source, volume } = this;
    const folders = table.find(ROOT) ? [ROOT] : [];
    for (const folder of folders) {
      for (const { target, type } of volume.names.entries(table.inode(folder).content))
        if (type === FileType.directory && roleOf(table.inode(target)) !== FolderRole.ignored)
          folders.push(target);
    }
    for (const number of folders.slice(1)) {
      const [own, moved] = [table.find(number), source.versioned.find(number)];
      if (own && moved && !samePlace(own.places[0], moved.places[0]))
        this.put({ ...own, places: moved.places });
    }
  }

  /** Applies the rules anew to all that the source has under a folder. */
  review(top: InodeNumber): void {
    const { table, source, volume } = this;
    for (const stack = [top]; stack.length > 0;) {
      const parent = stack.pop() as InodeNumber;
      for (const { name, target } of volume.names.entries(source.ignored?.find(parent)?.content)) {
        const [inode, place] = [source.ignored?.inode(target) as Inode, { parent, name }];
        const isThere = table.at(place)?.number === target;
        if (this.isLocal(inode, place)) {
          if (isThere) table.removeAll(place);
          continue;
        }
        if (!isThere) this.take(inode);
        if (isDirectory(inode)) stack.push(target);
      }
    }
  }

  finish(): UnplacedIgnored {
    const { table, start } = this;
    const tree = table.finish();
    if (tree) seal(tree, sha256);
    const { count, bytes } = table.growth;
    const garbage = Math.max(0, (start.tree?.weight ?? 0) - (tree?.weight ?? 0));
    return {
      tree,
      count: start.count + count,
      bytes: Math.max(0, start.bytes + bytes),
      discarded: start.discarded + garbage,
    };
  }

  /** A placeholder is added only for the sake of a file under it. */
  private take(inode: Inode): void {
    const own = this.table.find(inode.number);
    const places = inode.places.filter((place) => !this.isLocal(inode, place));
    if (places.length > 0 && (own || roleOf(inode) === FolderRole.ignored)) this.put({ ...inode, places });
    else if (own && places.length === 0) for (const place of own.places) this.table.removeAll(place);
  }

  private put(inode: Inode): void {
    const { table, source } = this;
    const displaced: Inode[] = [];
    for (const place of inode.number === ROOT ? [] : inode.places) {
      if (!table.find(place.parent)) {
        const folder = source.ignored?.find(place.parent);
        this.put(folder ?? { ...source.versioned.inode(place.parent), device: FolderRole.placeholder });
      }
      const there = table.at(place);
      if (there && there.number !== inode.number) displaced.push(this.moveAside(there, place));
    }
    table.write(inode);
    for (const other of isDirectory(inode) ? displaced.filter(isDirectory) : [])
      this.moveEntries(other, inode.number);
  }

  private moveAside(inode: Inode, place: Place): Inode {
    const { table } = this;
    let free = place;
    for (let number = 1; table.at(free); number++)
      free = { ...place, name: conflictName(place.name, THIS_MACHINE, number) };
    table.write({ ...inode, places: inode.places.map((each) => (samePlace(each, place) ? free : each)) });
    return inode;
  }

  /** Moves what a replaced folder holds into the one that has taken its name. */
  private moveEntries({ number }: Inode, to: InodeNumber): void {
    const { table, source, volume } = this;
    // The folder itself may be about to move on.
    if (source.find(number)) return;
    for (const { target } of [...volume.names.entries(table.inode(number).content)]) {
      this.put(withParents(table.inode(target), new Map([[number, to]])));
    }
    this.removeIfEmpty(number);
  }

  private removeIfEmpty(number: InodeNumber): void {
    const folder = this.table.find(number);
    if (folder && !folder.content) this.table.write({ ...folder, places: [] });
  }
}

/** The folders under which the rules may mean something else than they did. */
function* foldersToReview({ nodes }: EditableVolume, before: Drive, after: Drive): Generator<InodeNumber> {
  for (const lists of [
    { older: before.root, newer: after.root },
    { older: before.ignoredRoot, newer: after.ignoredRoot },
  ]) {
    for (const change of changedInodes(nodes, lists)) {
      if (change.newer && displacesDirectory(change)) yield change.newer.number;
      for (const { parent, name } of [change.older, change.newer].flatMap((inode) => inode?.places ?? []))
        if (holdsRules(name)) yield parent;
    }
  }
}

/** What remotes get of a drive's ignored files. `shared` is that for `before`. Without `before`, all rules are applied anew. */
export function sharedPartOf(
  volume: EditableVolume,
  shared: UnplacedIgnored,
  before: Drive | undefined,
  after: Drive,
): UnplacedIgnored {
  const mirror = new Mirror(volume, shared, after);
  if (before) mirror.follow(before, false);
  for (const folder of before ? new Set(foldersToReview(volume, before, after)) : [ROOT])
    mirror.review(folder);
  return mirror.finish();
}

/**
 * Brings another machine's changes, which lead from `before` to `after`, into the ignored tree that has this machine's local files.
 * The result still has to be fitted to the tip. `keepsNewlyLocal` spares the shared files that a new rule has made local.
 */
export function withSharedChanges(
  volume: EditableVolume,
  own: UnplacedIgnored,
  before: Drive,
  after: Drive,
  keepsNewlyLocal: boolean,
): UnplacedIgnored {
  const mirror = new Mirror(volume, own, after);
  mirror.follow(before, keepsNewlyLocal);
  mirror.followMoves();
  return mirror.finish();
}
