import { decodeHead } from '../../format/head.js';
import { dataTableOf, idLimitsOf, type Row, type Table } from '../../store/rows.js';
import type { Collected } from '../../upkeep/retention/collect.js';
import type { Warn } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import { settingsOf } from '../../volume/settings.js';
import { noVolumeAt } from '../remote-head.js';
import {
  type Access,
  CollectedError,
  ConflictError,
  type ConnectOptions,
  type Remote,
  type RemoteState,
  type Traffic,
  type Upload,
  type UploadRequest,
} from '../remote.js';
import { Bucket } from './bucket.js';
import { Catalogue } from './catalogue.js';
import { Heads } from './heads.js';
import { hasSameHead, type Manifest } from './manifest.js';
import { PackWriter } from './pack-writer.js';
import { repack } from './repack.js';
import { takeTurn, whoseTurn, endTurn } from './turn.js';

/**
 * If a manifest that was seen this recently lacks a row, the bucket is not checked for a newer manifest,
 * unless the row's id is beyond the head's id limits or an object could not be read.
 */
const YOUNG_MS = 2000;

/**
 * A remote under a prefix of an S3 bucket. Rows are stored in packs, which a catalogue indexes, and a
 * numbered manifest holds the head.
 */
export class S3Remote implements Remote {
  readonly url: string;
  readonly traffic: Traffic;
  /** Each poll costs one LIST request. At Amazon's $5 for a million, an idle mount costs $0.33 a month. */
  readonly idlePollMs = 40_000;
  private readonly heads: Heads;
  private readonly catalogue: Catalogue;
  private readonly reported = new Set<string>();
  private looking: Promise<Manifest | undefined> | undefined;

  private constructor(
    readonly access: Access,
    private readonly bucket: Bucket,
    readonly warn: Warn,
  ) {
    this.url = access.url;
    this.traffic = this.bucket.traffic;
    this.heads = new Heads(this.bucket, this.url);
    this.catalogue = new Catalogue(this.bucket);
  }

  static async open(access: Access, options: Required<ConnectOptions>): Promise<S3Remote> {
    return new S3Remote(access, await Bucket.open(access, options), options.warn);
  }

  state(): Promise<RemoteState | undefined> {
    return this.heads.newest();
  }

  async read(table: Table, ids: readonly number[], spareBytes = 0): Promise<Row[]> {
    const { catalogue, heads } = this;
    const rows: Row[] = [];
    let manifest = heads.known ?? (await this.look());
    while (manifest && ids.length > 0) {
      let located = await catalogue.find(manifest.entries, table, ids);
      if (spareBytes > 0) located = await catalogue.fillGaps(manifest.entries, table, located, spareBytes);
      const found = await catalogue.read(table, located);
      const have = new Set(found.map(({ id }) => id));
      for (const row of found) rows.push(row);
      if ((ids = ids.filter((id) => !have.has(id))).length === 0) break;
      // Some rows were not found. Garbage collection may have moved them, or a later push may have added
      // them.
      const bound = idLimitsOf(decodeHead(manifest.signed))[dataTableOf(table)];
      const isDoubtful =
        catalogue.faults.size > 0 || Date.now() - heads.seenAt > YOUNG_MS || ids.some((id) => id >= bound);
      const faults = [...catalogue.faults];
      const newer: Manifest | undefined = isDoubtful ? await this.look() : heads.known;
      for (const [name] of faults) catalogue.faults.delete(name);
      if (newer?.number === manifest.number) await this.report(faults, manifest);
      manifest = newer && newer.number > manifest.number ? newer : undefined;
    }
    return rows;
  }

  askForTurn(writer: string): Promise<void> {
    return takeTurn(this.bucket, writer);
  }

  async upload({ base: state, tagKey, writer }: UploadRequest): Promise<Upload> {
    const { bucket, heads, catalogue } = this;
    const base = state as Manifest | undefined;
    const turn = base && decodeHead(base.signed).writers ? await whoseTurn(bucket) : undefined;
    if ((turn ?? writer) !== writer)
      throw new ConflictError(`another machine is pushing to ${this.url}; push again`);
    const { number = 0, entries: older = [] } = base ?? {};
    const packs = new PackWriter(bucket, number);
    const upload: Upload = {
      resumed: false,
      async lacking(table, ids) {
        const found = await catalogue.locate(older, table, ids, true);
        return ids.filter((id) => !found.has(id) || found.get(id)?.isThinned);
      },
      write: (rows) => packs.add(rows),
      async publish(signed) {
        const entries = await packs.finish(older);
        // The test of conditional writes is skipped by a push that writes a catalogue page (about one in 64), so that
        // such a push also stays within five requests.
        if (!packs.hasPaged) await heads.testFence(base);
        const head = decodeHead(signed);
        const collected = base?.collected ?? (settingsOf({ head }).purged ? 0 : head.removals);
        const manifest = {
          number: number + 1,
          signed,
          tagKey: tagKey || (base?.tagKey ?? 0),
          collected,
          entries,
        };
        await heads.publish(manifest).catch(async (error: unknown) => {
          const isSameHead = error instanceof ConflictError && hasSameHead(await heads.newest(), base);
          throw isSameHead ? new CollectedError(error.message) : error;
        });
        // A turn lapses by itself too.
        if (turn) await endTurn(bucket).catch(() => {});
        return undefined;
      },
    };
    if (!base) await heads.testFence(base);
    return upload;
  }

  async collect(job: Job, { erases }: { erases: boolean }): Promise<Collected> {
    const { url, bucket, heads, catalogue } = this;
    const manifest = await heads.newest();
    if (!manifest) throw noVolumeAt(url);
    try {
      return await repack({ url, bucket, heads, catalogue, job, erases }, manifest);
    } catch (error) {
      const hasMoved = catalogue.faults.size > 0 && (await heads.newest())?.number !== manifest.number;
      throw hasMoved
        ? new ConflictError(`another collection has changed ${url} meanwhile; try again`)
        : error;
    }
  }

  close(): void {
    this.bucket.close();
  }

  /**
   * Fetches the newest manifest. Readers that miss at the same time share one request, provided that it
   * starts after their misses.
   */
  private look(): Promise<Manifest | undefined> {
    return (this.looking ??= new Promise(setImmediate).then(() => {
      this.looking = undefined;
      return this.heads.newest();
    }));
  }

  /**
   * Warns once about each missing or damaged object that the manifest refers to. Other objects may simply
   * have been garbage collected.
   */
  private async report(faults: [string, string][], manifest: Manifest): Promise<void> {
    if (faults.every(([name]) => this.reported.has(name))) return;
    const names = new Set((await this.catalogue.objects(manifest.entries)).map(({ name }) => name));
    for (const [name, fault] of faults) {
      if (names.has(name) && !this.reported.has(name))
        this.warn(`the object ${this.url}/${name} is ${fault}`);
      this.reported.add(name);
    }
  }
}
