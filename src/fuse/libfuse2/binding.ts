/**
 * Loads the fuse-native package, and works around its one bug that would silently damage files.
 *
 * The package's libfuse 2 ignores a utimensat that sets only one of the two times, as tar's does, unless the
 * flag `utime_omit_ok` is set, and the binding cannot set it. With the flag set, the binding still turns
 * UTIME_NOW and UTIME_OMIT into the same number. So we set the flag, and read the true times, through
 * /proc/self/mem. The offsets are valid only for the build of the library that the pinned package ships, and
 * any other build is refused.
 */
import { openSync, readFileSync, readSync, writeSync } from 'node:fs';
import { createRequire } from 'node:module';
import { sha256Hex } from '../../encoding/sha256.js';
import { now, storableTime, type Time } from '../../format/inode.js';
import { UnableError, messageOf, unlessFailed } from '../../util/errors.js';
import { load } from '../../util/package-files.js';

const BINDING = './prebuilds/linux-x64/node.napi.node';
const LIBRARY = './prebuilds/linux-x64/libfuse.so';
const LIBRARY_SHA256 = '7f99b6229656f7eb81160e9cf52f089435bd281d564ac56fec7fff6f0c57b524';
const RTLD_NOW_AND_NODELETE = 0x1002;

/** Offsets of `struct fuse *` in the binding's mount state, and of `utime_omit_ok` in that struct. */
const FUSE_POINTER = 368;
const OMIT_FLAG = 0x11cn;
/**
 * Offsets in the binding's request buffer: of the true mtime in milliseconds, and of the pointer to getattr's
 * result.
 */
const REQUEST_MTIME = 112;
const REQUEST_STAT = 168;
/** libfuse's setattr ends with a getattr, and keeps its two timespecs this many bytes below the result. */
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

/**
 * Loads the package's native layer. Its JavaScript layer is bypassed, since that drops and pads arguments.
 */
export function loadBinding(): Binding {
  try {
    const fromPackage = createRequire(load.resolve('fuse-native'));
    const library = fromPackage.resolve(LIBRARY);
    if (process.arch !== 'x64' || sha256Hex(readFileSync(library)) !== LIBRARY_SHA256) {
      throw new Error('it works only with its own libfuse for x86-64');
    }
    // dlopen throws because the library is not a Node module. The library stays loaded, though, and the
    // binding links to it instead of the system's libfuse.
    unlessFailed(() => process.dlopen({ exports: {} }, library, RTLD_NOW_AND_NODELETE));
    return fromPackage(BINDING) as Binding;
  } catch (error) {
    const [cause] = messageOf(error).split('\n');
    throw new UnableError(
      `the fuse-native driver cannot be used (${cause}); build the native driver instead`,
    );
  }
}

/** Reads the true times of a utimensat from libfuse's memory, as the top of this file explains. */
export class TimeReader {
  private readonly memory = openSync('/proc/self/mem', 'r+');

  /** Makes libfuse forward every utimensat. Call this before libfuse serves any request. */
  enable(state: Buffer): void {
    writeSync(this.memory, Buffer.of(1), 0, 1, Number(state.readBigUInt64LE(FUSE_POINTER) + OMIT_FLAG));
  }

  /** Reads the times of a utimens request. Call this during the getattr that follows in the same buffer. */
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
