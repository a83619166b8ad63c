/**
 * Sorts the names of the drive into two trees: that of the next version, and the ignored tree.
 *
 * The ignore rules decide a name's tree when the name is made. When the rules change, a **review** applies them again to all that
 * lies under the rule file's folder. A rollback reviews nothing, so it can leave files ignored that no rule matches any more.
 * Such a file becomes versioned when it is next written or renamed.
 */
import { sameList, weightOf, type Link, type List } from '../../flexlist/node.js';
import {
  FolderRole,
  isLater,
  joined,
  NO_IGNORED,
  roleOf,
  type UnplacedIgnored,
} from '../../format/ignored.js';
import { FileType, ROOT, hasPlace, isDirectory, type Inode, type Place } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { sameOwnerAndMode } from '../../format/same-inodes.js';
import { displacesDirectory, placesOnlyIn } from '../changed-inodes.js';
import { holdsRules, RULE_FILE } from '../ignore-rules/patterns.js';
import type { Folders } from '../ignore-rules/rules.js';
import { RuleScope } from '../ignore-rules/scope.js';
import { InodeTable } from '../inode-table.js';
import type { EditableVolume, NewVersion } from '../interfaces.js';

/** About what one save of ignored files leaves behind in replaced nodes. */
const NODE_BYTES = 512;

/** Why an inode is stored: its attributes or places have changed, its content has, or a review has found it on the wrong side. */
export type Reason = 'changed' | 'written' | 'reviewed';

/** The ignored tree as a draft has left it. */
export type EditedIgnored = Pick<UnplacedIgnored, 'tree' | 'count' | 'bytes'>;

/** A versioned folder to compare with the rules, or the versioned names of a folder that has become ignored. */
type Review = { readonly folder: InodeNumber } | { readonly leftBehind: List };

function keyOf({ parent, name }: Place): string {
  return `${parent}/${name}`;
}

export class Sorter implements Folders {
  readonly versioned: InodeTable;
  readonly ignored: InodeTable;
  private readonly reviews: Review[] = [];
  /** The files of a save that may hold rules, by place. They count from its start, although files are stored after folders. */
  private readonly savedRules = new Map<string, Inode | undefined>();

  /**
   * With `keepsIgnored`, nothing leaves the ignored side for want of a rule. With `isOff`, no rule applies and the ignored
   * tree is left out, as it must be while it fits another tip. `edited` takes the place of the head's ignored tree.
   */
  constructor(
    private readonly volume: EditableVolume,
    tree: Link,
    private readonly options: {
      readonly keepsIgnored: boolean;
      readonly isOff?: boolean;
      readonly edited?: EditedIgnored;
    },
  ) {
    const ignored = options.isOff ? undefined : (options.edited ?? volume.ownIgnored)?.tree;
    this.versioned = new InodeTable(volume, tree);
    this.ignored = new InodeTable(volume, ignored);
    volume.rules.begin([tree, ignored]);
  }

  find(number: InodeNumber): Inode | undefined {
    return joined(this.versioned.find(number), this.ignored.find(number));
  }

  placeOf(folder: InodeNumber): Place {
    return (this.versioned.find(folder) ?? this.ignored.inode(folder)).places[0];
  }

  fileAt(place: Place): Inode | undefined {
    if (this.savedRules.has(keyOf(place))) return this.savedRules.get(keyOf(place));
    return this.versioned.at(place) ?? this.ignored.at(place);
  }

  scopeOf(folder: InodeNumber): RuleScope {
    return this.options.isOff ? RuleScope.EMPTY : this.volume.rules.scopeOf(folder, this);
  }

  /** Call for each inode of a save, before any is stored. A rule file that is new or was written has its folder reviewed. */
  expect({ older, newer }: { older: Inode | undefined; newer: Inode }): void {
    const { savedRules, volume } = this;
    if (older && displacesDirectory({ older, newer }) && newer.places.length > 0) volume.rules.forgetScopes();
    for (const place of placesOnlyIn(older, newer)) {
      if (!holdsRules(place.name)) continue;
      volume.rules.forgetScopes();
      if (!savedRules.has(keyOf(place))) savedRules.set(keyOf(place), undefined);
    }
    for (const place of newer.places) {
      if (!holdsRules(place.name) || (hasPlace(older, place) && sameList(older?.content, newer.content)))
        continue;
      const rulesThere = () => volume.rules.read((name) => this.fileAt({ ...place, name }));
      const before = rulesThere();
      savedRules.set(keyOf(place), newer);
      const rules = rulesThere();
      // A `.gitignore` matters only where a rule file includes it.
      if (place.name !== RULE_FILE && rules === before) continue;
      volume.rules.forgetScopes();
      this.review(place.parent);
      if (rules?.fault) volume.warn(`a ${RULE_FILE} ${rules.fault}; flexfs status names it`);
    }
  }

  /** Stores an inode of the drive, or removes it if it has no places. The folders above it must have been stored. */
  store(inode: Inode, reason: Reason): void {
    const { number } = inode;
    const copies = { shown: this.versioned.find(number), hidden: this.ignored.find(number) };
    const { shown, hidden } = copies;
    const sides: [Place[], Place[]] = [[], []];
    for (const place of inode.places) sides[Number(this.isIgnored(place, inode, copies, reason))].push(place);
    const [places, ignoredPlaces] = sides;
    if (shown || places.length > 0)
      this.versioned.write(ignoredPlaces.length > 0 ? { ...inode, places } : inode);
    if (!isDirectory(inode)) {
      if (hidden || ignoredPlaces.length > 0) this.writeIgnored({ ...inode, places: ignoredPlaces });
    } else if (ignoredPlaces.length > 0) {
      const isLeftover =
        hidden && roleOf(hidden) === FolderRole.leftover && hasPlace(hidden, ignoredPlaces[0]);
      this.writeIgnored({ ...inode, device: isLeftover ? FolderRole.leftover : FolderRole.ignored });
      if (shown) this.reviews.push({ leftBehind: shown.content });
    } else {
      const isInPlace = places.length > 0 && hasPlace(shown, places[0]);
      if (hidden && !(isInPlace && sameOwnerAndMode(hidden, inode)))
        this.writeIgnored({ ...inode, device: FolderRole.placeholder });
      if ((shown ?? hidden) && places.length > 0 && !isInPlace) this.review(number);
    }
  }

  /** Gives a versioned folder's new times to its placeholder alone, so that they make no version. */
  storeTimes(folder: Inode): void {
    this.writeIgnored({ ...folder, device: FolderRole.placeholder });
  }

  /** Has `finish` compare all that lies under a folder with the rules. */
  review(folder: InodeNumber): void {
    this.reviews.push({ folder });
  }

  /** Returns what a commit needs. `addedBytes` are those of the blocks that were stored for these changes. */
  finish(addedBytes = 0): Pick<NewVersion, 'tree' | 'changed'> & { ignored?: UnplacedIgnored } {
    const { versioned, ignored, volume } = this;
    const reviewed: InodeNumber[] = [];
    for (let review = this.reviews.pop(); review; review = this.reviews.pop()) {
      if ('leftBehind' in review) this.moveOut(review.leftBehind);
      else if (this.compare(review.folder)) reviewed.push(review.folder);
    }
    for (const folder of reviewed.reverse()) this.dropIdlePlaceholder(folder);

    const [tree, newer] = [versioned.finish() as Link, ignored.finish()];
    const result = { tree, changed: versioned.changed };
    volume.rules.end([tree, newer]);
    if (this.options.isOff || (!volume.ownIgnored && !newer)) return result;
    const { tree: older, discarded } = volume.ownIgnored ?? NO_IGNORED;
    const { count, bytes } = this.options.edited ?? volume.ownIgnored ?? NO_IGNORED;
    const garbage =
      older === newer ? 0 : NODE_BYTES + Math.max(0, addedBytes + weightOf(older) - weightOf(newer));
    return {
      ...result,
      ignored: {
        tree: newer,
        count: count + ignored.growth.count,
        bytes: Math.min(Number.MAX_SAFE_INTEGER, Math.max(0, bytes + ignored.growth.bytes)),
        discarded: Math.min(Number.MAX_SAFE_INTEGER, discarded + garbage),
      },
    };
  }

  /** Decides a name's side. If that is the versioned one, its folders are brought there too. */
  private isIgnored(
    place: Place,
    inode: Inode,
    { shown, hidden }: { shown?: Inode; hidden?: Inode },
    reason: Reason,
  ): boolean {
    if (inode.number === ROOT || (reason !== 'reviewed' && hasPlace(shown, place))) return false;
    const scope = this.scopeOf(place.parent);
    if (scope.ignores(place.name, isDirectory(inode))) return true;
    const wasIgnored = hasPlace(hidden, place) && !hasPlace(shown, place);
    const isInIgnoredFolder = !this.versioned.find(place.parent);
    if (!wasIgnored && !isInIgnoredFolder) return false;
    if (this.options.keepsIgnored || scope.isUncertain || (wasIgnored && reason === 'changed')) return true;
    if (isInIgnoredFolder) this.promote(place.parent);
    return false;
  }

  /** Makes an ignored folder and those above it versioned, and has what they hold reviewed. */
  private promote(number: InodeNumber): void {
    const folders = this.missingFrom(this.versioned, this.ignored, number);
    for (const folder of folders) {
      this.versioned.write({ ...folder, device: 0 });
      this.ignored.write({ ...folder, device: FolderRole.placeholder });
    }
    this.review(folders[0].number);
  }

  private writeIgnored(inode: Inode): void {
    for (const { parent } of inode.number === ROOT ? [] : inode.places)
      for (const folder of this.missingFrom(this.ignored, this.versioned, parent))
        this.ignored.write({ ...folder, device: FolderRole.placeholder });
    this.ignored.write(inode);
  }

  /** The folder `number` and those above it, as far as only `other` has them. The highest comes first. */
  private missingFrom(table: InodeTable, other: InodeTable, number: InodeNumber): Inode[] {
    const folders: Inode[] = [];
    while (!table.find(number) && folders.at(-1)?.number !== ROOT) {
      const folder = other.inode(number);
      folders.push(folder);
      number = folder.places[0].parent;
    }
    return folders.reverse();
  }

  private moveOut(names: List): void {
    for (const { target } of this.volume.names.entries(names))
      if (this.versioned.find(target)) this.store(this.find(target) as Inode, 'reviewed');
  }

  /** Moves a versioned folder's entries to their sides, and has its versioned folders reviewed. True if it had a placeholder. */
  private compare(folder: InodeNumber): boolean {
    const { names } = this.volume;
    const [shown, placeholder] = [this.versioned.find(folder), this.ignored.find(folder)];
    const scope = shown && this.scopeOf(folder);
    if (!scope || (scope.isEmpty && !placeholder)) return false;
    const move = (number: InodeNumber) => this.store(this.find(number) as Inode, 'reviewed');
    for (const { name, type, target } of names.entries(shown.content)) {
      if (scope.ignores(name, type === FileType.directory)) move(target);
      else if (type === FileType.directory) this.review(target);
    }
    for (const { name, type, target } of names.entries(placeholder?.content)) {
      const isFolder = type === FileType.directory;
      if (!scope.ignores(name, isFolder) && !(isFolder && this.versioned.find(target))) move(target);
    }
    return placeholder !== undefined;
  }

  /** Removes a placeholder that has neither names nor later times than its folder. */
  private dropIdlePlaceholder(number: InodeNumber): void {
    const [folder, placeholder] = [this.versioned.find(number), this.ignored.find(number)];
    if (folder && placeholder && !placeholder.content && !isLater(placeholder.ctime, folder.ctime))
      this.ignored.write({ ...placeholder, places: [] });
  }
}
