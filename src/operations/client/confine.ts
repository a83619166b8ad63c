/** Builds the bubblewrap command that shows a fork at the drive's own path, and hides all else of the volume. */
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import type { Binary } from '../../encoding/bytes.js';
import type { VersionNumber } from '../../format/kinds.js';
import { mountHolding, mountsOfStore } from '../../mounts/mount-table.js';
import { readLinks } from '../../remote/link.js';
import { diskPathOf } from '../../remote/urls.js';
import { unlessFailed, codeOf, UnableError } from '../../util/errors.js';
import { stateDirectory } from '../../util/state-directory.js';
import { canonicalPath, contains } from '../../util/system.js';
import type { VolumeLocation } from '../frontend.js';
import { openFork, storeOf, daemonOf } from './forks.js';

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

/** Ubuntu sets this since 24.04, but loads a profile that exempts bubblewrap only since 25.04. */
const APPARMOR_LIMIT = '/proc/sys/kernel/apparmor_restrict_unprivileged_userns';

/** An old version may lack the working folder. The status 125 makes a bisection skip it. */
const START = 'cd "$1" || exit 125; shift; exec "$@"';

/** Throws unless bubblewrap is installed, and may make namespaces. */
export function checkBubblewrap(): void {
  const { error, status, stderr } = spawnSync('bwrap', [...ISOLATION, '--chdir', '/', 'true'], {
    encoding: 'utf8',
  });
  if (status === 0) return;
  const need = 'run --fork and bisect need bubblewrap';
  if (codeOf(error) === 'ENOENT') throw new UnableError(`${need}; install the package of that name`);
  const advice =
    unlessFailed(() => readFileSync(APPARMOR_LIMIT, 'utf8').trim()) === '1'
      ? 'AppArmor limits user namespaces here, so as root install apparmor-profiles, copy /usr/share/apparmor/extra-profiles/bwrap-userns-restrict to /etc/apparmor.d, and load it with apparmor_parser -r'
      : 'the kernel, and any container, must allow user namespaces: see the sysctls user.max_user_namespaces and kernel.unprivileged_userns_clone';
  throw new UnableError(`${need}, which fails here (${error?.message ?? stderr.trim()}); ${advice}`);
}

/** Signals the command that bubblewrap's process `pid` runs, since bubblewrap passes no signal on. False if there is none. */
export function signalConfined(pid: number, signal: NodeJS.Signals): boolean {
  const childOf = (parent: number) =>
    parseInt(readFileSync(`/proc/${parent}/task/${parent}/children`, 'utf8'));
  return unlessFailed(() => process.kill(childOf(childOf(pid)), signal)) ?? false;
}

/** The words that run a command with the fork that is mounted on `fork` at the path `drive`. */
function confined(
  words: readonly string[],
  { store, drive, fork, here }: { store: string; drive: string; fork: string; here: string },
): string[] {
  const state = canonicalPath(stateDirectory());
  const others = mountsOfStore(store)
    .map(({ directory }) => directory)
    .filter((each) => each !== fork && !contains(drive, each));
  const replicas = Object.keys(readLinks(store)?.shared ?? {}).flatMap((url) => diskPathOf(url) ?? []);
  const files = [store, ...replicas]
    .flatMap((path) => STORE_ENDINGS.map((end) => path + end))
    .filter((path) => !contains(state, path) && existsSync(path));
  // A shell that is in any fork goes to the same folder under the drive's path.
  const mount = mountHolding(here);
  const start = mount?.source === store ? join(drive, mount.root, relative(mount.directory, here)) : here;
  return [
    // Ctrl-C reaches the command from the terminal. If it ended bubblewrap too, the command would be killed before it could react.
    ...['env', '--ignore-signal=INT,QUIT', 'bwrap', ...ISOLATION, '--bind', fork, drive],
    ...[...others, state].flatMap((folder) => ['--tmpfs', folder, '--remount-ro', folder]),
    ...files.flatMap((path) => ['--ro-bind', '/dev/null', path]),
    ...SECRETS.flatMap((name) => ['--unsetenv', name]),
    ...['--chdir', '/', 'env', '--default-signal=INT,QUIT', 'sh', '-c', START, 'flexfs', start, ...words],
  ];
}

/** Mounts a fork, made if need be. Resolves to it as a target, and to the words that run a command there. */
export async function inFork(
  drive: VolumeLocation,
  name: Binary,
  words: readonly string[],
  { cwd = process.cwd(), ...how }: { cwd?: string; from?: VersionNumber; directory?: string } = {},
): Promise<{ target: VolumeLocation; command: string[] }> {
  checkBubblewrap();
  const { path } = await openFork(drive, name, how);
  const [store, { mounts }] = [await storeOf(drive), await daemonOf(drive)];
  const { device } = mounts.find(({ branch }) => branch === name) ?? {};
  return {
    target: { store, device },
    command: confined(words, { store, drive: mounts[0].directory, fork: path, here: cwd }),
  };
}
