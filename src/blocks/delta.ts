import { rankOf, type List } from '../flexlist/node.js';
import { unlessDamaged } from '../util/errors.js';
import { FileEditor } from './file-editor.js';
import type { FileLists } from './file-lists.js';

/** A shorter match costs more in nodes than it saves. */
const MIN_MATCH = 256;
const MIN_STRIDE = 64;
const COMPARE_BYTES = 2 ** 18;

/**
 * How many bytes ahead to search for the end of a change. Matches further on are still deduplicated, but only
 * as whole blocks.
 */
const LOOKAHEAD = 2 ** 22;

function commonPrefix(a: Buffer, b: Buffer): number {
  const length = Math.min(a.length, b.length);
  let at = 0;
  for (let step = length; step > 16; step >>= 4) {
    while (at + step <= length && a.compare(b, at, at + step, at, at + step) === 0) at += step;
  }
  while (at < length && a[at] === b[at]) at++;
  return at;
}

/**
 * Turns the whole new content of a file into edits of its old list, in bounded memory: what the two have in
 * common becomes slices of the old blocks, to the byte, and only the rest is stored.
 */
export class Delta {
  private parts: Buffer[] = [];
  private waiting = 0;
  /** The current match is `matched` bytes long, and ends at `position` in the old content. */
  private position = 0;
  private matched = 0;
  /** True if the last search found no match. The next search then tries only one probe. */
  private lastSearchFailed = false;
  private window = { start: 0, bytes: Buffer.alloc(0) };

  constructor(
    private readonly lists: FileLists,
    /** Receives the new content. It must start empty. */
    private readonly editor: FileEditor,
    private readonly old: List,
  ) {}

  write(data: Buffer): void {
    this.parts.push(data);
    if ((this.waiting += data.length) >= 2 * LOOKAHEAD) this.work(LOOKAHEAD);
  }

  finish(): List {
    this.work(0);
    this.endMatch();
    return this.editor.finish();
  }

  /**
   * Processes the buffered input. It stops at a mismatch with fewer than `lookahead` bytes after it, to wait
   * for more input.
   */
  private work(lookahead: number): void {
    let rest = this.parts.length === 1 ? this.parts[0] : Buffer.concat(this.parts);
    while (rest.length > 0) {
      const older = this.read(this.position, this.position + Math.min(rest.length, COMPARE_BYTES));
      let count = commonPrefix(rest, older);
      if (count > 0) {
        this.position += count;
        this.matched += count;
      } else {
        if (rest.length < lookahead) break;
        this.endMatch();
        const match = this.nextMatch(rest);
        const fresh = match?.at ?? Math.min(rest.length, LOOKAHEAD);
        this.append(rest.subarray(0, fresh));
        this.lastSearchFailed = !match;
        this.matched = match ? MIN_MATCH : 0;
        this.position = (match?.position ?? this.position + fresh) + this.matched;
        count = fresh + this.matched;
      }
      rest = rest.subarray(count);
    }
    [this.parts, this.waiting] = [[rest], rest.length];
  }

  /**
   * Finds where the new bytes match the old content again. It takes probes of `MIN_MATCH` bytes from further
   * and further into `rest`, and searches for each in a growing window around the old position. `at` is the
   * match's offset in `rest`, and `position` its offset in the old content.
   */
  private nextMatch(rest: Buffer): { at: number; position: number } | undefined {
    const last = Math.min(rest.length, LOOKAHEAD) - MIN_MATCH;
    for (
      let next = this.lastSearchFailed ? last : 0, at = -1;
      this.old && at < last;
      next += MIN_STRIDE + (next >> 2)
    ) {
      at = Math.min(next, last);
      const reach = Math.min(LOOKAHEAD + at, 2 ** 14 + 4 * at);
      const start = Math.max(0, this.position - Math.min(reach, LOOKAHEAD));
      const older = this.read(start, this.position + reach, true);
      const probe = rest.subarray(at, at + MIN_MATCH);
      const here = this.position - start;
      // Try the same offset first, as after an overwrite. Otherwise the match most likely lies ahead.
      let found = probe.equals(older.subarray(here + at, here + at + MIN_MATCH))
        ? here + at
        : older.indexOf(probe, here);
      if (found < 0) found = older.subarray(0, here + MIN_MATCH).lastIndexOf(probe);
      if (found < 0) continue;
      while (at > 0 && found > 0 && rest[at - 1] === older[found - 1]) [at, found] = [at - 1, found - 1];
      return { at, position: start + found };
    }
    return undefined;
  }

  private endMatch(): void {
    const [from, to] = [this.position - this.matched, this.position];
    this.matched = 0;
    if (to - from >= MIN_MATCH) this.editor.paste(this.editor.size, this.lists.extract(this.old, from, to));
    else if (to > from) this.append(this.lists.bytes(this.old, from, to));
  }

  private append(data: Buffer): void {
    this.editor.write(this.editor.size, data);
  }

  /**
   * Reads old content. A damaged range reads as empty, and so matches nothing. With `wide`, a margin on both
   * sides is read too, and kept for the next probes.
   */
  private read(from: number, to: number, wide = false): Buffer {
    const end = Math.min(to, rankOf(this.old));
    if (from >= end) return Buffer.alloc(0);
    const { start, bytes } = this.window;
    if (from < start || end > start + bytes.length) {
      const margin = wide ? (end - from) >> 1 : 0;
      const first = Math.max(0, from - margin);
      const parts = unlessDamaged(() => this.lists.read(this.old, first, end + margin));
      this.window = { start: first, bytes: Buffer.concat(parts ?? []) };
    }
    return this.window.bytes.subarray(from - this.window.start, end - this.window.start);
  }
}
