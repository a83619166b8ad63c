import { Reader } from '../../encoding/reader.js';
import type { CounterValues } from '../../store/tables/counters.js';
import type { Volume } from '../volume.js';
import { commitSave } from './commit-save.js';
import { readEntry, type Entry } from './entry.js';

function entriesIn(parts: readonly Uint8Array[]): Entry[] {
  const entries: Entry[] = [];
  for (const { buffer, byteOffset, length } of parts)
    for (const input = new Reader(Buffer.from(buffer, byteOffset, length)); input.remaining > 0;)
      entries.push(readEntry(input));
  return entries;
}

/**
 * Writes the rows of some encoded entries, and then makes a version of each intent, in order and under one new head.
 * The head's sequence rises by one for each intent, so it tells which intents a store holds. `counters` are set in the
 * last transaction. After a failure, the call can be repeated.
 */
export function commitEntries(volume: Volume, parts: readonly Uint8Array[], counters: CounterValues): void {
  const { store } = volume;
  const entries = entriesIn(parts);
  const rows = entries.flatMap((entry) => entry.rows);
  const intents = entries.flatMap(({ intent }) => intent ?? []);
  const last = intents.at(-1);
  for (const { table, id } of rows) store[table].ids.skipTo(id + 1);
  store.putRows(rows, last ? undefined : counters);
  if (!last) return;
  const commitAll = (): void => {
    for (const intent of intents) {
      volume.useBranch(intent.branch);
      commitSave(volume, intent);
    }
  };
  volume.commitTogether(
    commitAll,
    { sequence: volume.head.sequence + intents.length, nextInode: last.nextInode },
    counters,
  );
}
