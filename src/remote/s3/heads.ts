import { DamageError, UnableError } from '../../util/errors.js';
import { ConflictError } from '../remote.js';
import type { Bucket } from './bucket.js';
import { decodeManifest, encodeManifest, manifestName, manifestNumber, type Manifest } from './manifest.js';

const MAX_BYTES = 4 * 2 ** 20;

/**
 * An old manifest fences the writers that build on the one before it, so it is kept for a day. A writer that has
 * not looked for ten minutes looks again before it publishes.
 */
const KEPT_MS = 86_400_000;
const STALE_MS = 600_000;

/** A change to a bucket's settings can take its fence away. */
const FENCE_TRUSTED_MS = 60_000;

/** The numbered manifests of a volume. The next number can be written only once, which makes one writer win. */
export class Heads {
  /** The newest that has been seen, and when. */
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

  /** Writes an object that is there again, with the same bytes, on the condition that it is not there. */
  async testFence(base: Manifest | undefined): Promise<void> {
    if (Date.now() - this.fenceTestedAt < FENCE_TRUSTED_MS) return;
    const [name, bytes] = base
      ? [manifestName(base.number), encodeManifest(base)]
      : ['fence', Buffer.from('flexfs\n')];
    const isTaken = () => this.bucket.put(name, bytes, true);
    if ((await isTaken()) && (await isTaken())) {
      throw new UnableError(
        `the service of ${this.url} ignores If-None-Match, as some do in a bucket with versioning, so two writers could destroy each other's work; flexfs only reads from it`,
      );
    }
    this.fenceTestedAt = Date.now();
  }

  async publish(manifest: Manifest): Promise<void> {
    const { number } = manifest;
    const [name, bytes] = [manifestName(number), encodeManifest(manifest)];
    if (Date.now() - this.seenAt > STALE_MS) await this.newest();
    const isNext = (this.known?.number ?? 0) === number - 1;
    // It may be there from an attempt whose answer was lost.
    const isOurs =
      isNext &&
      ((await this.bucket.put(name, bytes, true)) ||
        (await this.bucket.get(name, { length: MAX_BYTES }))?.equals(bytes));
    if (!isOurs)
      throw new ConflictError(`another push or a collection has changed ${this.url} meanwhile; try again`);
    [this.known, this.seenAt] = [manifest, Date.now()];
  }

  /** By the service's own clock. */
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
