/**
 * Thinned records. Garbage collection removes the dead nodes from a partly live record, but the live nodes
 * must keep their offsets. A thinned record starts with a zero byte, which no node does. Then, for each live
 * span, it holds the gap before the span, its length and its bytes.
 */
import { Reader } from '../../encoding/reader.js';
import { Writer } from '../../encoding/writer.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';

/** The longest valid record. It is more than the largest inode needs: 65,000 links with the longest names. */
const MAX_RECORD_BYTES = 2 ** 25;

/** Finds the runs of non-zero bytes in `live`, and returns them as [start, end, start, end, ...]. */
export function spansOf(live: Uint8Array): number[] {
  const edges: number[] = [];
  for (let at = 0; at <= live.length; at++) if (live[at] > 0 !== (edges.length % 2 === 1)) edges.push(at);
  return edges;
}

export function thin(record: Uint8Array, spans: readonly number[]): Uint8Array {
  const out = new Writer(record.length + 16).byte(0);
  for (let i = 0; i < spans.length; i += 2) {
    out.uint(spans[i] - (spans[i - 1] ?? 0)).uint(spans[i + 1] - spans[i]);
    out.raw(record.subarray(spans[i], spans[i + 1]));
  }
  return out.view();
}

export function isThinned(stored: Uint8Array | undefined): boolean {
  return stored?.[0] === 0;
}

interface Span {
  readonly start: number;
  readonly bytes: Uint8Array;
}

function partsOf(stored: Uint8Array): Span[] {
  if (!isThinned(stored)) return [{ start: 0, bytes: stored }];
  const input = new Reader(stored, 1);
  const spans: Span[] = [];
  let end = 0;
  while (input.remaining > 0) {
    const span = { start: end + input.uint(), bytes: input.raw(input.uint()) };
    end = span.start + span.bytes.length;
    if (end > MAX_RECORD_BYTES) throw new DamageError('a record is too long');
    spans.push(span);
  }
  return spans;
}

/** How many bytes of nodes a record holds. */
export function heldBytes(stored: Uint8Array): number {
  return partsOf(stored).reduce((sum, { bytes }) => sum + bytes.length, 0);
}

function join(spans: readonly Span[]): Uint8Array {
  const record = Buffer.allocUnsafe(
    spans.reduce((end, { start, bytes }) => Math.max(end, start + bytes.length), 0),
  ).fill(0);
  for (const { start, bytes } of spans) record.set(bytes, start);
  return record;
}

/** A record with its nodes at their offsets, and zeros where dead ones were. */
export function expand(stored: Uint8Array): Uint8Array {
  return isThinned(stored) ? join(partsOf(stored)) : stored;
}

/**
 * Merges two copies of a record that may be thinned differently: `top`, with its gaps filled from `bottom`.
 */
export function overlay(top: Uint8Array, bottom: Uint8Array): Uint8Array {
  const spans = [bottom, top].flatMap((stored) => unlessDamaged(() => partsOf(stored)) ?? []);
  const record = join(spans);
  const present = new Uint8Array(record.length);
  for (const { start, bytes } of spans) present.fill(1, start, start + bytes.length);
  return present.includes(0) || isThinned(record) ? thin(record, spansOf(present)) : record;
}

/** A record with one span taken from another copy of it, which also fills its gaps. */
export function withPiece(ours: Uint8Array, theirs: Uint8Array, span: [number, number]): Uint8Array {
  return overlay(thin(expand(theirs), span), overlay(ours, theirs));
}
