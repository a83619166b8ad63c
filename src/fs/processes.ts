import { closeSync, openSync, readSync } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';

export interface ProcessFacts {
  readonly program: Binary;
  readonly processId: number;
  readonly groups: readonly number[];
}

const buffer = Buffer.alloc(16384);

/** Reads `status` and never `stat`, which would wait for a caller that is closing files in an exec. */
export function factsOf(thread: number): ProcessFacts | undefined {
  let status: string;
  try {
    const fd = openSync(`/proc/${thread}/status`, 'r');
    try {
      status = buffer.toString('latin1', 0, readSync(fd, buffer));
    } finally {
      closeSync(fd);
    }
  } catch {
    return undefined;
  }
  const field = (name: string) => new RegExp(`^${name}:\\t(.*)\\n`, 'm').exec(status)?.[1] ?? '';
  return {
    program: field('Name'),
    processId: Number(field('Tgid')),
    groups: field('Groups').split(' ').filter(Boolean).map(Number),
  };
}

const REMEMBER_MS = 100;
let recent = new Map<number, ProcessFacts | undefined>();
let expiry = 0;

/** As `factsOf`, but up to a tenth of a second old: good enough for the log, and not for permissions. */
export function recentFactsOf(thread: number): ProcessFacts | undefined {
  if (thread === 0) return undefined;
  const time = performance.now();
  if (time > expiry) {
    recent = new Map();
    expiry = time + REMEMBER_MS;
  }
  if (!recent.has(thread)) recent.set(thread, factsOf(thread));
  return recent.get(thread);
}

export function programOf(thread: number): Binary {
  return recentFactsOf(thread)?.program ?? '';
}
