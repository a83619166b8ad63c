import { fork } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { UnableError, errorFrom } from '../util/errors.js';
import { packageFile } from '../util/package-files.js';
import { prepareStateDirectory, stateFile } from '../util/state-directory.js';
import type { StartReport } from './main.js';
import type { DaemonSettings } from './settings.js';

/** Starts a daemon in the background, and resolves to its report once its mount answers. */
export async function launch(settings: DaemonSettings): Promise<Exclude<StartReport, { error: unknown }>> {
  prepareStateDirectory();
  const logPath = stateFile(settings.store, 'log');
  const log = openSync(logPath, 'a', 0o600);
  const child = fork(packageFile('dist/bin/daemon.cjs'), [settings.directory], {
    cwd: '/',
    env: { ...process.env, FLEXFS_PASSPHRASE: undefined, FLEXFS_TOKEN: undefined },
    detached: true,
    execArgv: [],
    stdio: ['ignore', 'ignore', log, 'ipc'],
  });
  closeSync(log);
  child.send(settings, () => {});
  const report = await new Promise<StartReport | undefined>((resolve, reject) => {
    child.once('message', resolve).once('error', reject).once('disconnect', resolve);
  });
  child.unref();
  if (!report) throw new UnableError(`the daemon ended as it started; see ${logPath}`);
  if ('error' in report) throw errorFrom(report.error);
  return report;
}
