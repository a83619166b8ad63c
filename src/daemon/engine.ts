import { setFlagsFromString } from 'node:v8';

const FLAGS = [
  // By default the heap may grow to four times what is live, and the daemon's caches keep about 60 MiB live.
  '--heap-growing-percent=75',
  // A mount meets its heaviest work with cold code. Less inlining halves the time that the compiler takes from it.
  '--max-inlined-bytecode-size=100',
  '--max-inlined-bytecode-size-cumulative=150',
  // The other cores have the committer and the programs to run, and the collector's helper threads would compete.
  '--no-parallel-scavenge',
  '--no-concurrent-marking',
];

/** Sets V8's flags for a daemon. That is done at run time, because a flag on the command line would void the bundle's bytecode. */
export function tuneEngine(): void {
  setFlagsFromString(FLAGS.join(' '));
}
