/**
 * Answers a Git fetch with one pack of the objects that the repository lacks. Git recomputes every id as it
 * indexes the pack.
 */
import { fromBinary, type Binary } from '../encoding/bytes.js';
import { parentsOf, type GitObject } from '../format/git.js';
import { isFile, type Inode } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { temporaryDatabase } from '../store/sqlite/connection.js';
import { DamageError, UnableError } from '../util/errors.js';
import { changedInodes } from '../volume/changed-inodes.js';
import { findCommit, refsOf, type CommitVersion } from '../volume/git-names.js';
import type { Volume } from '../volume/volume.js';
import { blobDelta, wholeBlob } from './blobs.js';
import { objectFormatFor } from './kind.js';
import { PackFile, type PackedObject } from './pack-file.js';
import { ObjectReader, askGit, indexPack } from './repository.js';
import { encodeTree, entriesIn, entryOf, kindOf } from './trees.js';

/** The longest delta chain, as in Git's default. Reading an object applies every delta in its chain. */
const MAX_CHAIN = 50;

function commitWithId(volume: Volume, id: string): CommitVersion {
  const version = findCommit(volume, id);
  if (!version) throw new DamageError(`commit ${id} is missing`);
  return version;
}

/**
 * Walks back from the tips. `missing` lists the commits for which `has` is false, parents first, and
 * `boundary` those at which the walk stopped.
 */
async function missingCommits(
  volume: Volume,
  tips: readonly string[],
  has: (id: string) => Promise<unknown>,
) {
  const [missing, boundary, seen] = [[] as VersionNumber[], [] as string[], new Set<VersionNumber>()];
  const stack: (string | VersionNumber)[] = [...tips];
  for (let top = stack.pop(); top !== undefined; top = stack.pop()) {
    if (typeof top === 'number') {
      missing.push(top);
      continue;
    }
    const { number, commit } = commitWithId(volume, top);
    if (seen.has(number)) continue;
    seen.add(number);
    if (await has(top)) boundary.push(top);
    else stack.push(number, ...parentsOf(commit).reverse());
  }
  return { missing, boundary };
}

/**
 * The commits that the repository lacks. It may have a commit without all the objects that the commit refers
 * to, so git checks the boundary commits. If any is incomplete, the whole history is sent.
 */
async function commitsToSend(volume: Volume, tips: readonly string[]): Promise<VersionNumber[]> {
  const facts = new ObjectReader(false);
  const { missing, boundary } = await missingCommits(volume, tips, (id) => facts.read(id)).finally(() =>
    facts.close(),
  );
  const check = ['rev-list', '--objects', '--quiet', '--stdin', '--not', '--all'];
  if (boundary.length === 0 || askGit(check, `${boundary.join('\n')}\n`) !== undefined) return missing;
  return (await missingCommits(volume, tips, () => Promise.resolve(false))).missing;
}

function plain(type: PackedObject['type'], bytes: Uint8Array): PackedObject {
  return { type, size: bytes.length, parts: [bytes] };
}

class Sender {
  private readonly db = temporaryDatabase();
  private readonly select;
  private readonly insert;

  constructor(
    private readonly volume: Volume,
    private readonly pack: PackFile,
  ) {
    // The table lists the objects that are in the pack or known to be in the repository, each with the length
    // of its delta chain.
    this.db.exec('CREATE TABLE sent (id TEXT PRIMARY KEY, chain INTEGER) WITHOUT ROWID; BEGIN');
    this.select = this.db.prepare<[string], number>('SELECT chain FROM sent WHERE id = ?').pluck();
    this.insert = this.db.prepare<[string, number]>('INSERT OR IGNORE INTO sent VALUES (?, ?)');
  }

  async addObject(type: 'commit' | 'tag', { id, bytes }: GitObject): Promise<void> {
    if (this.insert.run(id, 0).changes > 0) await this.pack.add(plain(type, fromBinary(bytes)));
  }

  /**
   * Adds a commit with its new trees and blobs. The first parent is already in the pack or the repository, so
   * only the inodes that differ from the parent's can be new.
   */
  async addCommit(version: CommitVersion): Promise<void> {
    const { nodes, versions } = this.volume;
    const [parent] = parentsOf(version.commit);
    const tree = versions.treeOf(version);
    await this.addObject('commit', version.commit);
    for (const { older, newer } of changedInodes(nodes, {
      older: parent ? commitWithId(this.volume, parent).tree : undefined,
      newer: version.tree,
    })) {
      const entry = newer && entryOf(newer);
      if (
        !entry ||
        kindOf(entry) === 'submodule' ||
        entry.id === (older && entryOf(older).id) ||
        this.select.get(entry.id) !== undefined
      )
        continue;
      const object = isFile(newer)
        ? this.blob(older, newer)
        : kindOf(entry) === 'tree'
          ? plain('tree', encodeTree(entriesIn(tree, newer)))
          : plain('blob', fromBinary(newer.target));
      // Record the base as sent. If it were added later, it might be a delta of this object, making a cycle.
      if (object.base) this.insert.run(object.base, 0);
      this.insert.run(entry.id, object.base ? 1 + (this.select.get(object.base) as number) : 0);
      await this.pack.add(object);
    }
  }

  close(): void {
    this.db.close();
  }

  private blob(older: Inode | undefined, { content }: Inode): PackedObject {
    const { files } = this.volume;
    const base = older && isFile(older) ? { id: entryOf(older).id, list: older.content } : undefined;
    const mayChain = base && (this.select.get(base.id) ?? 0) < MAX_CHAIN;
    return (mayChain ? blobDelta(files, base, content) : undefined) ?? wholeBlob(files, content);
  }
}

export interface FetchOptions {
  /** Also send the annotated tags of the commits that are sent. */
  readonly followsTags: boolean;
  readonly onCommit?: (done: number, total: number) => void;
}

/**
 * Sends the commits or annotated tags whose ids are in `wanted`. Resolves to the path of the new pack's
 * `.keep` file, or to undefined if there was nothing to send.
 */
export async function send(
  volume: Volume,
  wanted: readonly string[],
  { followsTags, onCommit }: FetchOptions,
): Promise<Binary | undefined> {
  const format = objectFormatFor(volume);
  const refs = refsOf(volume);
  const chains = new Map(
    refs.flatMap((ref) =>
      ref.tags.map((tag, index) => [tag.id, { ...ref, tags: ref.tags.slice(index) }] as const),
    ),
  );
  const tips = wanted.map((id) => {
    const ref = chains.get(id);
    const version = ref ? (volume.versions.get(ref.version) as CommitVersion) : findCommit(volume, id);
    if (!version) throw new UnableError(`${volume.path} has no commit or tag ${id}`);
    return version.commit.id;
  });
  const missing = await commitsToSend(volume, tips);
  const pack = new PackFile(Buffer.from(askGit(['rev-parse', '--git-path', 'objects']) as Binary, 'latin1'));
  const sender = new Sender(volume, pack);
  try {
    for (const [done, number] of missing.entries()) {
      await sender.addCommit(volume.versions.get(number) as CommitVersion);
      onCommit?.(done + 1, missing.length);
    }
    const sent = new Set(followsTags ? missing : []);
    const followed = refs.filter(({ name, version }) => name.startsWith('refs/tags/') && sent.has(version));
    for (const { tags } of [...wanted.flatMap((id) => chains.get(id) ?? []), ...followed])
      for (const tag of tags) await sender.addObject('tag', tag);
    return pack.count > 0 ? await indexPack(pack.read(format)) : undefined;
  } finally {
    sender.close();
    pack.close();
  }
}
