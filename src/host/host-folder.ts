/** Files of this machine, outside any volume. Their names are bytes, and their paths may be longer than the kernel takes. */
import { closeSync, constants, openSync, readdirSync } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import { FlexfsError, UnableError, codeOf, messageOf } from '../util/errors.js';

const { O_RDONLY, O_DIRECTORY, O_NOFOLLOW } = constants;

export function pathBytes(path: Binary): Buffer {
  return Buffer.from(path, 'latin1');
}

/** An open folder. Its entries are reached through its descriptor, so no rename or symlink above it can lead elsewhere. */
export class HostFolder {
  private constructor(readonly fd: number) {}

  /** A symlink at the end of the path is refused. */
  static open(path: Binary): HostFolder {
    return new HostFolder(openSync(pathBytes(path), O_RDONLY | O_DIRECTORY | O_NOFOLLOW));
  }

  pathOf(name: Binary): Binary {
    return `/proc/self/fd/${this.fd}/${name}`;
  }

  names(): Binary[] {
    return readdirSync(this.pathOf(''), 'latin1');
  }

  close(): void {
    closeSync(this.fd);
  }
}

/** Turns an error of the system into one that names the file as the user knows it, and passes any other through. */
export function hostError(error: unknown, verb: string, path: Binary): unknown {
  if (!/^E[A-Z0-9]+$/.test(codeOf(error)) || error instanceof FlexfsError) return error;
  const [, reason = codeOf(error)] = /^\w+: ([^,]+)/.exec(messageOf(error)) ?? [];
  return new UnableError(`cannot ${verb} ${decodeName(path)}: ${reason}`);
}

/** Counts what a copy has had to leave out, and remembers the first path of each kind. */
export class Omissions {
  private readonly kinds = new Map<string, { first: Binary; count: number }>();

  /** `what` goes on from "left out", as in "the ACL of". */
  note(what: string, path: Binary): void {
    const kind = this.kinds.get(what) ?? { first: path, count: 0 };
    kind.count++;
    this.kinds.set(what, kind);
  }

  get notices(): string[] {
    return Array.from(
      this.kinds,
      ([what, { first, count }]) =>
        `left out ${what} ${decodeName(first)}${count > 1 ? `, and ${count - 1} more` : ''}`,
    );
  }
}

export const NO_ADDON =
  'without the native addon, extended attributes and special files are left out; flexfs doctor says how to build it';
