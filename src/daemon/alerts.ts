import { execFile } from 'node:child_process';
import { printable } from '../encoding/text.js';
import { PUSH_WITHIN_MS } from '../operations/client/alarms.js';
import { type Checked, noteDamage } from '../trust/health.js';
import type { Warn } from '../util/errors.js';
import type { DaemonSettings } from './settings.js';

export type FailureKind = 'audit' | 'damage' | 'push' | 'sync' | 'space';

/** A failure of one kind runs the command at most once in this time, so that a bad disk sends no flood of mail. */
const QUIET_MS = 3_600_000;
const COMMAND_MS = 600_000;

/** Makes failures known: it records damage for `status --check`, and runs the `--on-failure` command. */
export class Alerts {
  private readonly raisedAt = new Map<FailureKind, number>();
  private notedAt = -Infinity;

  constructor(
    private readonly settings: DaemonSettings,
    readonly checked: Checked,
    private readonly log: Warn,
  ) {}

  /** Call when a read has met damage, even if a copy of the data was found. */
  damage(message: string): void {
    if (performance.now() > this.notedAt + 1000) void noteDamage(this.checked, 'a read met damage');
    this.notedAt = performance.now();
    this.raise('damage', message);
  }

  /** For what may pass by itself. It is an alarm only once it has lasted too long. */
  raiseIfLate(kind: FailureKind, message: string, since: number, url: string): void {
    if (Date.now() - since >= (this.settings.pushWithinMs ?? PUSH_WITHIN_MS.byMount))
      this.raise(kind, message, url);
  }

  /** True if a failure of this kind would run the command now. */
  isDue(kind: FailureKind): boolean {
    return (
      Boolean(this.settings.onFailure) &&
      performance.now() >= (this.raisedAt.get(kind) ?? -Infinity) + QUIET_MS
    );
  }

  /** The facts go into the environment, so that no file's name can become part of the command. */
  raise(kind: FailureKind, message: string, url = this.settings.access?.url): void {
    const { onFailure, store, directory } = this.settings;
    if (!onFailure || !this.isDue(kind)) return;
    this.raisedAt.set(kind, performance.now());
    const env = {
      ...process.env,
      ...{ FLEXFS_PASSPHRASE: undefined, FLEXFS_TOKEN: undefined },
      FLEXFS_EVENT: kind,
      FLEXFS_MESSAGE: message.slice(0, 10_000).split('\n').map(printable).join('\n'),
      FLEXFS_STORE: store,
      FLEXFS_MOUNT: directory,
      FLEXFS_REMOTE: url ?? '',
    };
    const options = { cwd: '/', env, timeout: COMMAND_MS };
    const child = execFile('/bin/sh', ['-c', onFailure], options, (error, _, stderr) => {
      if (error)
        this.log(`the --on-failure command failed: ${stderr.trim().slice(0, 500) || `exit ${error.code}`}`);
    });
    child.stdin?.end();
    child.unref();
  }
}
