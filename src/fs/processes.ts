/** What /proc says of the process behind a request. */
import { closeSync, openSync, readSync } from 'node:fs';
import { constants } from 'node:os';
import type { Binary } from '../encoding/bytes.js';

export interface ProcessFacts {
  readonly program: Binary;
  readonly processId: number;
  readonly parentId: number;
  /** The user as whom the thread uses files. */
  readonly uid: number;
  /** True if the thread has taken that uid only for a while, as a file server does for each client. */
  readonly isUidBorrowed: boolean;
  readonly groups: readonly number[];
}

/**
 * `flexfs run` labels its children by setting their resource limit on file locks, which Linux no longer
 * enforces, to this number plus the run's id. A limit is inherited through fork, exec, setsid and `env -i`,
 * and can be read without waiting for the process.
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

const FIELDS =
  /^Name:\t(.*)\n[^]*?^Tgid:\t(\d+)\n[^]*?^PPid:\t(\d+)\n[^]*?^Uid:\t(\d+)\t\d+\t(\d+)\t(\d+)\n[^]*?^Groups:\t(.*)\n/m;

/**
 * Reads a thread's facts from `status`. Reading `stat` would block while the caller is closing files in an
 * exec. Returns undefined if the thread cannot be found.
 */
export function factsOf(thread: number): ProcessFacts | undefined {
  const [, name, process, parent, realUid, savedUid, uid, groups] =
    FIELDS.exec(readProc(thread, 'status') ?? '') ?? [];
  if (name === undefined) return undefined;
  const processId = Number(process);
  return {
    // Use the main thread's name, because other threads are often named after their task.
    program: (processId !== thread && factsOf(processId)?.program) || name,
    processId,
    parentId: Number(parent),
    uid: Number(uid),
    isUidBorrowed: uid !== realUid || uid !== savedUid,
    groups: groups.split(' ').filter(Boolean).map(Number),
  };
}

/** A mask of the signals with which users end a program. The kernel turns any other fatal signal into a pending SIGKILL. */
const ENDING_SIGNALS = (['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGKILL', 'SIGTERM'] as const).reduce(
  (mask, name) => mask | (1 << (constants.signals[name] - 1)),
  0,
);

/** True if the thread has a pending signal that is meant to end it, or if the thread cannot be found. */
export function isBeingEnded(thread: number): boolean {
  const status = readProc(thread, 'status');
  const maskOf = (name: string) =>
    parseInt(new RegExp(`^${name}:\\t\\w*(\\w{4})$`, 'm').exec(status ?? '')?.[1] ?? '0', 16);
  return !status || ((maskOf('SigPnd') | maskOf('ShdPnd')) & ~maskOf('SigBlk') & ENDING_SIGNALS) !== 0;
}

/** The run id in a process's label. For a process without a label, the result matches no run. */
export function runIdOf(processId: number): number {
  return Number(/^Max file locks +(\d+)/m.exec(readProc(processId, 'limits') ?? '')?.[1]) - RUN_LIMIT_BASE;
}

const REMEMBER_MS = 100;

/**
 * A thread's first few requests bypass the cache, because a shell's child opens its redirections before it
 * execs the program, and so changes its name.
 */
const FIRST_LOOKS = 6;
let recent = new Map<number, { facts: ProcessFacts | undefined; looks: number }>();
let expiry = 0;

/** As `factsOf`, but cached for up to 100 ms. That is good enough for the log, but not for permissions. */
export function recentFactsOf(thread: number): ProcessFacts | undefined {
  if (thread === 0) return undefined;
  const time = performance.now();
  if (time > expiry) {
    recent = new Map();
    expiry = time + REMEMBER_MS;
  }
  let known = recent.get(thread);
  if (!known || known.looks < FIRST_LOOKS || known.facts?.isUidBorrowed)
    recent.set(thread, (known = { facts: factsOf(thread), looks: (known?.looks ?? 0) + 1 }));
  return known.facts;
}
