import { spawnSync } from 'node:child_process';
import { accessSync, constants, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { checkAllowOther, checkDevice, checkFusermount, chooseDriver } from '../../daemon/preflight.js';
import { printable } from '../../encoding/text.js';
import { isDead } from '../../mounts/dead-mount.js';
import { MAKE_MTAB, unmountDirectory } from '../../mounts/fusermount.js';
import { mountTable } from '../../mounts/mount-table.js';
import { checkBubblewrap } from '../../operations/client/confine.js';
import { addonProblem } from '../../util/addon.js';
import { flatten, messageOf, UnableError } from '../../util/errors.js';
import { load, packageFile } from '../../util/package-files.js';
import { prepareStateDirectory } from '../../util/state-directory.js';
import { OWN_IDS } from '../../util/system.js';
import { defineCommand } from '../command.js';
import { paint, report } from '../output/print.js';

interface Check {
  readonly name: string;
  /** True if mounting works even when this check fails. */
  readonly isOptional?: boolean;
  readonly run: () => unknown;
}

function checkPackages(): void {
  try {
    (load('better-sqlite3') as () => { close(): void })().close();
    load('zstd-napi/binding.js');
  } catch (error) {
    throw new UnableError(
      `${messageOf(error).split('\n')[0]}; install flexfs again with this Node, and let its install scripts run`,
    );
  }
}

function checkAddon(): void {
  const problem = addonProblem();
  if (problem) throw new UnableError(`the slower fuse-native driver serves, because ${problem}`);
}

function checkDeadMounts(): void {
  const dead = mountTable().find((mount) => mount.isFlexfs && isDead(mount));
  if (dead) throw new UnableError(`the daemon of ${dead.directory} has died; flexfs unmount clears it`);
}

/** Mounts, writes and unmounts a temporary store with its own state directory, and then removes both. */
async function tryMount(): Promise<void> {
  if (OWN_IDS.uid !== 0 && !existsSync('/etc/mtab'))
    throw new UnableError(`there is no /etc/mtab, so you could not unmount; ${MAKE_MTAB}`);
  const home = mkdtempSync(`${tmpdir()}/flexfs-doctor.`);
  const run = (program: string, ...words: string[]) => {
    const options = {
      cwd: home,
      env: { ...process.env, XDG_STATE_HOME: home },
      encoding: 'utf8',
      timeout: 30_000,
    } as const;
    const { status, stderr, error } = spawnSync(program, words, options);
    if (status !== 0)
      throw new UnableError(
        error?.message ?? (stderr.trim().split('\n').at(-1) as string).replace(/^flexfs: /, ''),
      );
  };
  const flexfs = (...words: string[]) => run(process.execPath, packageFile('dist/bin/flexfs.cjs'), ...words);
  try {
    flexfs('mount', 'store', 'mount');
    run('sh', '-c', 'echo trial >mount/file && grep -q trial mount/.versions/1/file');
    flexfs('unmount', 'mount');
  } finally {
    if (mountTable().some(({ directory }) => directory.endsWith(`${home}/mount`)))
      await unmountDirectory(`${home}/mount`, true);
    rmSync(home, { recursive: true, force: true });
  }
}

const CHECKS: readonly Check[] = [
  { name: 'SQLite and zstd', run: checkPackages },
  { name: '/dev/fuse', run: checkDevice },
  { name: 'fusermount', run: () => checkFusermount(chooseDriver(undefined).driver) },
  { name: 'The native driver', isOptional: true, run: checkAddon },
  { name: 'The place for anchors', run: () => accessSync(prepareStateDirectory(), constants.W_OK) },
  { name: '--allow-other', isOptional: true, run: checkAllowOther },
  { name: 'bubblewrap', isOptional: true, run: checkBubblewrap },
  { name: 'No dead mounts', isOptional: true, run: checkDeadMounts },
  { name: 'A trial mount', run: tryMount },
];

export const command = defineCommand({
  usage: 'doctor',
  summary: 'Check that this machine can mount flexfs, and say how to fix any problem',
  examples: [['doctor', 'Run every check, ending with a trial mount in a temporary folder']],
  options: (cli) => cli,
  async run(options) {
    const checks: { name: string; ok: boolean; needed: boolean; problem: string | null }[] = [];
    for (const { name, isOptional, run } of CHECKS) {
      const problem = await Promise.resolve()
        .then(run)
        .then(
          () => null,
          (error: unknown) => flatten(error).message,
        );
      checks.push({ name, ok: problem === null, needed: !isOptional, problem });
    }
    const ok = checks.every((check) => check.ok || !check.needed);
    if (!ok) process.exitCode = 3;
    const lines = checks.map(({ name, needed, problem }) =>
      problem === null
        ? `${paint('green', 'ok  ')}  ${name}`
        : `${needed ? paint('red', 'FAIL') : paint('yellow', 'note')}  ${name}: ${printable(problem)}`,
    );
    report(options, { ok, checks }, ...lines);
  },
});
