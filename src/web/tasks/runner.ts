/** Runs each task in a process of its own, so that the page stays usable and leaving it ends the work. */
import { spawn } from 'node:child_process';
import type { ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import pLimit from 'p-limit';
import type { Secrets } from '../../encryption/keyring.js';
import type { VolumeLocation } from '../../operations/frontend.js';
import type { Access } from '../../remote/remote.js';
import { packageFile } from '../../util/package-files.js';
import type { Tasks } from '../api.js';

export const TASK_NAMES: readonly string[] = ['search', 'usage', 'prove'] satisfies (keyof Tasks)[];

const AT_ONCE = 4;

/** What the user has given to open the volume. It reaches a task through a pipe, since others can read arguments. */
export interface Credentials {
  secrets?: Secrets;
  access?: Access;
}

export interface TaskOrder extends Credentials {
  readonly name: keyof Tasks;
  readonly request: object;
  readonly location: VolumeLocation;
}

const queue = pLimit(AT_ONCE);

export function runTask(order: TaskOrder, response: ServerResponse): Promise<void> {
  return queue(async () => {
    if (response.destroyed) return;
    const child = spawn(process.execPath, [packageFile('dist/bin/web-task.cjs')], {
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    child.on('error', (error) => response.destroy(error));
    child.stdin.on('error', () => {}).end(JSON.stringify(order));
    response.on('close', () => child.kill('SIGKILL'));
    response.writeHead(200, { 'content-type': 'application/x-ndjson' }).flushHeaders();
    await pipeline(child.stdout, response);
  });
}
