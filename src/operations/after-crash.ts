/** Lets a reader see the saves that a crashed mount has left in its intent log. Only a writer can replay that log. */
import type { Secrets } from '../encryption/keyring.js';
import { intentLogPath } from '../store/sqlite/file.js';
import { StoreBusyError } from '../store/sqlite/lock.js';
import { flatten, isExpected } from '../util/errors.js';
import { countWaiting, savesAre } from '../volume/pipeline/replay.js';
import { ownerKeyOf } from '../volume/signing.js';
import type { Volume } from '../volume/volume.js';

interface Opened {
  readonly volume: Volume;
  readonly notices: readonly string[];
  close(): Promise<unknown>;
}

/** Opens the store. After the first opening it gets the secrets that were found, so that a passphrase is asked for only once. */
type Open<Result extends Opened> = (secrets?: Secrets) => Promise<Result>;

function obstacleTo(volume: Volume): string | undefined {
  if (!volume.encryption.isReadable) return 'that needs the passphrase';
  return ownerKeyOf(volume) ? undefined : "that needs the owner's key, which flexfs key import brings here";
}

/** Opens a store for reading, after replaying its intent log. If that cannot be done, a notice says how many saves wait. */
export async function readAfterReplay<Reader extends Opened>(
  read: Open<Reader>,
  write: Open<Opened>,
): Promise<Reader> {
  const first = await read();
  const { volume } = first;
  let count: number;
  try {
    count = countWaiting(volume);
  } catch (error) {
    if (isExpected(error)) return { ...first, notices: [...first.notices, flatten(error).message] };
    await first.close();
    throw error;
  }
  if (count === 0) return first;
  const waiting = (reason: string) =>
    `${savesAre(count)} waiting in ${intentLogPath(volume.path)}, and cannot be committed here: ${reason}`;
  const obstacle = obstacleTo(volume);
  if (obstacle) return { ...first, notices: [...first.notices, waiting(obstacle)] };

  const secrets = volume.encryption.keys?.secrets;
  let notices: readonly string[] = [];
  await first.close();
  try {
    const writer = await write(secrets);
    notices = writer.notices;
    await writer.close();
  } catch (error) {
    if (!isExpected(error)) throw error;
    // A busy store is mounted, and its committer is about to take these saves.
    if (!(error instanceof StoreBusyError)) notices = [waiting(flatten(error).message)];
  }
  const second = await read(secrets);
  return { ...second, notices: [...new Set([...notices, ...second.notices])] };
}
