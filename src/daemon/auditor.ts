import { execFile, type ChildProcess } from 'node:child_process';
import { readLastAudit, writeLastAudit } from '../trust/last-audit.js';
import { packageFile } from '../util/package-files.js';
import { Alarm } from './alarm.js';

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
    private readonly subject: {
      readonly store: string;
      readonly location: string;
      readonly volumeId: string;
    },
    private readonly everyMs: number,
    private readonly log: (message: string) => void,
  ) {
    const last = readLastAudit(subject.location, subject.volumeId);
    const due = last ? Date.parse(last.time) + everyMs - Date.now() : 0;
    this.alarm.set(Math.max(FIRST_DELAY_MS, Math.min(everyMs, due)));
  }

  stop(): void {
    this.alarm.stop();
    this.child?.kill();
  }

  private run(): void {
    const { store, location, volumeId } = this.subject;
    this.child = execFile(process.execPath, [CLI, 'audit', store], { cwd: '/' }, (error, stdout, stderr) => {
      if (error?.killed) return;
      if (error)
        for (const line of `${stdout}${stderr}`.trim().split('\n')) this.log(`scheduled audit: ${line}`);
      // If the audit rejected the store on opening it, it never recorded a result, so record the failure
      // here.
      if (error?.code === 1 && stdout === '') {
        writeLastAudit(location, {
          volumeId,
          time: new Date().toISOString(),
          ok: false,
          version: null,
          samples: 0,
        });
      }
      this.alarm.set(this.everyMs);
    });
  }
}
