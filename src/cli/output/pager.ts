import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { isatty } from 'node:tty';
import { noteStalledOutput } from '../../util/waiting.js';
import { write } from './print.js';

/** Up to this much output is buffered for the pager, so that the store can be closed while the user reads. */
const AHEAD_BYTES = 2 ** 24;
const TURN_MS = 20;

function pagerCommand(): string | undefined {
  const { FLEXFS_PAGER, PAGER, TERM } = process.env;
  if (!isatty(1) || TERM === 'dumb') return undefined;
  const command = FLEXFS_PAGER ?? PAGER ?? (spawnSync('less', ['--version']).error ? '' : 'less');
  return command === '' || command === 'cat' ? undefined : command;
}

export type Show = (
  parts: Iterable<string | Uint8Array> | AsyncIterable<string | Uint8Array>,
) => Promise<void>;

/**
 * Gives `work` a way to print: through a pager on a terminal, and else directly. Resolves when the pager has
 * ended.
 */
export async function withPager(isWanted: boolean, work: (show: Show) => Promise<void>): Promise<void> {
  const command = isWanted ? pagerCommand() : undefined;
  let ended: Promise<unknown> | undefined;
  const show: Show = async (parts) => {
    if (!command) {
      for await (const part of parts) write(part);
      return;
    }
    const pager = spawn(command, {
      shell: true,
      stdio: ['pipe', 'inherit', 'inherit'],
      env: { LESS: 'FRX', ...process.env },
    });
    const input = pager.stdin.on('error', () => {});
    ended = once(pager, 'exit');
    // Leave Ctrl-C to the pager. If flexfs exited first, the pager and the shell would both use the terminal.
    process.on('SIGINT', () => {});
    try {
      let turnEnd = 0;
      for await (const part of parts) {
        if (input.destroyed || pager.exitCode !== null) break;
        input.write(part);
        if (input.writableLength > AHEAD_BYTES) {
          const stalled = setInterval(noteStalledOutput, 500, performance.now());
          await Promise.race([once(input, 'drain').catch(() => {}), ended]);
          clearInterval(stalled);
        }
        if (performance.now() < turnEnd) continue;
        await setImmediate();
        turnEnd = performance.now() + TURN_MS;
      }
    } finally {
      input.end();
    }
  };
  try {
    await work(show);
  } finally {
    await ended;
  }
}
