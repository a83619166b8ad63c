import { renameSync, writeFileSync } from 'node:fs';
import { readStateFile, stateFile } from '../util/state-directory.js';

/** The result of the owner's last audit of a store, kept beside its anchor. */
export interface LastAudit {
  readonly volumeId: string;
  readonly time: string;
  readonly ok: boolean;
  readonly version: number | null;
  readonly samples: number;
}

export function readLastAudit(storePath: string, volumeId: string): LastAudit | undefined {
  const last = readStateFile<LastAudit>(stateFile(storePath, 'audit'));
  return last?.volumeId === volumeId && Date.parse(last.time) > 0 ? last : undefined;
}

/** Records an audit's result. A failure to write is ignored, because the audit itself is still valid. */
export function writeLastAudit(storePath: string, last: LastAudit): void {
  const file = stateFile(storePath, 'audit');
  try {
    writeFileSync(`${file}.${process.pid}`, JSON.stringify(last), { mode: 0o600 });
    renameSync(`${file}.${process.pid}`, file);
  } catch {
    // The previous result stays on file.
  }
}
