import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { fromBinary, toBinary, type Binary } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import type { GcmKey } from '../../encryption/gcm.js';
import { explain } from '../../store/sqlite/connection.js';
import { intentLogPath } from '../../store/sqlite/file.js';
import { isExpected, unless } from '../../util/errors.js';
import { SharedSync } from '../../util/shared-sync.js';
import { syncPath } from '../../util/system.js';
import type { Volume } from '../volume.js';
import {
  HEADER_BYTES,
  encodeHeader,
  idOf,
  logKeyOf,
  sealFrame,
  type Frame,
  type LogHeader,
} from './log-format.js';

/**
 * A sync that has to record new blocks takes twice as long as one that overwrites old ones. So when small frames are synced
 * one by one, the file is extended with zeros ahead of them.
 */
const ZEROS_AHEAD = 2 ** 20;
const SMALL_SYNC_BYTES = ZEROS_AHEAD / 16;

const syncData = promisify(fs.fdatasync);

/** The hash by which a log names the head that it continues. */
export function baseOf({ signedHead }: Volume): Binary {
  return sha256(signedHead.body);
}

/** Appends saves to the intent log, where they survive a kill at once, and a power cut after `sync`. */
export class IntentLog {
  private readonly syncs = new SharedSync(() => this.syncOnce());
  private started: { header: LogHeader; id: number; key: GcmKey; publicKey: Binary } | undefined;
  private end = HEADER_BYTES;
  private fileSize = 0;
  /** Where the log ended at the last sync, unless there has been none since `restart`. */
  private syncedEnd = -Infinity;
  private hasFailedSync = false;
  private inodeCount = 0;

  private constructor(
    private readonly volume: Volume,
    private readonly path: string,
    private readonly fd: number,
  ) {}

  /** Creates the log of a store that has none. `base` must name a durable head. */
  static create(volume: Volume, base: Binary): IntentLog {
    const path = intentLogPath(volume.path);
    const log = new IntentLog(volume, path, fs.openSync(path, 'wx', 0o600));
    try {
      log.restart(base);
      fs.fdatasyncSync(log.fd);
      syncPath(dirname(path));
      return log;
    } catch (error) {
      log.closeNow(true);
      throw error;
    }
  }

  /** The size of the frames since the last `restart`. */
  get bytes(): number {
    return this.end - HEADER_BYTES;
  }

  /** How many inodes those frames hold. */
  get inodes(): number {
    return this.inodeCount;
  }

  /** True if a replay would take frames that follow the volume's present head, and they can be synced. */
  get isUsable(): boolean {
    const { head, session, signingKey } = this.volume;
    if (this.hasFailedSync || [head, signingKey].some((each) => each?.publicKey !== this.started?.publicKey))
      return false;
    return head.session === session || baseOf(this.volume) === this.started?.header.base;
  }

  get isDeleted(): boolean {
    return fs.fstatSync(this.fd).nlink === 0;
  }

  /**
   * Forgets all frames, and writes new ones over them. `base` must name a durable head that holds every save in the log.
   * With `shrink`, a large file gives its room back.
   */
  restart(base: Binary, { shrink = false } = {}): void {
    const { volume } = this;
    const { volumeId, publicKey } = volume.head;
    const header = {
      salt: toBinary(randomBytes(32)),
      volume: sha256(fromBinary(volumeId)),
      session: volume.session,
      base,
    };
    const key = logKeyOf(volume, header);
    this.started = undefined;
    if (shrink && this.fileSize > 2 * ZEROS_AHEAD) {
      fs.ftruncateSync(this.fd, HEADER_BYTES);
      this.fileSize = HEADER_BYTES;
    }
    this.write(encodeHeader(header), 0);
    this.started = key && { header, id: idOf(header), key, publicKey };
    this.end = HEADER_BYTES;
    this.inodeCount = 0;
    this.syncedEnd = -Infinity;
    this.hasFailedSync = false;
  }

  /** If this throws, the frame is not in the log, and the next one takes its place. */
  append(frame: Frame, entry: Uint8Array, inodes: number): void {
    if (!this.started) throw new Error('the intent log has no key');
    const bytes = sealFrame(this.started.key, this.started.id, frame, entry);
    this.write(bytes, this.end);
    this.end += bytes.length;
    this.inodeCount += inodes;
  }

  /** Resolves to false if the frames so far may not be on the disk, in which case no later sync can help them. */
  async sync(): Promise<boolean> {
    if (this.end === this.fileSize && this.end - this.syncedEnd < SMALL_SYNC_BYTES)
      unless(isExpected, () => this.write(Buffer.alloc(ZEROS_AHEAD), this.end));
    this.syncedEnd = this.end;
    await this.syncs.sync();
    return !this.hasFailedSync && !this.isDeleted;
  }

  async close({ remove }: { remove: boolean }): Promise<void> {
    await this.syncs.idle();
    this.closeNow(remove);
  }

  private closeNow(remove: boolean): void {
    if (remove && !this.isDeleted) fs.rmSync(this.path, { force: true });
    fs.closeSync(this.fd);
  }

  private write(bytes: Uint8Array, position: number): void {
    this.syncs.wrote();
    try {
      for (let done = 0; done < bytes.length;)
        done += fs.writeSync(this.fd, bytes, done, bytes.length - done, position + done);
    } catch (error) {
      throw explain(error);
    }
    this.fileSize = Math.max(this.fileSize, position + bytes.length);
  }

  /** Linux marks pages as clean when their write fails, so a second sync would succeed without writing them. */
  private async syncOnce(): Promise<void> {
    await syncData(this.fd).catch(() => (this.hasFailedSync = true));
  }
}
