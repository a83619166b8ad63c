/** What /proc says of the process behind a request. */
import { closeSync, openSync, readSync } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';

export interface ProcessFacts {
  readonly program: Binary;
  readonly processId: number;
  readonly parentId: number;
  readonly groups: readonly number[];
}

/**
 * `flexfs run` marks its children by setting their limit on file locks, which Linux no longer enforces, to this plus
 * the run's id. A limit is inherited through fork, exec, setsid and `env -i`, and can be read without waiting for the process.
 */
export const RUN_LIMIT_BASE = 2 ** 40;

const buffer = Buffer.alloc(16384);

function readProc(thread: number, file: string): string | undefined {
  try {
    const fd = openSync(`/proc/${thread}/${file}`, 'r');
    try {
      return buffer.toString('latin1', 0, readSync(fd, buffer));
    } finally {
      closeSync(fd);
    }
  } catch {
    return undefined;
  }
}

const FIELDS = /^Name:\t(.*)\n[^]*?^Tgid:\t(\d+)\n[^]*?^PPid:\t(\d+)\n[^]*?^Groups:\t(.*)\n/m;

/** Reads `status` and never `stat`, which would wait for a caller that is closing files in an exec. */
export function factsOf(thread: number): ProcessFacts | undefined {
  const [, name, process, parent, groups] = FIELDS.exec(readProc(thread, 'status') ?? '') ?? [];
  if (name === undefined) return undefined;
  const processId = Number(process);
  return {
    // Threads are often named for their task, and the main one for the program.
    program: (processId !== thread && factsOf(processId)?.program) || name,
    processId,
    parentId: Number(parent),
    groups: groups.split(' ').filter(Boolean).map(Number),
  };
}

/** The id in a process's mark, or NaN. */
export function runIdOf(processId: number): number {
  return Number(/^Max file locks +(\d+)/m.exec(readProc(processId, 'limits') ?? '')?.[1]) - RUN_LIMIT_BASE;
}

const REMEMBER_MS = 100;

/** A shell's child opens its redirections and only then becomes the program, so a thread's first few requests each look afresh. */
const FIRST_LOOKS = 6;
let recent = new Map<number, { facts: ProcessFacts | undefined; looks: number }>();
let expiry = 0;

/** As `factsOf`, but up to a tenth of a second old: good enough for the log, and not for permissions. */
export function recentFactsOf(thread: number): ProcessFacts | undefined {
  if (thread === 0) return undefined;
  const time = performance.now();
  if (time > expiry) {
    recent = new Map();
    expiry = time + REMEMBER_MS;
  }
  let known = recent.get(thread);
  if (!known || known.looks < FIRST_LOOKS)
    recent.set(thread, (known = { facts: factsOf(thread), looks: (known?.looks ?? 0) + 1 }));
  return known.facts;
}
