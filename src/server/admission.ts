/** The checks that a server makes before it accepts a pushed head. None of them needs a secret key. */
import type { Hash } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { ListDiff } from '../flexlist/diff.js';
import type { BlockId } from '../flexlist/node.js';
import { Cursor, findKey } from '../flexlist/search.js';
import { hasSameKeyring, type Head, type SignedHead } from '../format/head.js';
import { Losses } from '../format/losses.js';
import { needs } from '../remote/needs.js';
import { RecordReader, type RecordSource } from '../store/nodes/record-reader.js';
import { DATA_TABLES } from '../store/rows.js';
import type { Store } from '../store/store.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { messageOf, unlessDamaged } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { checkedHead } from '../volume/opening/heads.js';
import { HttpRefusal } from './refusal.js';
import type { Replacements } from './replacements.js';

/**
 * Rows that are missing or damaged. `referrers` are the records that point to them, whose addresses may be what
 * is damaged.
 */
export interface Faults {
  readonly records: Set<number>;
  readonly blocks: Map<BlockId, Hash>;
  readonly referrers: Set<number>;
}

/** A head that `replaces` rows may have fewer versions, since a merge drops those that only kept an open file as it was. */
export function successorOf(base: Head | undefined, signed: SignedHead, replaces = false): Head {
  let head: Head;
  try {
    head = checkedHead(signed, 'the push');
  } catch (error) {
    throw new HttpRefusal(400, messageOf(error));
  }
  if (!base) return head;
  if (head.volumeId !== base.volumeId || head.publicKey !== base.publicKey) {
    throw new HttpRefusal(403, "the head is not signed by this volume's owner");
  }
  const counts = [
    ...(replaces ? [] : (['nextVersion'] as const)),
    'nextRecord',
    'nextBlock',
    'removals',
  ] as const;
  if (head.sequence <= base.sequence || counts.some((count) => head[count] < base[count])) {
    throw new HttpRefusal(409, 'the head does not follow the one that is here', 'conflict');
  }
  return head;
}

/**
 * Checks the rows that `head` adds to `base`, which is assumed intact. `hashes` caches the hashes of the
 * blocks, computed as they were uploaded.
 */
export async function findFaults(
  store: Store,
  heads: { head: Head; base?: Head },
  how: { job: Job; most: number; hashes?: BoundedCache<BlockId, Hash>; replacements?: Replacements },
): Promise<Faults> {
  const { head, base } = heads;
  const { job, most, hashes = new BoundedCache<BlockId, Hash>(100_000) } = how;
  const faults: Faults = { records: new Set(), blocks: new Map(), referrers: new Set() };
  const [records, blocks] = DATA_TABLES.map((table) => how.replacements?.table(table) ?? store[table]);
  const reader = new RecordReader(records);
  const replaced = how.replacements && {
    from: how.replacements.range.from,
    reader: new RecordReader(store.records),
  };
  const losses = Losses.of(head);
  const storedHash = (id: BlockId) => {
    const stored = hashes.get(id) ? undefined : unlessDamaged(() => blocks.get(id));
    if (stored) hashes.set(id, sha256(stored));
    return hashes.get(id);
  };
  for (const { link, parent, leaf } of needs(reader, head, base, replaced)) {
    if (leaf ? losses.has('blocks', leaf.block.id) : losses.has('records', link.record)) continue;
    // A row beyond the head's id limits counts as missing, since the next upload may replace it.
    if (!leaf && (link.record >= head.nextRecord || !reader.tryOpen(link))) {
      faults.records.add(link.record);
      if (parent) faults.referrers.add(parent.record);
    } else if (leaf) {
      const { id, hash } = leaf.block;
      if (id >= head.nextBlock || storedHash(id) !== hash) {
        faults.blocks.set(id, hash);
        faults.referrers.add(link.record);
      }
    }
    if (faults.records.size + faults.blocks.size >= most) break;
    if (job.shouldYield) await job.yield();
  }
  return faults;
}

export function checkBranches(records: RecordSource, head: Head): void {
  const reader = new RecordReader(records);
  if (!head.branches.every(({ tip }) => findKey(reader, head.layer2, tip))) {
    throw new HttpRefusal(400, 'a branch of the head ends at a version that it does not have');
  }
}

/**
 * Throws if a push would remove or alter a version, or change the passphrase. An attacker who controls the
 * client has its key too, and a new passphrase would lock the owner out as surely as a prune.
 */
export async function checkAppendsOnly(
  store: Store,
  { head, base }: { head: Head; base: Head },
  job: Job,
): Promise<void> {
  const refusal = (what: string) =>
    new HttpRefusal(
      403,
      `it is append-only, and the push would ${what}; flexfs pull --merge takes back what the server has, and keeps your new versions. Or push to a new name, or serve it once without --append-only`,
    );
  if (!hasSameKeyring(head, base)) throw refusal('change the passphrase');
  const reader = new RecordReader(store.records);
  // Compare by rank, so that the old versions must be a prefix of the new list. The added versions must be in
  // order too, or a search by key could miss the old ones.
  const diff = new ListDiff(reader, { older: base.layer2, newer: head.layer2 }, 'rank');
  const first = diff.next();
  if (first?.older) throw refusal(`remove or alter version ${first.older.key}`);
  let least = base.nextVersion;
  const cursor = new Cursor(reader, first && head.layer2, 'rank', base.layer2.rank);
  for (let leaf = cursor.next(); leaf; leaf = cursor.next()) {
    if (leaf.key < least) throw refusal('put versions out of order');
    least = leaf.key + 1;
    if (job.shouldYield) await job.yield();
  }
  if (least > head.nextVersion) throw refusal('put versions out of order');
}
