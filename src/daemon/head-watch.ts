import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../remote/connect.js';
import type { Remote, Access, RemoteState } from '../remote/remote.js';

/** A server holds a request for a quarter of the time-out, so this makes it 15 s by default. nginx gives up after 60 s. */
const TIMEOUT_FACTOR = 6;
/** A server that answers at once with nothing new is asked no more often than this. */
const LEAST_MS = 1000;

/** Keeps one request open to a server, which answers it when it has a new head. It has a connection of its own, so it counts in no transfer. */
export class HeadWatch {
  private remote: Remote | undefined;
  private isRunning = false;
  private isStopped = false;

  /** `onChange` gets nothing if the watch has ended, because the server cannot be reached or has no volume. */
  constructor(
    private readonly access: Access,
    private readonly onChange: (state?: RemoteState) => void,
  ) {}

  start(): void {
    if (this.isRunning || this.isStopped) return;
    this.isRunning = true;
    // The poll that follows meets the same failure, and reports it.
    void this.watch()
      .catch(() => {})
      .then(() => {
        this.isRunning = false;
        if (!this.isStopped) this.onChange();
      });
  }

  stop(): void {
    this.isStopped = true;
    this.remote?.close();
  }

  private async watch(): Promise<void> {
    const timeoutMs = Math.min(2 ** 30, TIMEOUT_FACTOR * this.access.timeoutMs);
    const remote = (this.remote ??= await connect({ ...this.access, timeoutMs }, { periods: 0 }));
    for (let known: RemoteState | undefined; !this.isStopped;) {
      const started = performance.now();
      const state = await remote.waitForChange?.(known);
      if (!state) return;
      const isSame =
        known &&
        known.collected === state.collected &&
        Buffer.compare(known.signed.body, state.signed.body) === 0;
      if (isSame) await sleep(Math.max(0, started + LEAST_MS - performance.now()), undefined, { ref: false });
      else this.onChange((known = state));
    }
  }
}
