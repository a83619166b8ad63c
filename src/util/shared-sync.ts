/** Lets callers share the syncs of one file. At most one runs at a time, and none runs if nothing was written. */
export class SharedSync {
  private written = 0;
  private synced = 0;
  private running: Promise<void> | undefined;

  constructor(private readonly syncOnce: () => Promise<void>) {}

  get isSynced(): boolean {
    return this.synced === this.written;
  }

  wrote(): void {
    this.written++;
  }

  /** Resolves once a sync that began after the last `wrote` has succeeded. */
  async sync(): Promise<void> {
    const wanted = this.written;
    while (this.synced < wanted)
      await (this.running ??= this.run().finally(() => (this.running = undefined)));
  }

  async idle(): Promise<void> {
    while (this.running) await this.running.catch(() => {});
  }

  private async run(): Promise<void> {
    const covered = this.written;
    await this.syncOnce();
    this.synced = covered;
  }
}
