/**
 * Rules out the small files that have no matching line, on several cores. The store's fetcher reads blocks and checks their
 * hashes one run of steps ahead, and a helper thread decompresses and searches some of the present run.
 */
import type { BlockStore } from '../../blocks/block-store.js';
import { BOARD_BYTES, BOARD_JOBS, WorkBoard } from '../../blocks/work-board.js';
import { Zstd } from '../../blocks/zstd.js';
import { Writer } from '../../encoding/writer.js';
import type { Slice } from '../../format/slice.js';
import type { Content } from '../../volume/index/path-changes.js';
import type { Path } from '../../volume/tree.js';
import type { FullStep } from '../steps.js';
import type { LineMatcher } from './line-matcher.js';

/** A short history is searched before a thread could start. */
const RUNS_BEFORE_HELP = 4;
const RUN_BYTES = BOARD_BYTES / 2;

interface Run {
  readonly steps: FullStep[];
  readonly slices: Slice[];
  bytes: number;
}

const emptyRun = (): Run => ({ steps: [], slices: [], bytes: 0 });

export class Screen {
  private readonly zstd = new Zstd();
  private readonly jobs = new Map<Slice, { packed: Uint8Array; number: number }>();
  private readonly out = new Writer();
  private board: WorkBoard | undefined;
  private isShared = false;
  private runs = 0;

  constructor(
    private readonly blocks: BlockStore,
    private readonly matcher: LineMatcher,
  ) {}

  /** Yields the same steps, and prepares `rulesOut` for each. */
  *ahead(
    steps: Iterable<FullStep>,
    isWanted: (path: Path, content: Content) => boolean,
  ): Generator<FullStep> {
    const { fetcher } = this.blocks.tables;
    if (!fetcher) {
      yield* steps;
      return;
    }
    const request = ({ slices }: Run) =>
      slices.length > 0 && fetcher.request(slices.map(({ block }) => block));
    let [ready, run] = [emptyRun(), emptyRun()];
    const isFull = () =>
      run.slices.length === BOARD_JOBS || run.bytes >= Math.min(RUN_BYTES, fetcher.longestWindow);
    for (const step of steps) {
      for (const { path, content } of step.changes) {
        const slice = content?.slice;
        if (!slice || slice.length < slice.plainSize || isFull() || !isWanted(path, content)) continue;
        run.slices.push(slice);
        run.bytes += slice.block.size;
      }
      if (run.steps.push(step) < BOARD_JOBS && !isFull()) continue;
      request(run);
      yield* this.begin(ready);
      [ready, run] = [run, emptyRun()];
    }
    request(run);
    yield* this.begin(ready);
    yield* this.begin(run);
  }

  /** True if a slice of the present step is known to have no matching line. */
  rulesOut(slice: Slice): boolean {
    const job = this.jobs.get(slice);
    if (!job) return false;
    const result = this.isShared ? this.board?.collect(job.number) : undefined;
    if (result) return result.length === 0;
    return (
      this.matcher.linesOf([this.zstd.unpackBriefly(job.packed, slice.length)], slice.length, 1).length === 0
    );
  }

  private begin({ steps, slices }: Run): FullStep[] {
    const { jobs, out, matcher } = this;
    const { pattern, options } = matcher;
    if (++this.runs === RUNS_BEFORE_HELP)
      this.board = WorkBoard.withHelper('history/search/screen-thread.js', { pattern, options });
    jobs.clear();
    out.reset();
    const ends: number[] = [];
    for (const slice of slices) {
      const packed = this.blocks.prefetched(slice.block);
      if (!packed) continue;
      jobs.set(slice, { packed, number: ends.length });
      ends.push(out.uint(slice.length).raw(packed).length);
    }
    const bytes = out.view();
    this.isShared =
      bytes.length <= BOARD_BYTES &&
      !!this.board?.post(ends.map((end, at) => bytes.subarray(at > 0 ? ends[at - 1] : 0, end)));
    return steps;
  }
}
