// A real flexfs serve on loopback, with a home of its own, and so with no key.
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { Drive } from './drive.js';
import { tracesIn } from './traces.js';

export const TOKEN = 'test-token';

export class Served {
  static async start(t, ...options) {
    const served = new Served();
    served.host = Drive.for(t);
    served.directory = join(served.host.home, 'volumes');
    Object.assign(served.host.env, {
      FLEXFS_TOKEN: TOKEN,
      FLEXFS_READ_TOKEN: 'reader',
      FLEXFS_AUDIT_TOKEN: 'auditor',
    });
    await served.restart(...options);
    return served;
  }

  async restart(...options) {
    await this.kill();
    const listen = this.endpoint ? new URL(this.endpoint).host : '127.0.0.1:0';
    this.child = this.host.start('serve', this.directory, '--listen', listen, '--json', ...options);
    const { value } = await this.child.lines.next();
    if (!value) throw new Error(`the server did not start: ${this.child.said}`);
    this.endpoint = JSON.parse(value).url;
  }

  async kill() {
    if (this.child) await this.host.stop(this.child);
  }

  /** Gives a client what it needs to reach a volume, perhaps through a proxy, and returns the URL. */
  admit(env, name = 'volume', endpoint = this.endpoint) {
    env.FLEXFS_TOKEN = TOKEN;
    return (env.URL = `${endpoint}/${name}`);
  }

  store(name = 'volume') {
    return join(this.directory, `${name}.flexfs`);
  }

  sql(statement, name) {
    const db = new Sqlite(this.store(name));
    try {
      const prepared = db.prepare(statement);
      return prepared.reader ? prepared.pluck().get() : prepared.run().changes;
    } finally {
      db.close();
    }
  }

  storedBytes(name) {
    return this.sql('SELECT page_count * page_size FROM pragma_page_count, pragma_page_size', name);
  }

  holds(text) {
    return tracesIn(this.store(), text).length > 0;
  }

  /** Loses a tenth of the blocks, and spoils another. */
  damage(name) {
    this.sql('DELETE FROM blocks WHERE id % 10 = 3', name);
    this.sql('UPDATE blocks SET data = randomblob(length(data)) WHERE id % 10 = 7', name);
  }
}
