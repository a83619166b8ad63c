import { DamageError, UnableError } from '../../util/errors.js';
import { ConflictError } from '../remote.js';
import type { Bucket } from './bucket.js';
import {
  decodeManifest,
  encodeManifest,
  hasSameHead,
  type Manifest,
  manifestName,
  manifestNumber,
} from './manifest.js';

const MAX_BYTES = 4 * 2 ** 20;

/**
 * An old manifest is kept for a day (KEPT_MS), because its existence is what stops a stale writer from
 * reusing its number. A writer whose view is over ten minutes old (STALE_MS) lists the manifests again before
 * it publishes.
 */
const KEPT_MS = 86_400_000;
const STALE_MS = 600_000;

/** How long a successful `testFence` is trusted. It expires because a bucket setting can disable conditional writes. */
const FENCE_TRUSTED_MS = 60_000;

/**
 * Reads and publishes a volume's numbered manifests. Each is written with `If-None-Match`, so if two writers
 * race for the next number, only one wins. That conditional write is called the fence.
 */
export class Heads {
  /** The newest manifest seen so far. `seenAt` is when it was seen. */
  known: Manifest | undefined;
  seenAt = 0;
  private fenceTestedAt = -Infinity;

  constructor(
    private readonly bucket: Bucket,
    private readonly url: string,
  ) {}

  async newest(): Promise<Manifest | undefined> {
    const seenAt = Date.now();
    let number: number | undefined;
    for await (const { name } of this.bucket.list('heads/', 1))
      if ((number = manifestNumber(name)) !== undefined) break;
    const manifest =
      number === undefined ? undefined : number === this.known?.number ? this.known : await this.read(number);
    if (seenAt >= this.seenAt) [this.known, this.seenAt] = [manifest, seenAt];
    return manifest;
  }

  /**
   * Throws unless the service honours `If-None-Match`. The test rewrites an existing object with the same
   * bytes, on the condition that it does not exist, which must fail.
   */
  async testFence(base: Manifest | undefined): Promise<void> {
    if (Date.now() - this.fenceTestedAt < FENCE_TRUSTED_MS) return;
    const [name, bytes] = base
      ? [manifestName(base.number), encodeManifest(base)]
      : ['fence', Buffer.from('flexfs\n')];
    const isTaken = () => this.bucket.put(name, bytes, true);
    if ((await isTaken()) && (await isTaken())) {
      throw new UnableError(
        `the service of ${this.url} ignores If-None-Match, as some do in a bucket with versioning, so two writers could destroy each other's work; flexfs only reads from it. Push to another bucket or service`,
      );
    }
    this.fenceTestedAt = Date.now();
  }

  async publish(manifest: Manifest): Promise<void> {
    const { number } = manifest;
    const [name, bytes] = [manifestName(number), encodeManifest(manifest)];
    if (Date.now() - this.seenAt > STALE_MS) await this.newest();
    const isNext = (this.known?.number ?? 0) === number - 1;
    // The manifest may exist already, from an attempt of ours whose response was lost.
    const isOurs =
      isNext &&
      ((await this.bucket.put(name, bytes, true)) ||
        (await this.bucket.get(name, { length: MAX_BYTES }))?.equals(bytes));
    if (!isOurs)
      throw new ConflictError(`another push or a collection has changed ${this.url} meanwhile; try again`);
    [this.known, this.seenAt] = [manifest, Date.now()];
  }

  /**
   * Resolves to the newest manifest, or to undefined unless `base` is followed by pushes and by no garbage
   * collection.
   */
  async afterPushes(base: Manifest): Promise<Manifest | undefined> {
    const newest = await this.newest();
    if (!newest || newest.number <= base.number) return undefined;
    const numbers = Array.from({ length: newest.number - base.number - 1 }, (_, i) => base.number + 1 + i);
    const between = await Promise.all(numbers.map((number) => this.read(number)));
    const all = [base, ...between, newest];
    return all.slice(1).some((manifest, i) => hasSameHead(manifest, all[i])) ? undefined : newest;
  }

  /** Lists the manifests that are over a day older than the newest, by the service's own clock. */
  async expired(): Promise<string[]> {
    const names: string[] = [];
    let newest: number | undefined;
    for await (const { name, time } of this.bucket.list('heads/')) {
      if (manifestNumber(name) !== undefined && time < (newest ??= time) - KEPT_MS) names.push(name);
    }
    return names;
  }

  private async read(number: number): Promise<Manifest> {
    const where = `the object ${this.url}/${manifestName(number)}`;
    const bytes = await this.bucket.get(manifestName(number), { length: MAX_BYTES });
    if (!bytes) throw new DamageError(`${where} is missing`);
    const manifest = decodeManifest(bytes, where);
    if (manifest.number !== number) throw new DamageError(`${where} is a copy of another`);
    return manifest;
  }
}
