/** Removes versions from layer 2. Their blocks and nodes stay in the store until garbage collection. */
import type { List } from '../../flexlist/node.js';
import { search } from '../../flexlist/search.js';
import type { VersionNumber } from '../../format/kinds.js';
import { versionLeaf, type Version } from '../../format/version.js';
import { percent, type Job } from '../../util/job.js';
import { changedRanges } from '../../volume/changed-ranges.js';
import type { Volume } from '../../volume/volume.js';

/** How many edits of layer 2 go into one head. */
const BATCH = 128;

/** A version with another parent, which is its base too. */
export function rebased({ editor }: Volume, version: Version, parent: Version | undefined): Version {
  const changes = changedRanges(editor, { older: parent?.tree, newer: version.tree });
  return { ...version, parent: parent?.number, base: parent?.number, changes };
}

/**
 * Reparents each surviving version whose parent or base is to be removed onto its nearest surviving ancestor.
 * If the base is removed, the changed ranges are recomputed from that ancestor. Otherwise the blocks first
 * stored in the removed versions would drop out of every audit.
 */
async function fold(
  volume: Volume,
  job: Job,
  doomed: ReadonlySet<VersionNumber>,
  first: VersionNumber,
): Promise<void> {
  const ancestors = new Map<VersionNumber | undefined, VersionNumber | undefined>();
  const surviving = (number: VersionNumber | undefined) =>
    ancestors.has(number) ? ancestors.get(number) : number;
  let folded: Version[] = [];
  const write = (): void => {
    if (folded.length === 0) return;
    const layer2 = folded.reduce(
      (list, version) => volume.editor.put(list, versionLeaf(version, volume.nodes.cipher)),
      volume.head.layer2,
    );
    // Update the path index first: an extra row is harmless, but a missing one would hide a version from the
    // log.
    volume.pathIndex.addAgain(volume.versions, folded);
    // Count this as a removal. Rewriting versions already invalidates earlier roots, even if the process is
    // killed before any version is removed.
    volume.updateHead({ layer2, removals: volume.head.removals + 1 });
    folded = [];
  };
  const { versions } = volume;
  for (const version of versions.from(first)) {
    const parent = surviving(version.parent);
    if (doomed.has(version.number)) {
      ancestors.set(version.number, parent);
    } else if (ancestors.has(version.base)) {
      folded.push(rebased(volume, version, parent === undefined ? undefined : versions.get(parent)));
    } else if (parent !== version.parent) {
      folded.push({ ...version, parent });
    }
    if (folded.length >= BATCH) write();
    if (!job.shouldYield) continue;
    job.setProgress(() => `Folding changes into the versions that stay: at ${version.number}`);
    await job.yield();
  }
  write();
}

/**
 * Pops versions off the end of `numbers` and removes them, as many as fit in one head. Consecutive versions
 * take one edit. Returns how many were removed.
 */
function removeSome(volume: Volume, numbers: VersionNumber[], pinned: ReadonlySet<VersionNumber>): number {
  const { editor, nodes, versions } = volume;
  let layer2: List = versions.root;
  let { commits } = volume.head;
  let removed = 0;
  for (
    let edits = 0;
    edits < BATCH && numbers.length > 0 && !pinned.has(numbers[numbers.length - 1]);
    edits++
  ) {
    const last = numbers.pop() as VersionNumber;
    let first = last;
    while (numbers.at(-1) === first - 1 && !pinned.has(first - 1)) first = numbers.pop() as VersionNumber;
    const [from, to] = [first, last].map((number) => search(nodes, versions.root, 'key', number).rank);
    layer2 = editor.splice(layer2, from, to + 1, undefined);
    removed += to + 1 - from;
    for (let number = first; commits && number <= last; number++) {
      const id = versions.find(number)?.commit?.id;
      if (id) commits = volume.commitIds.remove(commits, id);
    }
  }
  if (layer2 && removed > 0) volume.updateHead({ layer2, commits, removals: volume.head.removals + 1 });
  return removed;
}

/**
 * Removes versions, given in ascending order, and returns how many were removed. Every intermediate head is
 * consistent: the survivors are reparented first, and children are removed before their parents. `pinned` is
 * called again before each step, because a program may open an old file at any moment.
 */
export async function prune(
  volume: Volume,
  job: Job,
  wanted: readonly VersionNumber[],
  pinned: () => ReadonlySet<VersionNumber>,
): Promise<number> {
  let left: VersionNumber[] = [];
  for (const number of wanted) {
    if (volume.versions.has(number)) left.push(number);
    if (job.shouldYield) await job.yield();
  }
  let removed = 0;
  job.setProgress(() => `Removing versions: ${percent(removed, wanted.length)}`);
  for (;;) {
    const pins = pinned();
    left = left.filter((number) => !pins.has(number));
    if (left.length === 0) return removed;
    await fold(volume, job, new Set(left), left[0]);
    job.setProgress(() => `Removing versions: ${percent(removed, wanted.length)}`);
    for (let count = 1; count > 0; await job.yield()) removed += count = removeSome(volume, left, pinned());
  }
}
