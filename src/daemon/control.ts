/** The listening end of the control socket. Only the owner can reach it. */
import { once } from 'node:events';
import { chmodSync, rmSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import {
  CONTROL_PROTOCOL,
  OtherReleaseError,
  readLine,
  shortPath,
  type Answer,
} from '../operations/client/socket.js';
import { describeError, flatten, isExpected, type Warn } from '../util/errors.js';
import { prepareStateDirectory, stateFile } from '../util/state-directory.js';

const MAX_REQUEST = 64 * 2 ** 20;

/** The caller must hold the store's lock. Returns a function that stops listening. */
export async function listen(
  store: string,
  answer: (request: unknown) => Promise<unknown>,
  log: Warn,
): Promise<() => void> {
  prepareStateDirectory();
  const { path } = shortPath(stateFile(store, 'sock'));
  const serve = async (socket: Socket): Promise<void> => {
    const line = await readLine(socket, MAX_REQUEST);
    if (line === undefined) return;
    let reply: Answer;
    try {
      const { protocol, request } = JSON.parse(line) as { protocol?: unknown; request: unknown };
      if (protocol !== CONTROL_PROTOCOL) throw new OtherReleaseError();
      reply = { result: (await answer(request)) ?? null };
    } catch (error) {
      if (!isExpected(error)) log(`unexpected error in a command: ${describeError(error)}`);
      reply = { error: flatten(error) };
    }
    socket.end(`${JSON.stringify({ protocol: CONTROL_PROTOCOL, ...reply })}\n`);
  };
  const server = createServer((socket) => void serve(socket));
  rmSync(path, { force: true });
  await once(server.listen(path), 'listening');
  chmodSync(path, 0o600);
  return () => void server.close();
}
