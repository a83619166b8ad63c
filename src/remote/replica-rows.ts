import type { Replica } from '../store/rescuer.js';
import type { DataTable } from '../store/rows.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { isExpected, messageOf, type Warn } from '../util/errors.js';
import { BlockingReader } from './cache/blocking-reader.js';
import { Neighbours } from './cache/neighbours.js';
import type { Access } from './remote.js';

const BUFFER_BYTES = 32 * 2 ** 20;

/** An answer is used for this long, and a failure for this long plus three times what it took, since a read stalls the mount. */
const REMEMBERED_MS = 3000;

/** Reads single rows from a replica, for a store whose own are damaged. It connects at the first read. */
export class ReplicaRows implements Replica {
  readonly url: string;
  private readonly reader: BlockingReader;
  private readonly answers = new BoundedCache<string, { data?: Uint8Array; until: number }>(
    BUFFER_BYTES,
    ({ data }) => 200 + (data?.length ?? 0),
  );
  private readonly neighbours = { records: new Neighbours(1024), blocks: new Neighbours(2 ** 16) };
  private pausedUntil = 0;

  constructor(
    access: Access,
    private readonly warn: Warn,
  ) {
    this.url = access.url;
    this.reader = new BlockingReader({ url: access.url, access, warn });
  }

  get(table: DataTable, id: number): Uint8Array | undefined {
    const known = this.answers.get(table + id);
    const start = performance.now();
    if (start < Math.max(known?.until ?? 0, this.pausedUntil)) return known?.data;
    const ids = this.neighbours[table].around(id);
    try {
      const rows = new Map(this.reader.read({ table, ids }).map((row) => [row.id, row.data]));
      const until = performance.now() + REMEMBERED_MS;
      for (const each of ids) this.answers.set(table + each, { data: rows.get(each), until });
      return rows.get(id);
    } catch (error) {
      if (!isExpected(error)) throw error;
      const end = performance.now();
      this.pausedUntil = end + REMEMBERED_MS + 3 * (end - start);
      this.warn(`cannot read the replica: ${messageOf(error)}`);
      return undefined;
    }
  }

  close(): void {
    this.reader.close();
  }
}
