/** Keeps a pull from replacing a file under a program that has it open for writing. The other machine's change then waits. */
import { entryAt, entryIn } from '../../editing/edits.js';
import { TreeDraft } from '../../editing/tree-draft.js';
import { IGNORED_FOLDER, SQLITE, type Unit, Units } from '../../editing/units.js';
import { decodeName } from '../../encoding/text.js';
import { type Inode, isDirectory, type Place } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { sameContent } from '../../format/same-inodes.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { UnableError } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import { changedPaths } from '../../volume/changed-inodes.js';
import { Drive } from '../../volume/drive.js';
import { baseName, isWithin, parentPath, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { waitsOf, withWait } from '../../volume/waits.js';
import type { WriterToken } from '../../volume/writer-token.js';
import type { Drives } from '../drives.js';

/** A pull cannot go on until a program here has finished. */
export class BusyError extends UnableError {}

export function busy({ kind, path }: Pick<Unit, 'kind' | 'path'>): BusyError {
  return new BusyError(
    `another machine has changed the ${kind.name} ${decodeName(path)}, which a program is using here; its changes wait until that has finished`,
  );
}

/**
 * The paths that must stay as they are in `ours`, because they are open for writing and differ in `result`. A database stays with all
 * its files. Throws for a unit that is a whole folder.
 */
export function disturbedPaths(fs: FileSystem, ours: Drive, result: Drive): Path[] {
  const units = new Units(fs.tree.volume, ours);
  const paths = new Set<Path>();
  const folders = new Map<Path, Unit>();
  for (const inode of fs.files.writtenNodes.flatMap((number) => ours.find(number) ?? [])) {
    const [entry, newer] = [entryIn(ours, inode), result.find(inode.number)];
    const unit = units.of(entry);
    // A file may be moved under its program, but not so that another file takes its name.
    const isReplaced = inode.places.some((place) => (result.at(place) ?? inode).number !== inode.number);
    const isSame = newer !== undefined && sameContent(inode, newer) && !isReplaced;
    if (unit?.kind === SQLITE) {
      const members = SQLITE.endings.map((end) => unit.path + end);
      const isChanged = (path: Path, [a, b] = [ours.resolve(path), result.resolve(path)]) =>
        a?.number !== b?.number || (a && b && !sameContent(a, b));
      if (members.some((path) => isChanged(path))) for (const path of members) paths.add(path);
    } else if (unit && unit.kind !== IGNORED_FOLDER) {
      folders.set(unit.path, unit);
    } else if (!isSame) {
      for (const place of inode.places) paths.add(ours.pathAt(place));
    }
  }
  for (const { path, isOneSided, change } of folders.size > 0
    ? changedPaths({ older: ours, newer: result })
    : []) {
    const unit = [...folders.values()].find((each) => isWithin(path, each.path));
    if (unit && (isOneSided || !sameContent(change.older as Inode, change.newer as Inode))) throw busy(unit);
  }
  return [...paths];
}

/** Makes some paths of a draft as they are in a drive, with the same inode numbers. */
class Keeper {
  constructor(
    private readonly draft: TreeDraft,
    private readonly ours: Drive,
    private readonly job: Job,
    private readonly paths: Set<Path>,
  ) {}

  async run(): Promise<void> {
    for (const path of this.paths) await this.keep(path);
  }

  private async keep(path: Path): Promise<void> {
    const { draft, ours, job } = this;
    const entry = entryAt(ours, path);
    const folder = ours.resolve(parentPath(path)) as Inode;
    const place = { parent: await this.folderFor(folder), name: baseName(path) };
    const there = draft.at(place);
    if (there?.number !== entry?.inode.number) await draft.removeAll(place, job);
    // A file that they have moved to this name stays under its old one meanwhile.
    const displaced =
      there && there.number !== entry?.inode.number && !isDirectory(there)
        ? ours.find(there.number)
        : undefined;
    for (const each of displaced?.places ?? []) this.paths.add(ours.pathAt(each));
    if (!entry) return;
    const { inode, isIgnored } = entry;
    const moved = draft.find(inode.number)?.places.at(0);
    if (!moved) draft.create(inode, inode.number);
    else if (!draft.at(place) && inode.places.length === 1) draft.detach(moved);
    if (!draft.at(place)) draft.attach(place, inode.number, isIgnored);
    draft.update(inode.number, inode);
  }

  private async folderFor(folder: Inode): Promise<InodeNumber> {
    const { draft, ours, job } = this;
    if (draft.find(folder.number)) return folder.number;
    const [old] = folder.places;
    const place: Place = { parent: await this.folderFor(ours.inode(old.parent)), name: old.name };
    const there = draft.at(place);
    if (there && isDirectory(there)) return there.number;
    await draft.removeAll(place, job);
    draft.attach(place, draft.create(folder, folder.number), ours.isIgnored(folder.number, old));
    return folder.number;
  }
}

/** Gives the branch in use one more step, which puts `paths` back as they are in `ours`, and notes that as a wait since `time`. */
export async function keepOpenFiles(
  token: WriterToken,
  ours: Drive,
  paths: readonly Path[],
  { time, job }: { time: number; job: Job },
): Promise<void> {
  const draft = new TreeDraft(token.volume);
  draft.coverIgnored();
  await new Keeper(draft, ours, job, new Set(paths)).run();
  token.change((transaction) => {
    const before = transaction.sharedState;
    draft.appendTo(transaction, { cause: 'change', program: 'flexfs' });
    const { line } = transaction.branchNamed(transaction.branch);
    transaction.set({ waits: withWait(transaction, { line, time, before, after: transaction.sharedState }) });
  });
}

/** The files on which another machine's changes are waiting. */
export function waitingPaths(volume: Volume): Path[] {
  const paths = waitsOf(volume).flatMap(({ before, after }) => {
    const [older, newer] = [before, after].map(
      ({ version, ignored }) => new Drive(volume.versions.treeOf(volume.versions.get(version)), ignored),
    );
    const isKept = ({ path }: { path: Path }, inode = newer.resolve(path)) => !inode || !isDirectory(inode);
    return [...changedPaths({ older, newer })]
      .filter(
        (change) =>
          !isDirectory(change.inode) &&
          isKept(change) &&
          (change.side === 'newer' || !newer.find(change.inode.number)),
      )
      .map(({ path }) => path);
  });
  return [...new Set(paths)].sort();
}

/** True if a program still has a file open for writing on which a change waits. */
export function isStillHeld(volume: Volume, drives: Drives): boolean {
  const waiting = new Set(waitingPaths(volume));
  const isWaitedFor = (path: Path | undefined) =>
    path !== undefined && SQLITE.endings.some((end) => waiting.has(path + end));
  return drives.all.some(({ files, tree }) =>
    files.writtenNodes.some((node) => isWaitedFor(tree.pathOf(tree.get(node)))),
  );
}
