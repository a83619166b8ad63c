import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../../util/errors.js';
import type { ConnectOptions } from '../remote.js';
import { TooSlow } from './body.js';

const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 3000;

/** A request gets FEW_ATTEMPTS even if the remote has never answered. The user is warned at NOTICED_ATTEMPT. */
const FEW_ATTEMPTS = 3;
const NOTICED_ATTEMPT = 5;

const TRANSIENT_CODES =
  /^(ECONN(RESET|REFUSED|ABORTED)|EPIPE|ETIMEDOUT|EAI_AGAIN|ENOTFOUND|E(HOST|NET)(UNREACH|DOWN)|EADDRNOTAVAIL)$/;

/** The HTTP statuses that are worth a retry: throttling, and a reverse proxy whose server is down. */
export const TRANSIENT_STATUSES = [408, 429, 499, 500, 502, 503, 504, 520];

/** An answer that asks for a later attempt. */
export class Throttled extends Error {}

/**
 * Retries the requests to one remote, all of which are idempotent. If the remote has answered before, retries go on
 * long enough for it to restart. Otherwise, or after such retries have failed, there are only a few, so a wrong
 * address fails at once.
 */
export class Retrier {
  private isUp = false;
  private hasWarned = false;
  private successes = 0;

  constructor(
    private readonly timeoutMs: number,
    private readonly options: Required<ConnectOptions>,
    private readonly signal: AbortSignal,
  ) {}

  /** `explain` makes the error for the user. `isTransient` names further errors that are worth a retry. */
  async run<Result>(
    request: () => Promise<Result>,
    explain: (error: unknown) => Error,
    isTransient: (error: unknown) => boolean = () => false,
  ): Promise<Result> {
    const { timeoutMs, options, signal } = this;
    let end: number | undefined;
    for (let attempt = 1; ; attempt++) {
      const { successes } = this;
      try {
        const result = await request();
        [this.isUp, this.hasWarned] = [true, false];
        this.successes++;
        return result;
      } catch (error) {
        const isSlow = error instanceof TooSlow;
        const mayPass =
          isTransient(error) || error instanceof Throttled || TRANSIENT_CODES.test(codeOf(error));
        if (!(mayPass || isSlow) || signal.aborted) throw explain(error);
        end ??= performance.now() + timeoutMs * (options.periods - Number(isSlow));
        // A request that timed out while others succeeded is retried, because the remote is evidently up.
        const isOwed = attempt < FEW_ATTEMPTS && (!isSlow || this.successes > successes);
        const isAlive = this.isUp || error instanceof Throttled;
        if (!isOwed && !(isAlive && performance.now() < end)) {
          this.isUp = false;
          throw explain(error);
        }
        if ((isSlow || attempt === NOTICED_ATTEMPT) && !this.hasWarned) {
          this.hasWarned = true;
          options.warn(`${explain(error).message}; trying again`);
        }
        // The jitter keeps throttled requests from all coming back together.
        const pause =
          Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** (attempt - 1)) * (0.5 + Math.random() / 2);
        await sleep(pause, undefined, { signal }).catch(() => {});
      }
    }
  }
}
