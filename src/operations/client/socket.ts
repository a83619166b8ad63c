/** A daemon's control socket, as both ends see it: a request and its answer are one line of JSON each. */
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { basename, dirname } from 'node:path';
import { UnableError, codeOf, errorFrom, type FlatError } from '../../util/errors.js';
import { stateFile } from '../../util/state-directory.js';

/** Every request and answer names it. A command and a daemon work together only if they have the same. */
export const CONTROL_PROTOCOL = 3;

export type Answer = { result: unknown } | { error: FlatError };

export class OtherReleaseError extends UnableError {
  constructor() {
    super('the drive was mounted by another release of flexfs; unmount it, and mount it again');
  }
}

/**
 * A socket's path may have only 107 bytes, so this shortens it by going through a descriptor of its
 * directory.
 */
export function shortPath(path: string): { path: string; fd: number } {
  const fd = openSync(dirname(path), 'r');
  return { path: `/proc/self/fd/${fd}/${basename(path)}`, fd };
}

export function readLine(socket: Socket, limit: number): Promise<string | undefined> {
  return new Promise((resolve) => {
    let text = '';
    socket.setEncoding('utf8').on('data', (chunk: string) => {
      text += chunk;
      if (chunk.endsWith('\n')) resolve(text);
      else if (text.length > limit) socket.destroy();
    });
    socket.on('error', () => {}).on('close', () => resolve(undefined));
  });
}

/** Sends a request to the daemon of a store. Resolves to undefined if none is listening. */
export async function send(store: string, request: unknown): Promise<{ result: unknown } | undefined> {
  let socket: Socket;
  try {
    const { path, fd } = shortPath(stateFile(store, 'sock'));
    socket = connect(path);
    await once(socket, 'connect').finally(() => closeSync(fd));
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'ECONNREFUSED'].includes(codeOf(error))) return undefined;
    throw error;
  }
  socket.write(`${JSON.stringify({ protocol: CONTROL_PROTOCOL, request })}\n`);
  const line = await readLine(socket, Infinity);
  socket.destroy();
  if (line === undefined)
    throw new UnableError(`the daemon ended before it answered; see ${stateFile(store, 'log')}`);
  const answer = JSON.parse(line) as Answer & { protocol?: unknown };
  if (answer.protocol !== CONTROL_PROTOCOL) throw new OtherReleaseError();
  if ('error' in answer) throw errorFrom(answer.error);
  return answer;
}
