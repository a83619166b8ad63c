/**
 * The entry point of the daemon, the process behind a mount. It reports success or failure to the command
 * that started it, and then detaches.
 */
import { once } from 'node:events';
import { flatten, type FlatError } from '../util/errors.js';
import { Daemon } from './daemon.js';
import type { DaemonSettings } from './settings.js';

export type StartReport = { notices: readonly string[]; readOnly: boolean } | { error: FlatError };

function tell(report: StartReport): Promise<void> {
  return new Promise((resolve) => (process.send ? process.send(report, () => resolve()) : resolve()));
}

async function main(): Promise<void> {
  const [settings] = (await once(process, 'message')) as [DaemonSettings];
  const daemon = await Daemon.start(settings).catch(async (error: unknown) => {
    await tell({ error: flatten(error) });
    throw error;
  });
  await tell({ notices: daemon.notices, readOnly: daemon.settings.readOnly });
  if (process.connected) process.disconnect?.();
  await daemon.ended();
}

main().then(
  () => process.exit(0),
  () => process.exit(3),
);
