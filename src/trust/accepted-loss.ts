/**
 * The loss that the owner has accepted, as the hashes of the lost blocks and nodes. It is kept beside the anchors, because
 * a store that could excuse its own damage would pass any audit.
 */
import { readFileSync } from 'node:fs';
import { fromHex, toHex, type Binary, type Hash } from '../encoding/bytes.js';
import { stateFile, writeStateFile } from '../util/state-directory.js';

/** Empty if nothing was accepted, or if the file cannot be read. */
export function readAcceptedLoss(volumeId: Binary): ReadonlySet<Hash> {
  try {
    return new Set(
      (JSON.parse(readFileSync(stateFile(toHex(volumeId), 'loss'), 'utf8')) as string[]).map(fromHex),
    );
  } catch {
    return new Set();
  }
}

export function acceptLoss(volumeId: Binary, hashes: Iterable<Hash>): Promise<void> {
  const all = new Set([...readAcceptedLoss(volumeId), ...hashes]);
  return writeStateFile(stateFile(toHex(volumeId), 'loss'), Array.from(all, toHex));
}
