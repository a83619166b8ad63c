/** The volume that a page shows. */
import { statSync } from 'node:fs';
import { checkFork, type LastingLocation } from '../operations/client/forks.js';
import { readVolume, type ReadOptions, type Reading } from '../operations/client/read.js';
import { withRemote } from '../operations/client/remotes.js';
import type { Frontend } from '../operations/frontend.js';
import { fetchHead } from '../remote/remote-head.js';
import { canonicalPath } from '../util/system.js';

/** A remote is asked for its head at most this often. */
const REMOTE_POLL_MS = 5000;

/** A view of a remote that stays open, so that its rows are fetched once. */
interface Lease {
  readonly reading: Reading;
  readonly end: () => void;
  users: number;
  checked: number;
}

export class Source {
  private lease: Promise<Lease> | undefined;

  constructor(
    readonly frontend: Frontend,
    readonly location: LastingLocation,
  ) {}

  /** A store is opened for each request, since an open snapshot would keep a mount from emptying its WAL. */
  async read<Result>(
    work: (reading: Reading) => Result | Promise<Result>,
    options: ReadOptions = { isPassive: true },
  ): Promise<Result> {
    const { frontend, location } = this;
    if (!location.url)
      return readVolume(frontend, location, (found) => (checkFork(location, found), work(found)), options);
    if (!options.isPassive) this.renew();
    const leasing = (this.lease ??= this.openLease());
    const lease = await leasing.catch((error: unknown) => {
      this.lease = undefined;
      throw error;
    });
    lease.users++;
    try {
      return await work(lease.reading);
    } finally {
      if (--lease.users === 0 && this.lease !== leasing) lease.end();
    }
  }

  /** A text that changes when the volume may have. For a store, this opens nothing. */
  async stamp(): Promise<string> {
    const { store, url } = this.location;
    if (!url) {
      const files = ['', '-wal'].map((end) =>
        statSync(canonicalPath(store) + end, { throwIfNoEntry: false }),
      );
      // A reader of an unmounted store makes an empty WAL.
      return files.map((stats) => (stats?.size ? `${stats.size} ${stats.mtimeMs}` : '')).join();
    }
    const lease = await this.lease?.catch(() => undefined);
    if (lease && performance.now() > lease.checked + REMOTE_POLL_MS) {
      lease.checked = performance.now();
      const { head } = await withRemote(this.frontend, url, fetchHead);
      if (head.sequence !== lease.reading.volume.head.sequence) this.renew();
    }
    return this.read(({ volume }) => String(volume.head.sequence));
  }

  /** Makes the next read see the remote's present head. */
  renew(): void {
    this.lease?.then((lease) => lease.users === 0 && lease.end()).catch(() => {});
    this.lease = undefined;
  }

  private openLease(): Promise<Lease> {
    return new Promise((resolve, reject) => {
      const hold = (reading: Reading) =>
        new Promise<void>((end) => resolve({ reading, end, users: 0, checked: performance.now() }));
      readVolume(this.frontend, this.location, hold).catch(reject);
    });
  }
}
