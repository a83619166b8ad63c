import type { List } from '../../flexlist/node.js';
import { listsOf } from '../../format/head.js';
import { Losses } from '../../format/losses.js';
import { compareCopies } from '../../store/compare-copies.js';
import type { Marker } from '../../store/garbage/marker.js';
import type { Sweeper } from '../../store/garbage/sweeper.js';
import { expand, spansOf, thin } from '../../store/nodes/spans.js';
import { temporaryDatabase } from '../../store/sqlite/connection.js';
import type { Store } from '../../store/store.js';
import { DamageError } from '../../util/errors.js';
import { percent, type Job } from '../../util/job.js';
import type { Volume } from '../volume.js';

const DEAD = 0;
const WHOLE = 1;
const THINNED = 2;

/** A record is rewritten only if that saves this share of it. */
const WORTHWHILE = 0.08;

export interface Collected {
  readonly freedBytes: number;
  readonly storeBytes: number;
}

/**
 * Garbage collection beside a live writer. It marks from the roots as they are at the start, and only then
 * sweeps, so a kill or damage leaves garbage and never a hole. Later commits can refer to three things: what
 * those roots reach, what is newer than the marking, and old blocks that deduplication finds. The last are
 * marked as they are found; old nodes are simply not reused meanwhile.
 */
export async function collect(
  volume: Volume,
  job: Job,
  unsavedRoots: () => Iterable<List>,
): Promise<Collected> {
  const { store } = volume;
  store.space.makeRoomToDelete();
  const before = store.space.storeBytes;
  volume.endRecord();
  await store.collecting(Losses.of(volume.head), (marker, sweeper) => {
    for (const root of [...listsOf(volume.head), ...unsavedRoots()]) marker.addRoot(root);
    return markAndSweep(volume, job, marker, sweeper);
  });
  const { storeBytes } = store.space;
  return { freedBytes: Math.max(0, before - storeBytes), storeBytes };
}

/** No hash covers the addresses in a record. If one were damaged, the row that it should lead to would be swept. */
async function refuseDifferingCopies(store: Store, job: Job): Promise<void> {
  job.setProgress(() => 'Comparing the records with their second copies');
  for (const rows of compareCopies(store)) {
    if (rows.length > 0) throw new DamageError(`record ${rows[0].id} is damaged`);
    if (job.shouldYield) await job.yield();
  }
}

async function markAndSweep(volume: Volume, job: Job, marker: Marker, sweeper: Sweeper): Promise<void> {
  const { store } = volume;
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
        const liveBytes = spans.reduce((sum, edge, index) => sum + (index % 2 ? edge + 4 : -edge), 1);
        const worthwhile = liveBytes < (1 - WORTHWHILE) * record.storedBytes;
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
    if (volume.versions.count < volume.head.nextVersion) {
      const exists = (number: number) => volume.versions.has(number);
      await run(sweeper.sweepPathIndex(exists), () => 'Tidying the indexes');
    }
    await run(sweeper.shrink(), (pages) => `Giving space back: ${pages} pages to go`);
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
