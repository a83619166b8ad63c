/** The list of commands, for the help and for "did you mean" suggestions. Each is a file in `commands`. */
import { closest, distance } from 'fastest-levenshtein';

export const GROUPS = {
  'Everyday use': ['mount', 'unmount', 'status', 'log', 'diff', 'cat', 'web'],
  'Getting work back': ['restore', 'undo', 'run', 'rollback'],
  Forks: ['fork', 'merge', 'bisect'],
  'Searching history': ['find', 'grep', 'du'],
  'Naming and thinning history': ['tag', 'branch', 'switch', 'prune', 'policy', 'purge', 'gc'],
  'Moving in and out': ['import', 'export'],
  'Audits and proofs': ['audit', 'verify', 'trust', 'prepare-audits', 'challenge', 'prove', 'check'],
  Remotes: ['remote', 'push', 'pull', 'clone', 'pin', 'repair', 'serve'],
  'Setting up': ['init', 'key', 'passphrase', 'doctor'],
};

export const COMMANDS = Object.values(GROUPS).flat();

/** Other names that run a command. */
export const ALIASES = new Map<string | undefined, string>([['umount', 'unmount']]);

/** The names that other tools use for each command. They are only suggested, and do not run it. */
const OTHER_NAMES = {
  log: ['history', 'list', 'ls', 'versions', 'snapshots', 'reflog'],
  web: ['ui', 'gui', 'browse', 'timeline'],
  undo: ['revert'],
  restore: ['recover', 'undelete', 'checkout'],
  rollback: ['reset'],
  cat: ['show', 'dump'],
  tag: ['snapshot', 'label'],
  prune: ['forget'],
  purge: ['erase', 'shred', 'rewrite', 'obliterate'],
  find: ['locate'],
  grep: ['search'],
  du: ['usage', 'df'],
  import: ['add', 'adopt'],
  export: ['extract', 'archive', 'tar'],
  gc: ['compact', 'vacuum'],
  verify: ['fsck', 'scrub'],
  status: ['info', 'stats'],
  push: ['backup'],
  pull: ['fetch'],
  remote: ['remotes', 'sync'],
  init: ['create', 'mkfs'],
  run: ['exec'],
  passphrase: ['passwd', 'password'],
};

/** The command to suggest for an unknown word: another tool's name for it, or a likely typo. */
export function commandMeantBy(word: string): string | undefined {
  const named = Object.entries(OTHER_NAMES).find(([, names]) => names.includes(word))?.[0];
  const sorted = (text: string) => [...text].sort().join('');
  const nearest = COMMANDS.find((name) => sorted(name) === sorted(word)) ?? closest(word, COMMANDS);
  const isSlip =
    sorted(nearest) === sorted(word) ||
    distance(word, nearest) <= (word.length > 6 ? 2 : word.length > 3 ? 1 : 0);
  return named ?? (isSlip ? nearest : undefined);
}
