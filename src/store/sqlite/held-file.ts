import { closeSync, existsSync, fstatSync, openSync } from 'node:fs';
import { UnableError } from '../../util/errors.js';
import { O_PATH } from '../../util/system.js';

/**
 * A writer's handle on its store file, which stays valid if the file is renamed or deleted. A store with a
 * second hard link is refused: SQLite locks the file itself but finds the WAL by name, so two names would
 * mean two WALs.
 */
export class HeldFile {
  /** A path that leads to the file even after a rename. */
  readonly alias: string;
  private readonly fd: number;

  constructor(readonly path: string) {
    this.fd = openSync(path, O_PATH);
    this.alias = existsSync('/proc/self/fd') ? `/proc/self/fd/${this.fd}` : path;
    if (fstatSync(this.fd).nlink > 1) {
      this.close();
      throw new UnableError(
        `${path} has another hard link, through which a second writer could ruin it; use a copy, or remove the link, which find -samefile shows`,
      );
    }
  }

  get isDeleted(): boolean {
    return fstatSync(this.fd).nlink === 0;
  }

  close(): void {
    closeSync(this.fd);
  }
}
