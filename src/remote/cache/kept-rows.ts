/** Finds the rows that a cache must not evict: those of files that stay on this machine, and those of pinned paths, which it also fetches. */

import pLimit from 'p-limit';
import {
  Inner,
  type BlockId,
  type BlockRef,
  type Link,
  type List,
  type NodeSource,
} from '../../flexlist/node.js';
import { findKey } from '../../flexlist/search.js';
import { type Head, decodeHead, ignoredTreesOf } from '../../format/head.js';
import type { InodeNumber } from '../../format/kinds.js';
import { entriesOf } from '../../format/names.js';
import { RecordReader } from '../../store/nodes/record-reader.js';
import type { RowSource } from '../../store/row-source.js';
import { type IdLimits, type DataTable, idLimitsOf } from '../../store/rows.js';
import { unlessDamaged, unless, Unfetched, UnableError, isExpected } from '../../util/errors.js';
import { IdSet } from '../../util/id-set.js';
import { Job } from '../../util/job.js';
import { readStateFile, stateFile, writeStateFile } from '../../util/state-directory.js';
import type { Drive } from '../../volume/drive.js';
import { type Path, joinPath, parentPath } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { needs } from '../needs.js';
import { RULE_FILE } from '../../volume/ignore-rules/patterns.js';
import { headOf, isNamed, isShared, sharedWith } from '../link.js';

/** How many nodes are opened for each round trip. */
const BATCH = 512;
/** Walks take at most this share of the time, and have at least this pause between them. */
const TIME_SHARE = 0.1;
const LEAST_PAUSE_MS = 200;
const RETRY_MS = 10_000;

class Marks {
  readonly records = new IdSet();
  readonly blocks = new IdSet();
  bytes = 0;

  /** It has nothing to say about the rows from `limits` on. */
  constructor(readonly limits: IdLimits) {}

  addBlock({ id, size }: BlockRef): void {
    if (this.blocks.add(id)) this.bytes += size;
  }

  covers(table: DataTable, id: number): boolean {
    return id >= this.limits[table] || this[table].has(id);
  }
}

/** The pinned paths are beside the anchor. An encrypted volume's are encrypted. */
export function pinnedPaths({ path, nodes }: Volume): Path[] {
  const stored = readStateFile<string[]>(stateFile(path, 'pins')) ?? [];
  return stored.flatMap((each) => unlessDamaged(() => nodes.cipher.decrypt(atob(each))) ?? []);
}

/** Reads one node or inode, and returns the steps that follow. It throws `Unfetched` while it lacks a row. */
type Step = () => Step[];

/** Fetches and marks all that is needed to read some paths of a drive, and to save in them. */
class PinWalk {
  private readonly nodes: NodeSource;
  private readonly blocks: BlockId[] = [];

  constructor(
    private readonly volume: Volume,
    private readonly marks: Marks,
  ) {
    this.nodes = { open: (link) => (marks.records.add(link.record), volume.nodes.open(link)) };
  }

  async run(source: RowSource, paths: readonly Path[], job: Job): Promise<void> {
    const {
      volume: { head, drive },
      nodes,
    } = this;
    const search =
      (list: List, key: number): Step =>
      () => (findKey(nodes, list, key), []);
    const ends = [head.layer2, drive.root, drive.ignoredRoot].map((list) => search(list, Infinity));
    const tips = head.branches.map(({ tip }) => search(head.layer2, tip));
    const tops = [this.pathStep('', false), ...paths.map((path) => this.pathStep(path))];
    await this.walk(source, [...ends, ...tips, ...this.listSteps([head.tags], false), ...tops], job);
  }

  /** Takes the nodes of some inode tables, without the lists of their inodes. */
  runTables(source: RowSource, tables: readonly List[], job: Job): Promise<void> {
    return this.walk(source, this.listSteps(tables, false), job);
  }

  private async walk(source: RowSource, stack: Step[], job: Job): Promise<void> {
    const { store } = this.volume;
    while (stack.length > 0) {
      const batch = stack.splice(-BATCH);
      const attempt = (step: Step) => unless((error) => error instanceof Unfetched, step) ?? [];
      stack.push(...(await source.gather(() => batch.flatMap(attempt))));
      const blocks = this.blocks.splice(0);
      await source.fetch('blocks', blocks);
      if (!blocks.every((id) => store.blocks.has(id)))
        throw new UnableError(
          'a part of the pinned files could not be cached, because the disk is full or the remote lacks it',
        );
      if (job.shouldYield) await job.yield();
    }
  }

  private get drive(): Drive {
    return this.volume.drive;
  }

  /** The folders above a path keep their names and their ignore rules. */
  private pathStep(path: Path, withAll = true): Step {
    return () => {
      const [inode, rules] = [
        this.drive.resolve(path),
        withAll ? undefined : this.drive.resolve(joinPath(path, RULE_FILE)),
      ];
      const own = [
        inode && this.inodeStep(inode.number, withAll),
        rules && this.inodeStep(rules.number, false),
      ].filter((step) => step !== undefined);
      return path === '' ? own : [...own, this.pathStep(parentPath(path), false)];
    };
  }

  private inodeStep(number: InodeNumber, withAll: boolean): Step {
    return () => {
      const { drive, nodes } = this;
      const leaves = [drive.root, drive.ignoredRoot].flatMap((table) => findKey(nodes, table, number) ?? []);
      return this.listSteps(
        leaves.flatMap(({ lists }) => lists),
        withAll,
      );
    };
  }

  /** With `entersNames`, a folder's list leads on to the inodes that it names. */
  private listSteps(lists: readonly List[], entersNames: boolean): Step[] {
    const stepFor =
      (link: Link): Step =>
      () => {
        const node = this.nodes.open(link);
        if (node instanceof Inner) return this.listSteps([node.after, node.below], entersNames);
        if (node.block) {
          this.marks.addBlock(node.block);
          this.blocks.push(node.block.id);
        }
        const entries = entersNames && node.key > 0 ? entriesOf(node, this.volume.nodes.cipher) : [];
        return entries.map(({ target }) => this.inodeStep(target, true));
      };
    return lists.flatMap((link) => (link ? stepFor(link) : []));
  }
}

export class KeptRows {
  /** Undefined while there is nothing to keep. */
  private local: Marks | undefined;
  private pinned: Marks | undefined;
  /** The head for which the marks were made, unless they need to be made again. */
  private walked: Head | undefined;
  private hasPins: boolean;
  private isPrivate = false;
  private readonly inTurn = pLimit(1);
  private timer: NodeJS.Timeout | undefined;
  private pauseMs = LEAST_PAUSE_MS;
  private readonly job: Job;

  constructor(
    private readonly volume: Volume,
    private readonly url: string,
  ) {
    this.job = new Job(volume);
    this.hasPins = (readStateFile<string[]>(stateFile(volume.path, 'pins')) ?? []).length > 0;
  }

  get bytes(): number {
    return (this.local?.bytes ?? 0) + (this.pinned?.bytes ?? 0);
  }

  get hasUnpushed(): boolean {
    return !isShared(this.volume.path, this.url, this.volume.head);
  }

  /** True for a row that only this machine may have. */
  isLocal(table: DataTable, id: number): boolean {
    return this.volume.head.local !== undefined && (this.local?.covers(table, id) ?? true);
  }

  isPinned(table: DataTable, id: number): boolean {
    return (this.hasPins || this.isPrivate) && (this.pinned?.covers(table, id) ?? true);
  }

  /** Has the marks made again soon. A mount calls it for each new head. */
  schedule(milliseconds = this.pauseMs): void {
    if (this.job.isCancelled || !(this.hasPins || this.volume.head.local)) return;
    const run = () => {
      this.timer = undefined;
      this.refresh().catch(() => this.schedule(RETRY_MS));
    };
    this.timer ??= setTimeout(run, milliseconds).unref();
  }

  /** Resolves when the marks are for the present head, and the pinned files are cached. */
  refresh({ withPins = true } = {}): Promise<void> {
    return this.inTurn(async () => {
      const { volume, job } = this;
      const [{ head, store }, started] = [volume, performance.now()];
      if (head === this.walked || !store.source) return;
      this.local = head.local && (await this.localMarks(store.source));
      if (!withPins) return;
      // A head that is not the remote's must stay readable although the remote moves on, so it keeps at least its top folder.
      this.isPrivate = !isNamed(sharedWith(store.path, this.url, head), head);
      if ((this.hasPins || this.isPrivate) && volume.encryption.isReadable) {
        // The old marks stay until the new ones are whole, and nothing is evicted meanwhile, since eviction waits for this.
        const marks = new Marks(idLimitsOf(head));
        await new PinWalk(volume, marks)
          .run(store.source, pinnedPaths(volume), job)
          .catch((error: unknown) => {
            if (this.hasPins || !isExpected(error)) throw error;
          });
        this.pinned = marks;
      }
      [this.walked, this.pauseMs] = [
        head,
        Math.max(LEAST_PAUSE_MS, (performance.now() - started) / TIME_SHARE),
      ];
    });
  }

  /** Resolves to the bytes of the pinned files, once those are cached. */
  async setPins(paths: readonly Path[]): Promise<number> {
    const { path, nodes } = this.volume;
    await writeStateFile(
      stateFile(path, 'pins'),
      paths.map((each) => btoa(nodes.cipher.encrypt(each))),
    );
    await this.inTurn(
      () => ([this.hasPins, this.pinned, this.walked] = [paths.length > 0, undefined, undefined]),
    );
    await this.refresh();
    return this.pinned?.bytes ?? 0;
  }

  /** Call after rows have been evicted although they were pinned. */
  forgetPins(): void {
    this.walked = undefined;
    this.schedule();
  }

  async stop(): Promise<void> {
    clearTimeout(this.timer);
    this.job.cancel();
    await this.inTurn(() => {});
  }

  /** A file that has become local may still have its content on the remote, which is going to collect that. So it is fetched. */
  private async localMarks(source: RowSource): Promise<Marks> {
    const { store, signedHead } = this.volume;
    const head = decodeHead(signedHead);
    const marks = new Marks(idLimitsOf(head));
    // Our shared ignored trees may equal the remote's and yet lie in rows of the local ones, so they are compared too.
    const theirs = headOf(sharedWith(store.path, this.url, head)) ?? { ...head, local: undefined };
    const { ignored, local, branches } = head;
    const blocks: BlockId[] = [];
    for (const { link, leaf } of needs(
      new RecordReader(store.records),
      { ...theirs, ignored, local, branches },
      theirs,
    )) {
      if (leaf) marks.addBlock(leaf.block);
      if (leaf) blocks.push(leaf.block.id);
      else if (marks.records.add(link.record)) await source.fetch('records', [link.record]);
      if (blocks.length === BATCH) await source.fetch('blocks', blocks.splice(0));
      if (this.job.shouldYield) await this.job.yield();
    }
    await source.fetch('blocks', blocks);
    // The next pull compares the shared ignored tree with a newer one, and by then the remote may have collected it.
    await new PinWalk(this.volume, marks).runTables(
      source,
      ignoredTreesOf({ ...head, local: undefined }).map(({ tree }) => tree),
      this.job,
    );
    if (this.volume.encryption.isReadable) await new PinWalk(this.volume, marks).run(source, [], this.job);
    return marks;
  }
}
