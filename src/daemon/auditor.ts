import { type ChildProcess, execFile, type ExecFileException } from 'node:child_process';
import { readLastAudit, writeHealth } from '../trust/health.js';
import { packageFile } from '../util/package-files.js';
import { Alarm } from './alarm.js';
import { Alerts } from './alerts.js';
import type { DaemonSettings } from './settings.js';

const CLI = packageFile('dist/bin/flexfs.cjs');
const FIRST_DELAY_MS = 1000;

/**
 * Runs scheduled audits. Each is a separate process, so it reads the disk and not the daemon's caches, and
 * holds up no request.
 */
export class Auditor {
  private readonly alarm = new Alarm(() => this.run());
  private child: ChildProcess | undefined;

  constructor(
    private readonly settings: DaemonSettings,
    private readonly everyMs: number,
    private readonly alerts: Alerts,
    private readonly log: (message: string) => void,
  ) {
    const last = readLastAudit(alerts.checked.location, alerts.checked.volumeId);
    const due = last ? Date.parse(last.time) + everyMs - Date.now() : 0;
    this.alarm.set(Math.max(FIRST_DELAY_MS, Math.min(everyMs, due)));
  }

  stop(): void {
    this.alarm.stop();
    this.child?.kill();
  }

  private run(): void {
    const { store, readAllEveryMs } = this.settings;
    const { checked } = this.alerts;
    const words = ['audit', store, ...(readAllEveryMs ? [`--read-all-every=${readAllEveryMs / 1000}s`] : [])];
    const ended = async (error: ExecFileException | null, stdout: string, stderr: string) => {
      if (error?.killed) return;
      this.alarm.set(this.everyMs);
      if (!error) return;
      const said = `${stdout}${stderr}`.trim();
      for (const line of said.split('\n')) this.log(`scheduled audit: ${line}`);
      // An audit that rejected the store on opening it has recorded no result.
      if (error.code === 1 && stdout === '') {
        const result = { time: new Date().toISOString(), ok: false, version: null, samples: 0 };
        await writeHealth(checked, 'audit', { volumeId: checked.volumeId, ...result });
      }
      this.alerts.raise('audit', said);
    };
    this.child = execFile(process.execPath, [CLI, ...words], { cwd: '/' }, (...end) => void ended(...end));
  }
}
