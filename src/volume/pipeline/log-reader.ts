import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import type { GcmKey } from '../../encryption/gcm.js';
import { codeOf } from '../../util/errors.js';
import {
  FRAME_HEADER_BYTES,
  HEADER_BYTES,
  decodeFrameHeader,
  decodeHeader,
  idOf,
  openFrame,
  type Frame,
  type LogHeader,
} from './log-format.js';

/** A mount starts its log afresh long before it has this many frames. */
const MAX_FRAMES = 2 ** 18;

export interface FoundFrame extends Frame {
  readonly position: number;
  readonly size: number;
}

/** Reads an intent log that a mount has left. The file is untrusted, so it may hold anything. */
export class LogReader {
  /** Undefined if the file does not start as a log does. */
  readonly header: LogHeader | undefined;
  /** The frames up to the first that cannot be one. None of them is authenticated yet. */
  readonly frames: FoundFrame[] = [];

  private constructor(
    private readonly fd: number | undefined,
    readonly size: number,
  ) {
    this.header = decodeHeader(this.read(0, HEADER_BYTES));
    if (!this.header) return;
    const id = idOf(this.header);
    for (let position = HEADER_BYTES; this.frames.length < MAX_FRAMES;) {
      const frame = decodeFrameHeader(this.read(position, FRAME_HEADER_BYTES), id);
      if (!frame || position + frame.size > size) break;
      this.frames.push({ ...frame, position });
      position += frame.size;
    }
  }

  /** Calls `use` with the log at `path`, if anything is there. Whatever is not a regular file counts as no log's bytes. */
  static with<Result>(path: string, use: (log: LogReader) => Result): Result | undefined {
    let fd: number;
    try {
      fd = openSync(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    } catch (error) {
      if (['ENOENT', 'ENAMETOOLONG'].includes(codeOf(error))) return undefined;
      if (['ELOOP', 'ENXIO'].includes(codeOf(error))) return use(new LogReader(undefined, Infinity));
      throw error;
    }
    try {
      const stats = fstatSync(fd);
      return use(stats.isFile() ? new LogReader(fd, stats.size) : new LogReader(undefined, Infinity));
    } finally {
      closeSync(fd);
    }
  }

  /** The entries of `frames`, up to the first that is not authentic. */
  entriesOf(frames: readonly FoundFrame[], key: GcmKey): Buffer[] {
    const entries: Buffer[] = [];
    for (const { position, size, sequence, needs } of frames) {
      const bytes = this.read(position, size);
      // The file may have changed since the frame was found, so what is authenticated is compared with that.
      const frame = decodeFrameHeader(bytes, idOf(this.header as LogHeader));
      const entry = frame?.sequence === sequence && frame.needs === needs && openFrame(key, bytes);
      if (!entry) break;
      entries.push(entry);
    }
    return entries;
  }

  private read(position: number, length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    return bytes.subarray(0, this.fd === undefined ? 0 : readSync(this.fd, bytes, 0, length, position));
  }
}
