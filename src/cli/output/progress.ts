import { isatty } from 'node:tty';

/** A progress line that rewrites itself on a terminal. It prints nothing to a pipe. */
export class Progress {
  private next = performance.now() + 300;
  private shown = false;

  constructor(readonly enabled = isatty(2) && process.env.TERM !== 'dumb') {}

  update(describe: () => string): void {
    if (!this.enabled || performance.now() < this.next) return;
    this.next = performance.now() + 100;
    this.shown = true;
    process.stderr.write(`\r${describe()}\x1b[K`);
  }

  end(): void {
    if (this.shown) process.stderr.write('\r\x1b[K');
    this.shown = false;
    this.next = Infinity;
  }
}

/** Shows, on a terminal, what `describe` says while `work` runs. */
export async function withProgress<Result>(
  describe: () => string | Promise<string | undefined>,
  work: () => Promise<Result>,
): Promise<Result> {
  const progress = new Progress();
  const tick = async () => {
    const text = await describe();
    if (text) progress.update(() => text);
  };
  const timer = progress.enabled ? setInterval(() => void tick().catch(() => {}), 200) : undefined;
  try {
    return await work();
  } finally {
    clearInterval(timer);
    progress.end();
  }
}
