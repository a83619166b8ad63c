import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { UnableError, codeOf } from '../util/errors.js';

const run = promisify(execFile);

/** A program that looks at every mount, as `df` does, makes each busy for a moment. */
const BUSY_RETRIES = 5;
const RETRY_MS = 60;

/**
 * The advice for a missing /etc/mtab. fusermount can mount without that file, but needs it to unmount for any
 * user but root.
 */
export const MAKE_MTAB = 'ask root to run ln -s /proc/self/mounts /etc/mtab';

/** `lazy` detaches the mount even if programs are using it. */
export async function unmountDirectory(
  directory: string,
  lazy: boolean,
  retries = BUSY_RETRIES,
): Promise<void> {
  for (const program of ['fusermount3', 'fusermount']) {
    try {
      await run(program, [lazy ? '-uz' : '-u', '--', directory], {
        cwd: '/',
        env: { ...process.env, LC_ALL: 'C' },
      });
      return;
    } catch (error) {
      if (codeOf(error) === 'ENOENT') continue;
      const reason = String((error as { stderr?: string }).stderr).trim();
      if (reason.endsWith('busy') && retries > 0)
        return sleep(RETRY_MS).then(() => unmountDirectory(directory, lazy, retries - 1));
      if (reason.endsWith('busy'))
        throw new UnableError(`${directory} is busy; close its files and leave its folders, or use --force`);
      const advice = reason.includes('/etc/mtab: No such file') ? `; ${MAKE_MTAB}` : '';
      throw new UnableError(`cannot unmount ${directory}: ${reason}${advice}`);
    }
  }
  throw new UnableError('fusermount3 is not installed; install the fuse3 package');
}
