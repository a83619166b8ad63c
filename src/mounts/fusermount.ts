import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { UnableError, codeOf } from '../util/errors.js';
import { OWN_IDS } from '../util/system.js';

const run = promisify(execFile);

/** A program that looks at every mount, as `df` does, makes each busy for a moment. */
const BUSY_RETRIES = 5;
const RETRY_MS = 60;

/**
 * The advice for a missing /etc/mtab. fusermount can mount without that file, but needs it to unmount for any
 * user but root.
 */
export const MAKE_MTAB = 'ask root to run ln -s /proc/self/mounts /etc/mtab';

/** The commands that can unmount, in the order in which to try them. AppArmor may confine fusermount3 even for root. */
function commandsFor(lazy: boolean): string[][] {
  const helpers = ['fusermount3', 'fusermount'].map((program) => [program, lazy ? '-uz' : '-u']);
  const direct = ['umount', '--no-canonicalize', '--internal-only', ...(lazy ? ['--lazy'] : [])];
  return OWN_IDS.uid === 0 ? [direct, ...helpers] : helpers;
}

/** `lazy` detaches the mount even if programs are using it. */
export async function unmountDirectory(
  directory: string,
  lazy: boolean,
  retries = BUSY_RETRIES,
): Promise<void> {
  let reason: string | undefined;
  for (const [program, ...words] of commandsFor(lazy)) {
    try {
      await run(program, [...words, '--', directory], { cwd: '/', env: { ...process.env, LC_ALL: 'C' } });
      return;
    } catch (error) {
      if (codeOf(error) === 'ENOENT') continue;
      const said = String((error as { stderr?: string }).stderr).trim();
      reason ??= said;
      if (!/busy\.?$/.test(said)) continue;
      if (retries > 0) return sleep(RETRY_MS).then(() => unmountDirectory(directory, lazy, retries - 1));
      throw new UnableError(`${directory} is busy; close its files and leave its folders, or use --force`);
    }
  }
  if (reason === undefined) throw new UnableError('fusermount3 is not installed; install the fuse3 package');
  const advice = reason.includes('/etc/mtab: No such file') ? `; ${MAKE_MTAB}` : '';
  throw new UnableError(`cannot unmount ${directory}: ${reason}${advice}`);
}
