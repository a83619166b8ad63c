/**
 * The bytes of the intent log, the file `STORE-intents`: a header, and then a frame for each save. docs/formats.md has the
 * layout. Each frame's entry is sealed under a key that is derived from the owner's key and the whole header. So nobody
 * else can make or alter a frame, and a frame fits only its own log and its own place in it.
 */
import { hkdf } from '@noble/hashes/hkdf.js';
import { sha256 } from '@noble/hashes/sha2.js';
import { fromBinary, leadingNumber, toBinary, type Binary } from '../../encoding/bytes.js';
import { GcmKey, OVERHEAD_BYTES } from '../../encryption/gcm.js';
import { EMPTY_INTENT_LOG_BYTES } from '../../store/sqlite/file.js';
import type { Volume } from '../volume.js';

const MAGIC = 'flexfs intents 2';
export const HEADER_BYTES = EMPTY_INTENT_LOG_BYTES;
export const FRAME_HEADER_BYTES = 24;

/** Bounds what a reader allocates for one frame. */
const MAX_SEALED_BYTES = 2 ** 30;

export interface LogHeader {
  /** 32 random bytes. They are new each time the log starts afresh, so its earlier frames no longer fit. */
  readonly salt: Binary;
  /** The hash of the volume's id. */
  readonly volume: Binary;
  /** The log continues the heads of this session, or the head whose body has the hash `base`. */
  readonly session: Binary;
  readonly base: Binary;
}

/** The part of a frame that can be read without the key. */
export interface Frame {
  /** The sequence of the head that holds this save and no later one. */
  readonly sequence: number;
  /** The save may refer to rows that are not in the log. The store has them if it holds the batch with this number. */
  readonly needs: number;
}

export function encodeHeader({ salt, volume, session, base }: LogHeader): Uint8Array {
  return fromBinary(MAGIC + salt + volume + session + base);
}

export function decodeHeader(bytes: Uint8Array): LogHeader | undefined {
  const text = toBinary(bytes);
  if (text.length !== HEADER_BYTES || !text.startsWith(MAGIC)) return undefined;
  return {
    salt: text.slice(16, 48),
    volume: text.slice(48, 80),
    session: text.slice(80, 88),
    base: text.slice(88),
  };
}

/** A number that stands for one start of a log. Its frames repeat it, so that even a reader without the key finds their end. */
export function idOf({ salt }: LogHeader): number {
  return leadingNumber(salt, 6);
}

/**
 * The key of a log, or undefined if the volume is open without the key that signed its head. An encrypted volume's data
 * key goes in as well, because the anchor holds the owner's key in the clear.
 */
export function logKeyOf({ signingKey, head, encryption }: Volume, header: LogHeader): GcmKey | undefined {
  if (signingKey?.publicKey !== head.publicKey || !encryption.isReadable) return undefined;
  const secret = fromBinary(signingKey.export() + (encryption.keys?.secrets.dataKey ?? ''));
  return new GcmKey(hkdf(sha256, secret, fromBinary(header.salt), encodeHeader(header), 32));
}

const scratch = Buffer.allocUnsafeSlow(2 ** 18);

/** The result is valid only until the next call. */
export function sealFrame(key: GcmKey, id: number, { sequence, needs }: Frame, entry: Uint8Array): Buffer {
  const size = FRAME_HEADER_BYTES + entry.length + OVERHEAD_BYTES;
  const frame = size > scratch.length ? Buffer.allocUnsafe(size) : scratch.subarray(0, size);
  frame.writeUIntBE(id, 0, 6);
  frame.writeUIntBE(sequence, 6, 6);
  frame.writeUIntBE(needs, 12, 6);
  frame.writeUIntBE(size - FRAME_HEADER_BYTES, 18, 6);
  key.encrypt(entry, frame.subarray(0, FRAME_HEADER_BYTES), frame.subarray(FRAME_HEADER_BYTES));
  return frame;
}

/** `size` counts the whole frame. Returns undefined if the bytes do not start a frame of the log `id`. */
export function decodeFrameHeader(header: Buffer, id: number): (Frame & { size: number }) | undefined {
  if (header.length < FRAME_HEADER_BYTES || header.readUIntBE(0, 6) !== id) return undefined;
  const sealedBytes = header.readUIntBE(18, 6);
  if (sealedBytes <= OVERHEAD_BYTES || sealedBytes > MAX_SEALED_BYTES) return undefined;
  return {
    sequence: header.readUIntBE(6, 6),
    needs: header.readUIntBE(12, 6),
    size: FRAME_HEADER_BYTES + sealedBytes,
  };
}

/** The entry of a whole frame, or undefined if the frame is torn or was changed. */
export function openFrame(key: GcmKey, frame: Buffer): Buffer | undefined {
  return key.decrypt(frame.subarray(FRAME_HEADER_BYTES), frame.subarray(0, FRAME_HEADER_BYTES));
}
