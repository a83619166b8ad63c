// A real flexfs serve on loopback, with a home of its own, and so with no key.
import { existsSync, mkdirSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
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

/** A folder that stands for a second disk, with the same methods as a server. */
export class SecondDisk extends Served {
  static start(t) {
    const disk = new SecondDisk();
    disk.directory = join(Drive.for(t).home, 'usb disk');
    mkdirSync(disk.directory);
    return disk;
  }

  admit(env, name) {
    return (env.URL = pathToFileURL(this.store(name)).href);
  }

  /** Takes the rules of a `Proxy`. Those that would cut a connection unplug the disk, and what has passed is what the disk holds. */
  set({ stall, cutAfter } = {}) {
    const names = [this.directory, `${this.directory}.unplugged`];
    const [from, to] = stall || cutAfter === 0 ? names : names.toReversed();
    if (existsSync(from)) renameSync(from, to);
    return { recorded: existsSync(this.store()) ? readFileSync(this.store(), 'latin1') : '' };
  }
}

/** Writes NAME.pem and NAME.key, a certificate for 127.0.0.1, in a drive's home. Returns the options that serve it. */
export function makeCertificate(drive, name) {
  drive.sh(
    `cd; openssl req -x509 -newkey ed25519 -nodes -keyout ${name}.key -out ${name}.pem -subj /CN=${name} -addext subjectAltName=IP:127.0.0.1`,
  );
  return ['--tls-cert', `${drive.home}/${name}.pem`, '--tls-key', `${drive.home}/${name}.key`];
}
