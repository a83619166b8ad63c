/** What the client and the server say to each other. docs/formats.md describes it. */
import type { IncomingMessage } from 'node:http';
import { Reader } from '../../encoding/reader.js';
import { Writer } from '../../encoding/writer.js';
import { DamageError } from '../../errors.js';
import type { SignedHead } from '../../format/head.js';
import { TABLES, type Row } from '../../store/rows.js';

export const PROTOCOL = 'v1';

/** Room for the largest record beside a batch of others. */
export const MOST_BODY_BYTES = 48 * 2 ** 20;
export const MOST_HEAD_BYTES = 2 ** 20;
export const MOST_IDS = 16_384;

/** A body must bring this many bytes in each stretch of the time-out. */
export const LEAST_PROGRESS = 16_384;

export class TooLarge extends Error {}
export class TooSlow extends Error {}

/** Calls `expire` after a silence. What came while this thread was busy is seen first. */
export class Watchdog {
  private readonly timer: NodeJS.Timeout;
  private signs = 0;

  constructor(milliseconds: number, expire: () => void) {
    this.timer = setTimeout(() => {
      const { signs } = this;
      setImmediate(() => signs === this.signs && expire());
    }, milliseconds);
  }

  feed(): void {
    this.signs++;
    this.timer.refresh();
  }

  stop(): void {
    this.signs++;
    clearTimeout(this.timer);
  }
}

export function readBody(message: IncomingMessage, limit: number, timeoutMs: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (Number(message.headers['content-length']) > limit) return reject(new TooLarge());
    if (message.destroyed) return reject(new Error('the connection was cut'));
    const parts: Buffer[] = [];
    let [size, counted] = [0, 0];
    const watchdog = new Watchdog(timeoutMs, () => end(new TooSlow()));
    const end = (error?: Error): void => {
      watchdog.stop();
      message.off('data', take);
      if (error) reject(error);
      else resolve(parts.length === 1 ? parts[0] : Buffer.concat(parts, size));
    };
    const take = (part: Buffer): void => {
      if ((size += part.length) > limit) return end(new TooLarge());
      parts.push(part);
      if (size - counted < LEAST_PROGRESS) return;
      counted = size;
      watchdog.feed();
    };
    message.on('data', take).once('end', end).on('error', end);
  });
}

export function writeIds(out: Writer, ids: readonly number[]): Writer {
  out.uint(ids.length);
  for (let i = 0; i < ids.length; i++) out.int(ids[i] - (i > 0 ? ids[i - 1] : 0));
  return out;
}

export function readIds(input: Reader): number[] {
  let [id, count] = [0, 0];
  return input.list(() => {
    if ((id += input.int()) < 1 || id >= 2 ** 52 || ++count > MOST_IDS)
      throw new DamageError('a list of ids is malformed or too long');
    return id;
  });
}

/** A list of the rows, and then their bytes, which are not copied. */
export function encodeRows(rows: readonly Row[], out = new Writer()): Uint8Array[] {
  out.list(rows, ({ table, id, data }) => out.byte(TABLES.indexOf(table)).uint(id).uint(data.length));
  return [out.view(), ...rows.map(({ data }) => data)];
}

export function readRows(input: Reader): Row[] {
  let count = 0;
  const listed = input.list(() => {
    const [table, id, size] = [TABLES.at(input.byte()), input.uint(), input.uint()];
    if (!table || id < 1 || id >= 2 ** 52 || ++count > MOST_IDS)
      throw new DamageError('a list of rows is malformed or too long');
    return { table, id, size };
  });
  return listed.map(({ table, id, size }) => ({ table, id, data: input.raw(size) }));
}

export function writeSignedHead(out: Writer, { body, places, signature }: SignedHead): Writer {
  for (const part of [body, places, signature]) out.uint(part.length).raw(part);
  return out;
}

export function readSignedHead(input: Reader): SignedHead {
  const [body, places, signature] = [0, 1, 2].map(() => input.raw(input.uint()));
  return { body, places, signature };
}

/** All of `bytes`, as `read` takes it. */
export function decode<Result>(bytes: Uint8Array, read: (input: Reader) => Result): Result {
  const input = new Reader(bytes);
  const result = read(input);
  input.end();
  return result;
}
