/** The process behind a mount. It tells the command that started it how the start went, and then stands alone. */
import { flatten, type FlatError } from '../errors.js';
import { Daemon } from './daemon.js';
import type { DaemonSettings } from './settings.js';

export type StartReport = { notices: readonly string[] } | { error: FlatError };

function tell(report: StartReport): Promise<void> {
  return new Promise((resolve) => (process.send ? process.send(report, () => resolve()) : resolve()));
}

let daemon: Daemon;
try {
  daemon = await Daemon.start(JSON.parse(process.argv[2]) as DaemonSettings);
} catch (error) {
  await tell({ error: flatten(error) });
  process.exit(3);
}
await tell({ notices: daemon.notices });
if (process.connected) process.disconnect?.();
await daemon.ended().catch(() => process.exit(3));
process.exit(0);
