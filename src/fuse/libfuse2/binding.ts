/**
 * Loads the fuse-native package, and gets around the one fault of it that would damage files silently.
 *
 * Its libfuse 2 drops a utimensat that sets only one of the two times, as tar's does, unless a flag is set that
 * the binding has no way to set. And with the flag, the binding folds "now" and "leave alone" into one number.
 * So we set the flag, and read the true times, in our own memory. The offsets hold for one build of the
 * library, which the pinned package ships; any other is refused.
 */
import { openSync, readFileSync, readSync, writeSync } from 'node:fs';
import { createRequire } from 'node:module';
import { sha256Hex } from '../../encoding/sha256.js';
import { now, storableTime, type Time } from '../../format/inode.js';
import { UnableError, messageOf } from '../../util/errors.js';
import { load } from '../../util/package-files.js';

const BINDING = './prebuilds/linux-x64/node.napi.node';
const LIBRARY = './prebuilds/linux-x64/libfuse.so';
const LIBRARY_SHA256 = '7f99b6229656f7eb81160e9cf52f089435bd281d564ac56fec7fff6f0c57b524';
const RTLD_NOW_AND_NODELETE = 0x1002;

/** In the binding's mount state: `struct fuse *`. In that: `utime_omit_ok`. */
const FUSE_POINTER = 368;
const OMIT_FLAG = 0x11cn;
/** In the binding's request buffer: the true mtime in milliseconds, and where getattr puts its answer. */
const REQUEST_MTIME = 112;
const REQUEST_STAT = 168;
/** setattr ends with a getattr, and keeps its two timespecs just below that answer. */
const TIMES_BELOW_STAT = 96n;

const UTIME_NOW = 2 ** 30 - 1;
const UTIME_OMIT = 2 ** 30 - 2;

export type Signal = (request: Buffer, result: number, ...values: unknown[]) => void;

export interface Binding {
  readonly sizeof_fuse_thread_t: number;
  fuse_native_mount(
    directory: string,
    options: string,
    state: Buffer,
    context: object,
    allocate: (size: number) => Buffer,
    handlers: unknown[],
    implemented: Uint32Array,
  ): void;
  readonly [opcode: `op_${string}`]: number;
  readonly [signal: `fuse_native_signal_${string}`]: Signal;
}

/** The package's JavaScript layer drops and pads arguments, so the driver speaks to its native layer. */
export function loadBinding(): Binding {
  try {
    const fromPackage = createRequire(load.resolve('fuse-native'));
    const library = fromPackage.resolve(LIBRARY);
    if (process.arch !== 'x64' || sha256Hex(readFileSync(library)) !== LIBRARY_SHA256) {
      throw new Error('it works only with its own libfuse for x86-64');
    }
    try {
      process.dlopen({ exports: {} }, library, RTLD_NOW_AND_NODELETE);
    } catch {
      // It is no Node module, but it stays loaded, and the binding takes it in place of the system's.
    }
    return fromPackage(BINDING) as Binding;
  } catch (error) {
    const [cause] = messageOf(error).split('\n');
    throw new UnableError(
      `the fuse-native driver cannot be used (${cause}); build the native driver instead`,
    );
  }
}

export class TimeReader {
  private readonly memory = openSync('/proc/self/mem', 'r+');

  /** Makes libfuse pass on every utimensat. Call before it serves a request. */
  enable(state: Buffer): void {
    writeSync(this.memory, Buffer.of(1), 0, 1, Number(state.readBigUInt64LE(FUSE_POINTER) + OMIT_FLAG));
  }

  /** The times of a utimens request, during the getattr that follows it in the same request buffer. */
  read(request: Buffer): { atime?: Time; mtime?: Time } {
    const raw = Buffer.alloc(32);
    readSync(this.memory, raw, 0, raw.length, request.readBigUInt64LE(REQUEST_STAT) - TIMES_BELOW_STAT);
    const milliseconds = raw.readBigInt64LE(16) * 1000n + raw.readBigInt64LE(24) / 1_000_000n;
    if (BigInt.asUintN(64, milliseconds) !== request.readBigUInt64LE(REQUEST_MTIME)) {
      throw new Error('the times of a utimensat are not where they should be');
    }
    const present = now();
    const [atime, mtime] = [0, 16].map((at) => {
      const seconds = Number(raw.readBigInt64LE(at));
      const nanoseconds = Number(raw.readBigInt64LE(at + 8));
      return nanoseconds === UTIME_OMIT
        ? undefined
        : nanoseconds === UTIME_NOW
          ? present
          : storableTime(seconds, nanoseconds);
    });
    return { atime, mtime };
  }
}
