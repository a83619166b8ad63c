import { shellWords } from '../encoding/shell.js';
import type { Assembly } from '../operations/assemble.js';
import type { OperationQueue } from '../operations/queue.js';
import { describeError, type Warn } from '../util/errors.js';
import { Alarm } from './alarm.js';

const GATHER_MS = 100;

/** Each healing reads the whole store first, so the pause before the next is this many times as long as the last took. */
const PAUSE_FACTOR = 10;

/** Writes the rows that a mount has rescued back to the store, unless its structure is damaged too. */
export class Healer {
  private readonly alarm = new Alarm(() => void (this.running = this.heal()));
  private running = Promise.resolve();
  private pauseMs = GATHER_MS;

  constructor(
    private readonly assembly: Assembly,
    private readonly queue: OperationQueue,
    private readonly log: Warn,
  ) {
    assembly.events.on('rescued', () => this.alarm.set(this.pauseMs));
    // Opening the volume may have rescued rows already.
    if (assembly.volume.hasRescuedRows) this.alarm.set(GATHER_MS);
  }

  /** Heals what is waiting, and stops. */
  async stop(): Promise<void> {
    await this.running;
    const isDue = this.alarm.isSet;
    this.alarm.stop();
    if (isDue) await this.heal();
  }

  private async heal(): Promise<void> {
    const start = performance.now();
    try {
      const outcome = await this.queue.heal();
      if (typeof outcome === 'number') {
        if (outcome > 0) this.log(`healed ${outcome} of the store's blocks and records`);
      } else {
        this.alarm.stop();
        this.log(
          `nothing is healed in the store, because its structure is damaged (${outcome}); unmount it, and run flexfs repair ${shellWords([this.assembly.volume.path])}`,
        );
      }
    } catch (error) {
      this.log(`cannot heal the store: ${describeError(error)}`);
    }
    this.pauseMs = Math.max(GATHER_MS, PAUSE_FACTOR * (performance.now() - start));
  }
}
