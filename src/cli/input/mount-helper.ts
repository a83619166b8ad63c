/**
 * `mount -t fuse.flexfs` and fstab run `flexfs STORE DIR -o OPTIONS`. This file translates that into `flexfs
 * mount`.
 */
import { UsageError } from '../../util/errors.js';

/**
 * Options that are meant for mount(8) itself, or that ask for the default. A FUSE mount never honours devices
 * or setuid bits.
 */
const IGNORED =
  /^(rw|defaults|(no)?(auto|dev|suid|user|fail|atime|diratime)|users?(=.*)?|exec|async|relatime|_netdev|default_permissions|x-.*|comment=.*)$/;
const RENAMED: Record<string, string> = { ro: 'read-only', noexec: 'no-exec' };

export function isFromMount(words: readonly string[]): boolean {
  return words.length === 4 && words[2] === '-o';
}

export function mountCommandFor([store, directory, , options]: readonly string[]): string[] {
  const flags = options.split(',').filter((option) => option !== '' && !IGNORED.test(option));
  return [
    'mount',
    ...flags.map((option) => {
      const [, name, value = ''] = /^([a-z][a-z_-]*)(=.*)?$/s.exec(option) ?? [];
      if (!name || name === 'foreground')
        throw new UsageError(`'${option}' is not a mount option; see flexfs mount --help`);
      return `--${RENAMED[name] ?? name.replaceAll('_', '-')}${value}`;
    }),
    '--quiet',
    '--from-fstab',
    '--',
    store,
    directory,
  ];
}
