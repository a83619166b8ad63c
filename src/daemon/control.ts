/** The control socket: a request and its answer are one line of JSON each. Only the owner can reach it. */
import { once } from 'node:events';
import { chmodSync, closeSync, openSync, rmSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { basename, dirname } from 'node:path';
import { codeOf, errorFrom, flatten, UnableError, type FlatError } from '../errors.js';
import { prepareStateDirectory, stateFile } from '../trust/state-directory.js';

const MAX_REQUEST = 64 * 2 ** 20;

type Answer = { result: unknown } | { error: FlatError };

/** A socket's path may have only 107 bytes, so go through a descriptor of its directory. */
function shortPath(path: string): { path: string; fd: number } {
  const fd = openSync(dirname(path), 'r');
  return { path: `/proc/self/fd/${fd}/${basename(path)}`, fd };
}

function readLine(socket: Socket, limit: number): Promise<string | undefined> {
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

/** The caller must hold the store's lock. Returns a function that stops listening. */
export async function listen(
  store: string,
  answer: (request: unknown) => Promise<unknown>,
): Promise<() => void> {
  prepareStateDirectory();
  const { path } = shortPath(stateFile(store, 'sock'));
  const serve = async (socket: Socket): Promise<void> => {
    const line = await readLine(socket, MAX_REQUEST);
    if (line === undefined) return;
    let reply: Answer;
    try {
      reply = { result: (await answer(JSON.parse(line))) ?? null };
    } catch (error) {
      reply = { error: flatten(error) };
    }
    socket.end(`${JSON.stringify(reply)}\n`);
  };
  const server = createServer((socket) => void serve(socket));
  rmSync(path, { force: true });
  await once(server.listen(path), 'listening');
  chmodSync(path, 0o600);
  return () => void server.close();
}

/** Asks the daemon of a store. Resolves to nothing if none is listening. */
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
  socket.write(`${JSON.stringify(request)}\n`);
  const line = await readLine(socket, Infinity);
  socket.destroy();
  if (line === undefined)
    throw new UnableError(`the daemon ended before it answered; see ${stateFile(store, 'log')}`);
  const answer = JSON.parse(line) as Answer;
  if ('error' in answer) throw errorFrom(answer.error);
  return answer;
}
