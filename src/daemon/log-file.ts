import { appendFileSync, renameSync, statSync } from 'node:fs';
import { printable } from '../encoding/text.js';

const MAX_BYTES = 2 ** 20;
const REPEAT_MS = 10_000;

/**
 * The start of a stack frame, once `printable` has escaped its line break. Frames go on indented lines of
 * their own.
 */
const STACK_FRAME = /\\n {4}at /g;

/** The daemon's log: one file and its predecessor, of at most 1 MiB each. Logging never throws. */
export class LogFile {
  private last = { message: '', time: 0 };

  constructor(
    readonly path: string,
    private readonly echo: boolean,
  ) {}

  write(message: string): void {
    const time = Date.now();
    if (message === this.last.message && time - this.last.time < REPEAT_MS) return;
    this.last = { message, time };
    const text = printable(message.slice(0, 8192)).replace(STACK_FRAME, '\n    at ');
    const line = `${new Date(time).toISOString()} ${text}\n`;
    try {
      if (this.echo) process.stderr.write(line);
      const size = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
      if (size + Buffer.byteLength(line) > MAX_BYTES) renameSync(this.path, `${this.path}.1`);
      appendFileSync(this.path, line, { mode: 0o600 });
    } catch {
      // There is nowhere to report a failure to log.
    }
  }
}
