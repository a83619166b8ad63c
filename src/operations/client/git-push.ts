import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Binary } from '../../encoding/bytes.js';
import { receive, type PushOptions, type Update } from '../../git/receive.js';
import { explain } from '../../store/sqlite/connection.js';
import { StoreExistsError } from '../../store/sqlite/file.js';
import { StoreBusyError } from '../../store/sqlite/lock.js';
import { canonicalPath } from '../../util/system.js';
import { createVolume } from '../../volume/opening/create.js';
import { assembleWriter, type Assembly } from '../assemble.js';
import type { Frontend } from '../frontend.js';
import { flushDaemon } from './protocol.js';

const BUSY_MS = 60_000;

interface Destination {
  readonly store: string;
  /** Called if the push has had to create the store. */
  readonly onCreated: () => unknown;
}

/**
 * Opens the store for writing, creating it if need be. Waits for the writer's lock, so that pushes take
 * turns.
 */
async function openInTurn(frontend: Frontend, { store, onCreated }: Destination): Promise<Assembly> {
  const daemon = await flushDaemon(canonicalPath(store), false);
  for (const end = Date.now() + BUSY_MS; ; await sleep(50)) {
    try {
      if (!existsSync(store)) {
        (await createVolume(store)).forEach(frontend.notify);
        onCreated();
      }
      return await assembleWriter(store, {
        unlock: frontend.unlock('needed', daemon?.secrets),
        workload: 'writing',
      });
    } catch (error) {
      const mayPass =
        error instanceof StoreBusyError || (error instanceof StoreExistsError && existsSync(store));
      if (!mayPass || (daemon && !daemon.readOnly) || Date.now() > end) throw error;
    }
  }
}

/** Applies a `git push` to a store. Resolves to the reason for each update that was refused. */
export async function receiveGitPush(
  frontend: Frontend,
  destination: Destination,
  updates: readonly Update[],
  options: PushOptions,
): Promise<Map<Binary, string>> {
  const writer = await openInTurn(frontend, destination);
  let refusals;
  try {
    writer.notices.forEach(frontend.notify);
    refusals = await writer.fs.saver.exclusively((token) => receive(token, updates, options));
  } catch (error) {
    throw explain(error);
  } finally {
    await writer.close();
  }
  // Flushing the daemon makes a mount of the volume show the new head.
  await flushDaemon(canonicalPath(destination.store), false);
  return refusals;
}
