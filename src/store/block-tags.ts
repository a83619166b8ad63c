import type { BlockId } from '../flexlist/node.js';
import type { Counters } from './counters.js';
import { explain, type Database, type Statement } from './sqlite.js';

/** The homomorphic tags of blocks. They are all under one key, and every block below `next` has one. */
export class BlockTags {
  private readonly select: Statement<[number], unknown>;

  constructor(
    private readonly db: Database,
    private readonly counters: Counters,
  ) {
    this.select = db.prepare<[number]>('SELECT data FROM tags WHERE id = ?').pluck();
  }

  get keyId(): number {
    return this.counters.get('tagKey');
  }

  get next(): BlockId {
    return this.counters.get('tagged');
  }

  get(id: BlockId): Uint8Array | undefined {
    try {
      const tag = this.select.get(id);
      return tag instanceof Uint8Array ? tag : undefined;
    } catch (error) {
      throw explain(error);
    }
  }

  /** Call this and `add` inside a transaction. */
  restart(keyId: number): void {
    this.db.exec('DELETE FROM tags');
    this.counters.set('tagKey', keyId);
    this.counters.set('tagged', 0);
  }

  /** In ascending order. */
  add(tags: readonly { id: BlockId; tag: Uint8Array }[]): void {
    const insert = this.db.prepare('INSERT OR REPLACE INTO tags VALUES (?, ?)');
    for (const { id, tag } of tags) insert.run(id, tag);
    this.counters.set('tagged', tags[tags.length - 1].id + 1);
  }
}
