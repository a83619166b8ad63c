/**
 * The loss that the owner has accepted, as the hashes of the lost blocks and nodes. It is kept beside the anchors, because
 * a store that could excuse its own damage would pass any audit.
 */
import { readFileSync, rmSync } from 'node:fs';
import { fromHex, toHex, type Binary, type Hash } from '../encoding/bytes.js';
import { stateFile, writeStateFile } from '../util/state-directory.js';

/** Empty if nothing was accepted, or if the file cannot be read. */
export function readAcceptedLoss(volumeId: Binary): ReadonlySet<Hash> {
  try {
    return new Set((JSON.parse(readFileSync(fileOf(volumeId), 'utf8')) as string[]).map(fromHex));
  } catch {
    return new Set();
  }
}

/** Replaces what was accepted before. */
export async function writeAcceptedLoss(volumeId: Binary, hashes: readonly Hash[]): Promise<void> {
  if (hashes.length > 0) await writeStateFile(fileOf(volumeId), hashes.map(toHex));
  else rmSync(fileOf(volumeId), { force: true });
}

function fileOf(volumeId: Binary): string {
  return stateFile(toHex(volumeId), 'loss');
}
