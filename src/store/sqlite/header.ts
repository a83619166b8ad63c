/** Recognizes a store, and checks its header, without SQLite. Opening a foreign database would leave -wal and -shm files beside it. */
import * as fs from 'node:fs';
import { HEAD_MAGIC } from '../../format/head.js';
import { UnableError, codeOf, unless } from '../../util/errors.js';
import { stateFile } from '../../util/state-directory.js';
import { canonicalPath } from '../../util/system.js';
import { descriptorsOf } from './descriptors.js';
import { hasWalData } from './file.js';
import { APPLICATION_ID, PAGE_SIZE } from './schema.js';
import { finishSwap } from './swap.js';

const HEADER_BYTES = 100;
const HEAD_PAGE = 3;

/**
 * Reads a part of a file, or zeros if the disk cannot. Closing any descriptor of a file drops the process's POSIX locks on
 * it, so this reads through a descriptor that is already open, if there is one.
 */
function readPart(path: string, position: number, length: number): Buffer {
  const part = Buffer.alloc(length);
  const failedWith = (code: string) => (error: unknown) => codeOf(error) === code;
  const readFrom = (fd: number) =>
    unless(failedWith('EIO'), () => fs.readSync(fd, part, 0, length, position)) ?? 0;
  if (descriptorsOf(path).some((fd) => unless(failedWith('EBADF'), () => readFrom(fd)) !== undefined))
    return part;
  const fd = fs.openSync(path, 'r');
  try {
    readFrom(fd);
  } finally {
    fs.closeSync(fd);
  }
  return part;
}

function isOurs(header: Buffer): boolean {
  return (
    header.toString('latin1', 0, 16) === 'SQLite format 3\0' && header.readUInt32BE(68) === APPLICATION_ID
  );
}

/** True for a store, even one with a damaged header. That is recognized by an anchor for its path, or by a head in the usual page. */
function isStore(path: string): boolean {
  return (
    isOurs(readPart(path, 0, HEADER_BYTES)) ||
    fs.existsSync(stateFile(canonicalPath(path), 'anchor')) ||
    readPart(path, (HEAD_PAGE - 1) * PAGE_SIZE, PAGE_SIZE).includes(HEAD_MAGIC)
  );
}

/** Throws unless there is a store at `path`, sound or damaged. */
export function checkStoreFile(path: string): void {
  finishSwap(canonicalPath(path));
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  if (!stats) throw new UnableError(`there is no store at ${path}; create one with flexfs init`);
  if (stats.isFile() && isStore(path)) return;
  const kind = stats.isDirectory() ? ' (it is a directory)' : stats.size === 0 ? ' (it is empty)' : '';
  throw new UnableError(
    `${path} is not a flexfs store${kind}; name a store, or a path that does not exist yet`,
  );
}

/** The format number in a store's header, or undefined if SQLite must not be given that header. */
export function formatInHeader(path: string): number | undefined {
  const header = readPart(path, 0, HEADER_BYTES);
  const [writeVersion, readVersion, reservedBytes] = header.subarray(18, 21);
  const isSound =
    isOurs(header) &&
    header.readUInt16BE(16) === PAGE_SIZE &&
    [writeVersion, readVersion].every((version) => version === 1 || version === 2) &&
    reservedBytes === 0;
  return isSound ? header.readUInt32BE(60) : undefined;
}

/** Says how the size of a store differs from what its header says, if it does. With data in the WAL, any size may be right. */
export function sizeFaultOf(path: string): string | undefined {
  const excess = () =>
    hasWalData(path) ? 0 : fs.statSync(path).size - PAGE_SIZE * readPart(path, 28, 4).readUInt32BE(0);
  const bytes = excess();
  // Measure twice, because a writer may have begun a checkpoint during the first measurement.
  if (bytes === 0 || bytes !== excess()) return undefined;
  return `the file is ${Math.abs(bytes)} bytes too ${bytes < 0 ? 'short' : 'long'}`;
}
