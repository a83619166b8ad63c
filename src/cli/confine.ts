/** Builds the bubblewrap command that shows a fork at the drive's own path, and hides all else of the volume. */
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';
import type { VersionNumber } from '../format/kinds.js';
import { mountsOfStore } from '../mounts/mount-table.js';
import { openFork, storeOf, daemonOf } from '../operations/client/forks.js';
import { readLinks } from '../remote/link.js';
import { diskPathOf } from '../remote/urls.js';
import { codeOf, UnableError } from '../util/errors.js';
import { stateDirectory } from '../util/state-directory.js';
import { canonicalPath, contains } from '../util/system.js';
import type { Target } from './input/target.js';

/** A namespace of processes keeps the command from reaching the drive through /proc, and ends its children with it. */
const ISOLATION = [
  '--dev-bind',
  '/',
  '/',
  '--unshare-pid',
  '--proc',
  '/proc',
  '--cap-drop',
  'ALL',
  '--die-with-parent',
];

const STORE_ENDINGS = ['', '-wal', '-shm', '-lock', '-spare', '-intents'];
const SECRETS = ['FLEXFS_PASSPHRASE', 'FLEXFS_TOKEN'];

/** Throws unless bubblewrap is installed, and may make namespaces. */
export function checkBubblewrap(): void {
  const { error, status, stderr } = spawnSync('bwrap', [...ISOLATION, '--chdir', '/', 'true'], {
    encoding: 'utf8',
  });
  if (codeOf(error) === 'ENOENT')
    throw new UnableError('run --fork needs bubblewrap; install the package of that name');
  if (status !== 0)
    throw new UnableError(
      `bubblewrap may not make a namespace (${stderr.trim()}); on Ubuntu, ask root to install apparmor-profiles and load its bwrap-userns-restrict, and elsewhere to allow user namespaces`,
    );
}

/** The words that run a command with the fork that is mounted on `fork` at the path `drive`. */
function confined(
  words: readonly string[],
  { store, drive, fork }: { store: string; drive: string; fork: string },
): string[] {
  const state = canonicalPath(stateDirectory());
  const others = mountsOfStore(store)
    .map(({ directory }) => directory)
    .filter((each) => each !== fork && !contains(drive, each));
  const replicas = Object.keys(readLinks(store)?.shared ?? {}).flatMap((url) => diskPathOf(url) ?? []);
  const files = [store, ...replicas]
    .flatMap((path) => STORE_ENDINGS.map((end) => path + end))
    .filter((path) => !contains(state, path) && existsSync(path));
  // A shell that is in the fork goes to the same folder under the drive's path.
  const here = process.cwd();
  const start = contains(fork, here) ? drive + here.slice(fork.length) : here;
  return [
    // Ctrl-C reaches the command from the terminal. If it ended bubblewrap too, the command would be killed before it could react.
    ...['env', '--ignore-signal=INT,QUIT', 'bwrap', ...ISOLATION, '--bind', fork, drive],
    ...[...others, state].flatMap((folder) => ['--tmpfs', folder, '--remount-ro', folder]),
    ...files.flatMap((path) => ['--ro-bind', '/dev/null', path]),
    ...SECRETS.flatMap((name) => ['--unsetenv', name]),
    ...['--chdir', start, 'env', '--default-signal=INT,QUIT', 'sh', '-c', 'exec "$@"', 'flexfs', ...words],
  ];
}

/** Mounts a fork, made if need be. Resolves to it as a target, and to the words that run a command there. */
export async function inFork(
  drive: Target,
  name: Binary,
  words: readonly string[],
  from?: VersionNumber,
): Promise<{ target: Target; command: string[] }> {
  checkBubblewrap();
  const { path } = await openFork(drive, name, { from });
  const [store, { mounts }] = [await storeOf(drive), await daemonOf(drive)];
  const { device } = mounts.find(({ branch }) => branch === name) ?? {};
  return {
    target: { store, device, path: drive.path },
    command: confined(words, { store, drive: mounts[0].directory, fork: path }),
  };
}
