/** A browser saves a large file only from a plain link, which cannot carry the token. So the page first gets a ticket for one download. */
import { randomBytes } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { Binary } from '../encoding/bytes.js';
import { isDirectory, isFile } from '../format/inode.js';
import { ExportSource } from '../host/export-source.js';
import { exportAsTar } from '../host/tar.js';
import { UnableError } from '../util/errors.js';
import { fileBytes } from '../volume/changed-inodes.js';
import { baseName } from '../volume/tree.js';
import type { Located } from './api.js';
import { locateExisting } from './fields.js';
import type { Source } from './source.js';

export const DOWNLOADS = '/download/';
const TICKET_MS = 60_000;

/** A download holds a snapshot, which keeps a mount from emptying its WAL. So one that is paused for this long is cut. */
const IDLE_MS = 300_000;

function attachment(name: Binary): string {
  const escaped = name.replace(/[^\w.-]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
  return `attachment; filename*=UTF-8''${escaped}`;
}

export class Downloads {
  private readonly tickets = new Map<string, Located>();

  constructor(private readonly source: Source) {}

  async issue(request: Located): Promise<string> {
    const { inode } = await this.source.read(({ volume }) => locateExisting(volume, request));
    if (!isFile(inode) && !isDirectory(inode))
      throw new UnableError('only a file or a folder can be downloaded');
    const address = DOWNLOADS + randomBytes(24).toString('hex');
    this.tickets.set(address, request);
    setTimeout(() => this.tickets.delete(address), TICKET_MS).unref();
    return address;
  }

  /** Uses up a ticket. */
  take(address: string): Located | undefined {
    const request = this.tickets.get(address);
    this.tickets.delete(address);
    return request;
  }

  /** Sends a file, or a folder as tar. Damage cuts the connection, so that the browser does not take a part for the whole. */
  send(request: Located, response: ServerResponse): Promise<void> {
    return this.source.read(({ volume }) => {
      const { tree, inode, path, version } = locateExisting(volume, request);
      const name = baseName(path) || `version-${version.number}`;
      const parts = isFile(inode)
        ? volume.files.stream(inode.content)
        : exportAsTar(new ExportSource(volume, tree, inode, path, () => {}), name);
      response.setTimeout(IDLE_MS, () => response.destroy());
      response.writeHead(200, {
        'content-type': 'application/octet-stream',
        'content-disposition': attachment(isFile(inode) ? name : `${name}.tar`),
        ...(isFile(inode) && { 'content-length': fileBytes(inode) }),
      });
      return pipeline(Readable.from(parts, { highWaterMark: 1 }), response);
    });
  }
}
