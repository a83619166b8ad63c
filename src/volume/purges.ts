/** Reads and adds to the head's list of purges. */
import { type Binary, fromBinary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import type { Leaf, List } from '../flexlist/node.js';
import { leavesFrom } from '../flexlist/search.js';
import type { Ranges } from '../format/losses.js';
import { purgeLeaf, type PurgedPath } from '../format/purges.js';
import { unlessDamaged } from '../util/errors.js';
import type { ReadableVolume } from './interfaces.js';
import type { Path } from './tree.js';

const HASH_BYTES = 8;

export type Doomed = readonly { readonly path: Path; readonly versions: Ranges }[];

export function hashOfPurged({ encryption }: ReadableVolume, path: Path): Binary {
  return sha256(fromBinary(encryption.nameSalt + path)).slice(0, HASH_BYTES);
}

/** Damage to the list stops nothing. It only lets a machine that has been offline miss a purge. */
export function purgesOf({ nodes, head }: ReadableVolume): Leaf[] {
  return unlessDamaged(() => [...leavesFrom(nodes, head.purges)]) ?? [];
}

export function withPurge(volume: ReadableVolume, paths: readonly PurgedPath[]): List {
  const last = purgesOf(volume).at(-1);
  return volume.editor.put(
    last && volume.head.purges,
    purgeLeaf((last?.key ?? 0) + 1, paths, volume.nodes.cipher),
  );
}
