/** Runs a command in a fork. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import type { Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { startRun } from '../operations/client/runs.js';
import type { VolumeLocation } from '../operations/frontend.js';
import { FRONTEND } from './backend.js';
import type { RunOptions, RunResult } from './types.js';

/** The run is the child's, so that the caller's own writes are no part of it. The child therefore waits until the run has begun. */
const WAIT = 'read -r _ <&3 && exec "$@" 3<&-';

/** `command` is what `inFork` has made of `words`. */
export async function runConfined(
  { target, command }: { target: VolumeLocation; command: readonly string[] },
  words: readonly string[],
  { env, signal, inherit }: RunOptions,
): Promise<RunResult> {
  const stdio = inherit ? ([0, 1, 2] as const) : (['ignore', 'pipe', 'pipe'] as const);
  signal?.throwIfAborted();
  const child = spawn('/bin/sh', ['-c', WAIT, 'flexfs', ...command], {
    cwd: '/',
    env,
    stdio: [...stdio, 'pipe'],
  });
  await once(child, 'spawn');
  const outputs = [child.stdout, child.stderr].map((stream) => (stream ? text(stream) : Promise.resolve('')));
  const ended = once(child, 'exit') as Promise<[number | null, NodeJS.Signals]>;
  const kill = () => child.kill('SIGKILL');
  signal?.addEventListener('abort', kill);
  let run;
  try {
    run = await startRun(FRONTEND, target, words, { pid: child.pid, isConfined: true });
    signal?.throwIfAborted();
    (child.stdio[3] as Writable).on('error', kill).end('\n');
    const [[code, killer], stdout, stderr] = await Promise.all([ended, outputs[0], outputs[1]]);
    signal?.throwIfAborted();
    return { exitCode: code ?? 128 + constants.signals[killer], stdout, stderr };
  } finally {
    signal?.removeEventListener('abort', kill);
    kill();
    await run?.end();
  }
}
