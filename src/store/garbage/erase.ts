/** Erases deleted data from a store's files, where it lingers in the WAL and in the unused parts of pages. */
import { fdatasync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { DamageError } from '../../util/errors.js';
import { percent, type Job } from '../../util/job.js';
import { explain } from '../sqlite/connection.js';
import type { SqliteFile } from '../sqlite/sqlite-file.js';
import { Scrubber } from './scrubber.js';

/** How long to wait for the readers that keep the WAL from being emptied. */
const PATIENCE_MS = 5000;
const RETRY_MS = 20;

async function scrub(store: SqliteFile, fd: number, job: Job): Promise<boolean> {
  const scrubber = new Scrubber(fd);
  let [emptyAt, waited] = [-1, 0];
  job.setProgress(() => `Erasing: ${percent(scrubber.done, store.space.storeBytes)}`);
  for (;;) {
    // Saves continue between steps. Empty the WAL before each step, or a checkpoint could write a page while it is being scrubbed.
    if (emptyAt !== store.writtenBytes && !store.emptyWal()) {
      if ((waited += RETRY_MS) > PATIENCE_MS) return false;
      await Promise.all([store.checkpoint(), sleep(RETRY_MS)]);
      await job.yield();
      continue;
    }
    [emptyAt, waited] = [store.writtenBytes, 0];
    const isDone = !scrubber.step();
    store.dropCachedPages();
    if (isDone) return true;
    if (job.shouldYield) await job.yield();
  }
}

/** Erases deleted data. Resolves to false if a reader kept the WAL from being emptied. Only this thread may write to the store meanwhile. */
export async function erase(store: SqliteFile, job: Job): Promise<boolean> {
  job.setProgress(() => "Checking the database's structure");
  const fault = await store.structuralFault();
  if (fault) throw new DamageError(`the database's own structure is damaged: ${fault}`);
  try {
    const fd = store.descriptor;
    if (!(await scrub(store, fd, job))) return false;
    await promisify(fdatasync)(fd);
    return true;
  } catch (error) {
    throw explain(error);
  }
}
