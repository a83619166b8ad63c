import type { SignedHead } from '../../format/head.js';
import { DamageError } from '../../util/errors.js';
import { explain, type Database, type Statement } from '../sqlite/connection.js';

/** The table `head`, which has one row. */
export class HeadTable {
  /** A second copy of the head, which is read in place of the row if that is damaged. */
  private standIn: SignedHead | undefined;
  private readonly replace: Statement<[Uint8Array, Uint8Array, Uint8Array]>;

  constructor(
    private readonly db: Database,
    private readonly path: string,
  ) {
    this.replace = db.prepare('INSERT OR REPLACE INTO head VALUES (1, ?, ?, ?)');
  }

  read(): SignedHead {
    const head = this.find();
    if (!head) throw new DamageError(`${this.path} has lost its head record`);
    return head;
  }

  /** Undefined if there is no head, as while a first push or a clone is still filling the store. */
  find(): SignedHead | undefined {
    let row = this.standIn;
    try {
      row ??= this.db.prepare<[], SignedHead>('SELECT body, places AS addresses, signature FROM head').get();
    } catch (error) {
      throw explain(error);
    }
    return row && Object.values(row).every((value) => value instanceof Uint8Array) ? row : undefined;
  }

  /** Makes `head` the one that is read from now on, without writing it. */
  use(head: SignedHead): void {
    this.standIn = head;
  }

  /** Call inside a transaction. */
  put({ body, addresses, signature }: SignedHead): void {
    this.replace.run(body, addresses, signature);
    this.standIn = undefined;
  }
}
