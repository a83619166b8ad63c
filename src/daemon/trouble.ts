import type { RemoteStatus } from '../operations/client/protocol.js';
import { WAITING_MESSAGE } from '../operations/client/remote-state.js';
import { BusyError } from '../operations/sync/open-files.js';
import { ConflictError } from '../remote/remote.js';
import { type Warn, messageOf, describeError, DamageError, UnreachableError } from '../util/errors.js';
import type { Volume } from '../volume/volume.js';
import { waitsOf } from '../volume/waits.js';
import type { Alerts } from './alerts.js';

/** A failure that will not pass by itself is an alarm once it has lasted this long. */
const STUCK_MS = 5000;

/** What keeps a mount from being in step with one remote. It logs that, and raises the alarms. */
export class Trouble {
  /** Why the last attempt failed, if it did. */
  private error: string | undefined;
  private isDamaged = false;
  /** When the failures began, in milliseconds since 1970. */
  private since: number | undefined;
  /** True for a failure that may pass by itself: an outage, a program that is in the way, or a replica that is ahead. */
  private mayPass = true;

  constructor(
    private readonly url: string,
    private readonly how: { readonly log: Warn; readonly alerts: Alerts },
  ) {}

  get state(): Pick<RemoteStatus, 'error' | 'isDamaged' | 'failingSince' | 'isStuck'> {
    const { error, isDamaged, since } = this;
    return {
      error,
      isDamaged,
      failingSince: since,
      isStuck: !this.mayPass && Date.now() - (since ?? Infinity) >= STUCK_MS,
    };
  }

  /** For a failure while mounting, which the command that mounts reports. */
  begin(error: unknown): void {
    this.error = messageOf(error);
  }

  note(error: unknown, { doing, hasUnpushed }: { doing: string; hasUnpushed: boolean }): void {
    const { log, alerts } = this.how;
    const message = messageOf(error);
    if (this.error !== message) log(`cannot ${doing}: ${describeError(error)}`);
    [this.error, this.isDamaged, this.since] = [
      message,
      error instanceof DamageError,
      this.since ?? Date.now(),
    ];
    this.mayPass = [UnreachableError, BusyError, ConflictError].some((kind) => error instanceof kind);
    if (this.isDamaged) alerts.raise('damage', message, this.url);
    else if (this.state.isStuck) alerts.raise('sync', message, this.url);
    alerts.raiseIfLate(hasUnpushed ? 'push' : 'sync', message, this.since, this.url);
  }

  /** Call after each success. `volume` is given if changes from this remote may be waiting in it. */
  clear(volume: Volume | undefined): void {
    if (this.error) this.how.log(`${this.url} is in step again`);
    [this.error, this.isDamaged, this.since, this.mayPass] = [undefined, false, undefined, true];
    const wait = volume?.head.waits && waitsOf(volume).at(0);
    if (wait) this.how.alerts.raiseIfLate('sync', WAITING_MESSAGE, wait.time, this.url);
  }
}
