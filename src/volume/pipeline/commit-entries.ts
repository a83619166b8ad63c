import { Reader } from '../../encoding/reader.js';
import type { CounterValues } from '../../store/tables/counters.js';
import type { Transaction } from '../transaction.js';
import type { WriterToken } from '../writer-token.js';
import { appendSave } from './append-save.js';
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
export function commitEntries(
  token: WriterToken,
  parts: readonly Uint8Array[],
  counters: CounterValues,
): void {
  const { volume } = token;
  const { store, head } = volume;
  const entries = entriesIn(parts);
  const rows = entries.flatMap((entry) => entry.rows);
  const intents = entries.flatMap(({ intent }) => intent ?? []);
  const last = intents.at(-1);
  for (const { table, id } of rows) store[table].ids.skipTo(id + 1);
  store.putRows(rows, last ? undefined : counters);
  if (!last) return;
  const appendAll = (transaction: Transaction): void => {
    for (const intent of intents) appendSave(transaction, intent);
  };
  // The open record may be older than the rows that the saves refer to.
  volume.endRecord();
  volume.inodes.skipTo(last.nextInode);
  const firstRecord = store.records.nextId;
  try {
    token.change(appendAll, { numbers: { sequence: head.sequence + intents.length }, counters });
  } catch (error) {
    // Each attempt would otherwise leave its records in memory, while the disk stays full.
    volume.endRecord();
    store.records.dropPendingFrom(firstRecord);
    throw error;
  }
}
