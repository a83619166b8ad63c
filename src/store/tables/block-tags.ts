import type { BlockId } from '../../flexlist/node.js';
import { explain, type Database, type Statement } from '../sqlite/connection.js';
import type { Counters } from './counters.js';

/**
 * The block tags, in the table `tags`. All are made with one key, and every block with an id below `next` has
 * one.
 */
export class BlockTags {
  private readonly select: Statement<[number], unknown>;
  private readonly insert: Statement<[number, Uint8Array]>;

  constructor(
    private readonly db: Database,
    private readonly counters: Counters,
  ) {
    this.select = db.prepare<[number]>('SELECT data FROM tags WHERE id = ?').pluck();
    this.insert = db.prepare('INSERT OR REPLACE INTO tags VALUES (?, ?)');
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

  /**
   * Drops all block tags and switches to another key. Call `restart`, `put`, `remove` and `add` inside a transaction.
   */
  restart(keyId: number): void {
    this.db.exec('DELETE FROM tags');
    this.counters.set('tagKey', keyId);
    this.counters.set('tagged', 0);
  }

  put(id: BlockId, tag: Uint8Array): void {
    this.insert.run(id, tag);
  }

  remove(id: BlockId): void {
    this.db.prepare('DELETE FROM tags WHERE id = ?').run(id);
  }

  /** Adds block tags, which must be in ascending order of id, and moves `next` past the last. */
  add(tags: readonly { id: BlockId; tag: Uint8Array }[]): void {
    for (const { id, tag } of tags) this.put(id, tag);
    this.counters.set('tagged', tags[tags.length - 1].id + 1);
  }
}
