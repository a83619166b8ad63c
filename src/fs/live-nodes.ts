import { type Binary, leadingNumber } from '../encoding/bytes.js';
import { isDirectory, type Place, ROOT } from '../format/inode.js';
import { liveAttributes } from './attributes.js';
import { Refusal } from './errno.js';
import { dots, storedEntries } from './listing.js';
import type { LiveInode } from './live-inode.js';
import type { LiveTree } from './live-tree.js';
import type { Namespace } from './namespace.js';
import type { Prefetcher } from './prefetcher.js';
import type { Attributes, DirectoryEntry, NodeId, Nodes } from './types.js';
import type { VersionsFolder } from './versions-folder.js';

const VERSIONS_POSITION = 3;

/** Answers reads of the present tree. Each folder also has a `.versions`, unless a real file has that name. */
export class LiveNodes implements Nodes {
  private readonly generation: number;

  constructor(
    private readonly tree: LiveTree,
    private readonly namespace: Namespace,
    private readonly prefetcher: Prefetcher | undefined,
    private readonly versions: { folder: VersionsFolder; name: Binary; isListed?: boolean },
  ) {
    this.generation = leadingNumber(tree.volume.head.volumeId, 4);
  }

  inode(node: NodeId): LiveInode {
    return this.tree.get(node);
  }

  attributes(node: NodeId): Attributes {
    return liveAttributes(this.tree.get(node));
  }

  /** A live node means the same file in every mount of the volume. The kernel wants 0 for the root. */
  generationOf(node: NodeId): number {
    return node === ROOT ? 0 : this.generation;
  }

  lookup(place: Place): Attributes | undefined {
    const { parent, name } = place;
    if (name === '.' || name === '..') {
      const { places } = this.tree.get(parent);
      if (places.length === 0) throw new Refusal('ESTALE');
      return this.attributes(name === '.' || parent === ROOT ? parent : places[0].parent);
    }
    this.prefetcher?.enter(this.tree.get(parent));
    const inode = this.namespace.find(place);
    if (inode) return liveAttributes(inode);
    return name === this.versions.name ? this.versions.folder.listOf(parent) : undefined;
  }

  lookupEntry(_parent: NodeId, entry: DirectoryEntry): Attributes {
    return this.attributes(entry.inode);
  }

  *entries(node: NodeId, after: number): Generator<DirectoryEntry> {
    const directory = this.tree.get(node);
    if (!isDirectory(directory)) throw new Refusal('ENOTDIR');
    if (directory.places.length === 0) return;
    this.prefetcher?.list(directory, after);
    yield* dots({ space: 0, inode: node }, { space: 0, inode: directory.places[0].parent }, after);
    const { folder, name, isListed } = this.versions;
    if (
      node === ROOT &&
      isListed &&
      after < VERSIONS_POSITION &&
      !this.namespace.find({ parent: ROOT, name })
    )
      yield folder.listEntry(name, VERSIONS_POSITION);
    yield* storedEntries(this.tree.volume.names, directory, 0, after);
  }

  isHistory(_node: NodeId, name?: Binary): boolean {
    return name === this.versions.name;
  }

  forget(node: NodeId): void {
    this.tree.release(node);
  }

  describe(node: NodeId): Binary {
    const path = this.tree.pathOf(this.tree.get(node));
    return `${path === undefined ? 'an unlinked file' : `/${path}`} in version ${this.tree.volume.tip.number}`;
  }
}
