import { rankOf, type List } from '../flexlist/node.js';
import { unlessDamaged } from '../util/errors.js';
import { FileEditor } from './file-editor.js';
import type { FileLists } from './file-lists.js';

/** A shorter match costs more in nodes than it saves. */
const MIN_MATCH = 256;
const MIN_STRIDE = 64;
const COMPARE_BYTES = 2 ** 18;

/** How far ahead the end of a change is looked for. What lies further is still deduplicated by the block. */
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
 * Turns the whole new content of a file into edits of its old list, in bounded memory: what the two have in common
 * becomes slices of the old blocks, to the byte, and only the rest is stored.
 */
export class Delta {
  private parts: Buffer[] = [];
  private waiting = 0;
  /** The match that is under way ends at `position` of the old content. */
  private position = 0;
  private matched = 0;
  /** The last search found nothing, so the next one tries less. */
  private isAstray = false;
  private window = { start: 0, bytes: Buffer.alloc(0) };

  constructor(
    private readonly lists: FileLists,
    /** Gets the new content. It must be empty at first. */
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

  /** Stops at a change that has fewer than `lookahead` bytes after it. */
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
        this.isAstray = !match;
        this.matched = match ? MIN_MATCH : 0;
        this.position = (match?.position ?? this.position + fresh) + this.matched;
        count = fresh + this.matched;
      }
      rest = rest.subarray(count);
    }
    [this.parts, this.waiting] = [[rest], rest.length];
  }

  /** Probes ever further into the new bytes, and looks for each probe ever further around the old position. */
  private nextMatch(rest: Buffer): { at: number; position: number } | undefined {
    const last = Math.min(rest.length, LOOKAHEAD) - MIN_MATCH;
    for (
      let next = this.isAstray ? last : 0, at = -1;
      this.old && at < last;
      next += MIN_STRIDE + (next >> 2)
    ) {
      at = Math.min(next, last);
      const reach = Math.min(LOOKAHEAD + at, 2 ** 14 + 4 * at);
      const start = Math.max(0, this.position - Math.min(reach, LOOKAHEAD));
      const older = this.read(start, this.position + reach, true);
      const probe = rest.subarray(at, at + MIN_MATCH);
      const here = this.position - start;
      // An overwrite leaves things where they were, and else the match most likely lies ahead.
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

  /** Old bytes that have rotted read as none, and so match nothing. With `wide`, more is kept for the next probes. */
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
