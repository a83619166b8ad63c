import { unlessDamaged } from '../util/errors.js';
import type { DataRow } from './rows.js';
import type { Store } from './store.js';

/** For each bundle in turn, yields the second copies that differ from their records. A bundle has a checksum, so the copy is the right one. */
export function* compareCopies({ copies, records }: Store): Generator<DataRow[]> {
  for (const bundle of copies.bundles()) {
    yield [...bundle.records].flatMap(([id, data]) => {
      const row = unlessDamaged(() => records.getLocal(id));
      return row && Buffer.compare(row, data) === 0 ? [] : { table: 'records', id, data };
    });
  }
}
