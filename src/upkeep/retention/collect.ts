import type { List } from '../../flexlist/node.js';
import { discardedIn, LEAST_DISCARDED, listsOf } from '../../format/head.js';
import { Losses } from '../../format/losses.js';
import { compareCopies } from '../../store/compare-copies.js';
import { erase } from '../../store/garbage/erase.js';
import type { Marker } from '../../store/garbage/marker.js';
import type { Sweeper } from '../../store/garbage/sweeper.js';
import { expand, heldBytes, spansOf, thin } from '../../store/nodes/spans.js';
import { temporaryDatabase } from '../../store/sqlite/connection.js';
import type { Store } from '../../store/store.js';
import { DamageError, NoSpaceError, unless } from '../../util/errors.js';
import { percent, type Job } from '../../util/job.js';
import { settingsOf } from '../../volume/settings.js';
import type { Volume } from '../../volume/volume.js';
import type { WriterToken } from '../../volume/writer-token.js';

const DEAD = 0;
const WHOLE = 1;
const THINNED = 2;

/** A collection that does not erase rewrites a record only if that saves this share of it. */
const WORTHWHILE = 0.08;

export interface Collected {
  readonly freedBytes: number;
  readonly storeBytes: number;
  /** False if what was removed may still be in the store's files, because a reader was in the way. */
  readonly erased?: boolean;
}

/** True if the head has had a purge since this store's files were last erased. */
export function hasUnerasedPurge(volume: Volume): boolean {
  return (settingsOf(volume).purged ?? 0) > volume.store.counters.get('erased');
}

/** An estimate of the garbage that ignored files have left since the last collection. */
function discardedSince({ head, store }: Volume): number {
  return discardedIn(head) - store.counters.get('discarded');
}

/** True if the old content of ignored files may take much of the store, or of the room that is left. */
export function hasMuchGarbage(volume: Volume): boolean {
  const [garbage, { space }] = [discardedSince(volume), volume.store];
  return garbage > LEAST_DISCARDED && garbage > Math.min(space.usedBytes / 4, space.available);
}

function markOf({ head, store }: Pick<Volume, 'head' | 'store'>) {
  return {
    removals: head.removals,
    discarded: discardedIn(head),
    usedBytes: store.space.usedBytes,
  };
}

/** The state of each open store at its last collection. */
const lastCollections = new WeakMap<Store, ReturnType<typeof markOf>>();

/**
 * True if a collection is worth trying before a write is refused for lack of room. Failed work and unnamed files leave garbage
 * that nothing counts, so growth alone is a reason too.
 */
export function mayHaveGarbage(volume: Volume): boolean {
  const [last, { removals, discarded, usedBytes }] = [lastCollections.get(volume.store), markOf(volume)];
  const share = usedBytes / 100;
  return (
    !last ||
    removals > last.removals ||
    discarded - last.discarded > Math.min(2 ** 18, share) ||
    usedBytes - last.usedBytes > share
  );
}

/** Erases what has been removed from a store, whose head had `removals` when that began. */
export async function eraseRemoved(
  { volume: { store } }: WriterToken,
  job: Job,
  removals: number,
): Promise<boolean> {
  const erased = await erase(store, job);
  if (erased) store.transact(0, () => store.counters.setAll({ erased: removals, scrubbed: 1 }));
  return erased;
}

/**
 * Garbage collection beside a live writer. It marks from the roots as they are at the start, and only then
 * sweeps, so a kill or damage leaves garbage and never a hole. Later commits can refer to three things: what
 * those roots reach, what is newer than the marking, and old blocks that deduplication finds. The last are
 * marked as they are found; old nodes are simply not reused meanwhile.
 *
 * Erasing reads the whole file, so a `quick` collection does that only after a purge.
 */
export async function collect(
  token: WriterToken,
  job: Job,
  unsavedRoots: () => Iterable<List>,
  { quick = false } = {},
): Promise<Collected> {
  const { volume } = token;
  const { store, head } = volume;
  const erases = !quick || hasUnerasedPurge(volume);
  const before = store.space.storeBytes;
  volume.endRecord();
  // Even a collection that fails is not worth repeating for each write.
  lastCollections.set(store, markOf(volume));
  const erased = await store.space.whileDeleting(async () => {
    await store.collecting(Losses.of(volume.head), (marker, sweeper) => {
      for (const root of [...listsOf(volume.head), ...unsavedRoots()]) marker.addRoot(root);
      return markAndSweep(volume, job, { marker, sweeper, erases });
    });
    const isScrubbed = store.counters.get('scrubbed') === 1 && store.counters.get('erased') === head.removals;
    return erases ? isScrubbed || (await eraseRemoved(token, job, head.removals)) : undefined;
  });
  const { storeBytes, usedBytes } = store.space;
  lastCollections.set(store, { ...markOf({ head, store }), usedBytes });
  return { freedBytes: Math.max(0, before - storeBytes), storeBytes, erased };
}

/** No hash covers the addresses in a record. If one were damaged, the row that it should lead to would be swept. */
async function refuseDifferingCopies(store: Store, job: Job): Promise<void> {
  job.setProgress(() => 'Comparing the records with their second copies');
  for (const rows of compareCopies(store)) {
    if (rows.length > 0) throw new DamageError(`record ${rows[0].id} is damaged`);
    if (job.shouldYield) await job.yield();
  }
}

async function markAndSweep(
  volume: Volume,
  job: Job,
  { marker, sweeper, erases }: { marker: Marker; sweeper: Sweeper; erases: boolean },
): Promise<void> {
  const { store, head } = volume;
  const { recordBound, blockBound } = marker;
  const { firstId } = store.records;
  const fates = new Uint8Array(recordBound - firstId);
  const thinned = temporaryDatabase();
  const run = async (steps: Iterable<number>, describe: (reached: number) => string): Promise<void> => {
    for (const reached of steps) {
      job.setProgress(() => describe(reached));
      if (store.space.isDiskFull) await store.checkpoint();
      if (job.shouldYield) await job.yield();
    }
  };
  try {
    await refuseDifferingCopies(store, job);
    store.transact(0, () => {
      store.counters.set('records', recordBound);
      store.counters.set('blocks', blockBound);
    });

    thinned.exec('CREATE TABLE spans (id INTEGER PRIMARY KEY, spans); BEGIN');
    const remember = thinned.prepare('INSERT INTO spans VALUES (?, ?)');
    job.setProgress(() => `Finding what is in use: ${percent(recordBound - marker.next, recordBound)}`);
    while (marker.next > 0) {
      const record = marker.step();
      if (record) {
        const spans = spansOf(record.priorities);
        const liveBytes = spans.reduce((sum, edge, index) => sum + (index % 2 ? edge : -edge), 0);
        const worthwhile = erases
          ? liveBytes < heldBytes(record.stored)
          : liveBytes + 1 + 2 * spans.length < (1 - WORTHWHILE) * record.stored.length;
        fates[record.id - firstId] = worthwhile ? THINNED : WHOLE;
        if (worthwhile) remember.run(record.id, JSON.stringify(spans));
      }
      if (job.shouldYield) await job.yield();
    }

    const recall = thinned.prepare<[number], string>('SELECT spans FROM spans WHERE id = ?').pluck();
    const fateOf = (id: number) =>
      fates[id - firstId] === THINNED
        ? thin(expand(store.records.get(id) as Uint8Array), JSON.parse(recall.get(id) as string) as number[])
        : fates[id - firstId] !== DEAD;
    const blocks = sweeper.sweep('blocks', blockBound, (id) => marker.isBlockLive(id));
    await run(blocks, (id) => `Removing blocks: ${percent(id, blockBound)}`);
    // Rows that had no room before must be in their tables now, or dead ones would escape the sweep.
    unless(
      (error) => error instanceof NoSpaceError,
      () => store.flush(),
    );
    await run(
      sweeper.sweep('records', recordBound, fateOf),
      (id) => `Removing nodes: ${percent(id, recordBound)}`,
    );
    await run(
      sweeper.sweep('tags', blockBound, (id) => marker.isBlockLive(id)),
      () => 'Removing tags',
    );
    const isLive = (id: number, isNode: boolean) =>
      isNode ? id >= recordBound || fates[id - firstId] > DEAD : marker.isBlockLive(id);
    await run(sweeper.sweepDedupIndex(isLive), () => 'Tidying the indexes');
    await volume.index.sweep(job);
    await run(sweeper.shrink(), (pages) => `Giving space back: ${pages} pages to go`);
    store.transact(0, () => store.counters.set('discarded', discardedIn(head)));
    await store.trimWal();
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    throw new DamageError(`cannot collect, because ${error.message}`);
  } finally {
    // A cached record that is gone from the store must not be found by deduplication.
    volume.forgetRecords();
    thinned.close();
  }
}
