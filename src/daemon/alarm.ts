/** A one-shot timer that is set only while there is work, so an idle daemon never wakes. */
export class Alarm {
  private timer: NodeJS.Timeout | undefined;
  isStopped = false;

  constructor(private readonly ring: () => void) {}

  get isSet(): boolean {
    return this.timer !== undefined;
  }

  /** Starts the timer, unless it is already running or has been stopped for good. */
  set(milliseconds: number): void {
    if (this.isStopped) return;
    this.timer ??= setTimeout(
      () => {
        this.timer = undefined;
        this.ring();
      },
      Math.min(milliseconds, 2 ** 31 - 1),
    );
  }

  /** Like `set`, but a timer that is running starts its time afresh. */
  restart(milliseconds: number): void {
    if (this.timer) this.timer.refresh();
    else this.set(milliseconds);
  }

  cancel(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  stop(): void {
    this.isStopped = true;
    this.cancel();
  }
}
