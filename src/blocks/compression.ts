import { BOARD_BYTES, BOARD_JOBS, WorkBoard } from './work-board.js';
import { Zstd } from './zstd.js';

const MIN_BYTES = 128;
const SAMPLES = 256;

/**
 * A block with more distinct values than this among its 256 sampled bytes looks random. Random bytes show
 * about 162, and text under 90.
 */
const RANDOM_VARIETY = 140;

/** Data can look random and still compress, so compression is tried again after this many skipped blocks. */
const RETRY_EVERY = 32;

const seen = new Uint8Array(256);

function looksRandom(plain: Uint8Array): boolean {
  if (plain.length < SAMPLES) return false;
  const step = Math.floor(plain.length / SAMPLES);
  let variety = 0;
  seen.fill(0);
  for (let i = 0; i < SAMPLES; i++) {
    const byte = plain[i * step];
    variety += 1 - seen[byte];
    seen[byte] = 1;
  }
  return variety > RANDOM_VARIETY;
}

/** Fewer chunks than this are not worth waking the helper thread for, and it is started only after this many rounds. */
const LEAST_SHARED = 8;
const ROUNDS_BEFORE_HELP = 16;

let rounds = 0;
let board: WorkBoard | undefined;

/** Offers chunks to the process's helper thread. Returns undefined if it cannot take them. */
function share(chunks: readonly Uint8Array[]): WorkBoard | undefined {
  if (chunks.length < LEAST_SHARED || chunks.length > BOARD_JOBS) return undefined;
  if (chunks.reduce((sum, { length }) => sum + length, 0) > BOARD_BYTES) return undefined;
  if (++rounds === ROUNDS_BEFORE_HELP) board = WorkBoard.withHelper('blocks/compression-thread.js');
  return board?.post(chunks) ? board : undefined;
}

/** Compresses blocks with zstd, unless they are tiny, look random or would barely shrink. */
export class Compressor {
  private readonly zstd = new Zstd();
  private skips = 0;

  /** Calls `use` with the bytes to store for each chunk, in order: the chunk itself, or a form that is valid only in that call. */
  packAll(chunks: readonly Uint8Array[], use: (packed: Uint8Array, index: number) => void): void {
    const promising = chunks.filter((chunk) => chunk.length >= MIN_BYTES && !looksRandom(chunk));
    const shared = share(promising);
    let job = 0;
    chunks.forEach((chunk, index) => {
      const packed =
        chunk === promising[job] ? (shared?.collect(job) ?? this.zstd.compress(chunk)) : this.retry(chunk);
      if (chunk === promising[job]) job++;
      use(packed?.length ? packed : chunk, index);
    });
  }

  unpack(stored: Uint8Array, plainSize: number): Uint8Array {
    return this.zstd.unpack(stored, plainSize);
  }

  /** Now and then, compresses a chunk that looks random. */
  private retry(chunk: Uint8Array): Buffer | undefined {
    if (chunk.length < MIN_BYTES || this.skips-- > 0) return undefined;
    const packed = this.zstd.compress(chunk);
    this.skips = packed ? 0 : RETRY_EVERY;
    return packed;
  }
}
