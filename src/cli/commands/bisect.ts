import { mkdtempSync, rmdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename } from 'node:path';
import { shellWords } from '../../encoding/shell.js';
import { printable } from '../../encoding/text.js';
import type { VersionNumber } from '../../format/kinds.js';
import { leadsTo } from '../../format/version.js';
import { Bisection, type Verdict } from '../../history/bisection.js';
import { burstOf } from '../../history/bursts.js';
import { history } from '../../history/history.js';
import { saveAround } from '../../history/saves.js';
import { itemOf } from '../../history/timeline.js';
import { refuseIfAppendOnly } from '../../operations/client/append-only.js';
import { changeVolume } from '../../operations/client/change.js';
import { inFork } from '../../operations/client/confine.js';
import { deleteFork } from '../../operations/client/forks.js';
import { readVolume } from '../../operations/client/read.js';
import { startRun } from '../../operations/client/runs.js';
import { flatten, UnableError, UsageError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import type { Volume } from '../../volume/volume.js';
import { endAs, endingBy, runChild } from '../child.js';
import { defineCommand, neededWord, word, wordList } from '../command.js';
import { findTarget, type Target, workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseVersion } from '../input/versions.js';
import { changeJson } from '../output/changes.js';
import { LogLines } from '../output/log-lines.js';
import { notify, report } from '../output/print.js';

const SKIP = 125;
const OUTCOMES = { good: 'passes', bad: 'fails', skip: 'is skipped' };

/** Runs one command in a throwaway fork of each version that it is given. */
class Tries {
  count = 0;
  stoppedBy: NodeJS.Signals | undefined;
  private readonly made: VersionNumber[] = [];

  constructor(
    private readonly drive: Target,
    private readonly words: readonly string[],
    private readonly stdout: number,
  ) {
    for (const signal of ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP'] as const)
      process.on(signal, () => (this.stoppedBy = signal));
  }

  async judge(version: VersionNumber): Promise<Verdict> {
    const code = await this.run(version);
    // A command may answer Ctrl-C with an ordinary failure, which says nothing of the version.
    if (code === undefined || this.stoppedBy) throw new UnableError('the search was stopped');
    if (code >= 128)
      throw new UnableError(
        `the command ended with status ${code} at version ${version}, which stops the search`,
      );
    const verdict = code === 0 ? 'good' : code === SKIP ? 'skip' : 'bad';
    notify(`version ${version} ${OUTCOMES[verdict]}${verdict === 'bad' ? `, with status ${code}` : ''}`);
    this.count++;
    return verdict;
  }

  /** Prunes what the tries have saved. A push may take those versions at any moment, so any append-only remote keeps them. */
  async forget(): Promise<void> {
    const { drive, made } = this;
    if (made.length === 0) return;
    const isAppendOnly = await readVolume(terminal, drive, (reading) =>
      refuseIfAppendOnly(terminal, reading, { url: drive.url, first: 0, doing: '' }).catch(() => true),
    );
    if (isAppendOnly) notify('the versions that the tries made stay, since a remote is append-only');
    else await changeVolume(terminal, drive, { name: 'prune', versions: made, branches: [] });
  }

  private async run(from: VersionNumber): Promise<number | undefined> {
    const { drive, words, stdout } = this;
    // The folder beside the drive may not be the user's to write.
    const directory = canonicalPath(mkdtempSync(`${tmpdir()}/flexfs-bisect-`));
    const name = basename(directory);
    try {
      const { target, command } = await inFork(drive, name, words, { from, directory });
      const { end } = await startRun(terminal, target, words, { isConfined: true });
      const ending = this.stoppedBy ? undefined : await runChild(command, { isConfined: true, stdout });
      await end();
      return ending?.code;
    } finally {
      await this.discard(name, from);
      rmdirSync(directory);
    }
  }

  private async discard(name: string, from: VersionNumber): Promise<void> {
    const read = <Result>(work: (volume: Volume) => Result) =>
      readVolume(terminal, this.drive, ({ volume }) => work(volume), { isPassive: true });
    if (!(await read(({ head }) => head.branches.some((branch) => branch.name === name)))) return;
    const last = await deleteFork(terminal, this.drive, name, true);
    await read((volume) => {
      const tip = volume.versions.get(last);
      for (const { number } of history(volume, { path: '', tip, backward: false, beyond: from }))
        this.made.push(number);
    });
  }
}

function bisectionOf(volume: Volume, names: readonly string[]): Bisection {
  const [good, bad = volume.tip] = names.map((name) => parseVersion(volume, name).version);
  const stranger = [good, bad].find((version) => !leadsTo(version, volume.tip));
  if (stranger) throw new UnableError(`version ${stranger.number} is not on the branch in use`);
  if (good.number >= bad.number)
    throw new UsageError(`the good version, ${good.number}, must be older than the bad one, ${bad.number}`);
  return new Bisection(volume, good, saveAround(volume, bad).last);
}

async function search(target: Target, bisection: Bisection, tries: Tries): Promise<void> {
  const { good, bad } = bisection;
  if ((await tries.judge(good)) !== 'good')
    throw new UnableError(
      `the command does not pass at version ${good}; name a good version at which it does`,
    );
  if ((await tries.judge(bad)) !== 'bad')
    throw new UnableError(`the command does not fail at version ${bad}; name a bad version at which it does`);
  const next = () =>
    readVolume(terminal, target, ({ volume }) => bisection.next(volume), { isPassive: true });
  for (let version; (version = await next()) !== undefined;)
    bisection.note(version, await tries.judge(version));
}

export const command = defineCommand({
  usage: 'bisect <good> [bad] [words..]',
  summary: 'Find the first save at which a command fails, trying each in a throwaway fork',
  examples: [
    ['bisect yesterday -- make test', 'Find the save since yesterday that broke the tests'],
    ['bisect v1 120 -- ./check.sh', 'Search between a tag and version 120'],
  ],
  options: (cli) =>
    cli
      .positional('good', neededWord('A version at which the command passes'))
      .positional('bad', word('A later version at which it fails [default: latest]'))
      .positional(
        'words',
        wordList('The command, after --. Status 0 passes, 125 skips, 128 and up stops, and any other fails'),
      ),
  async run(options) {
    // The parser fills BAD with the command's first word if it is left out, so the place of -- decides.
    const given = [options.good, options.bad ?? [], options.words ?? []].flat();
    const length = process.argv.length - 1 - process.argv.indexOf('--');
    const [names, words] = [given.slice(0, -length), given.slice(-length)];
    if (names.length < 1 || names.length > 2 || !words[0])
      throw new UsageError(
        'name one or two versions, and a command after --, as in flexfs bisect 10 -- make test',
      );
    const target = findTarget(options.C);
    const bisection = await readVolume(terminal, target, ({ volume }) => bisectionOf(volume, names));
    const tries = new Tries(target, words, options.json ? 2 : 1);
    try {
      await search(target, bisection, tries);
    } finally {
      await tries
        .forget()
        .catch((error: unknown) =>
          notify(`the versions that the tries made stay: ${flatten(error).message}`),
        );
      if (tries.stoppedBy) endAs(endingBy(tries.stoppedBy));
    }
    const { good, first, bad, skipped } = bisection;
    const isSure = skipped.length === 0;
    const flexfs = printable(shellWords(['flexfs', ...(options.C === undefined ? [] : ['-C', options.C])]));
    await readVolume(terminal, target, ({ volume }) => {
      const span = { first: volume.versions.get(first), last: volume.versions.get(bad) };
      const item = itemOf(volume, burstOf(span), '');
      const { changes, complete } = item.changes;
      const version = isSure ? bad : null;
      report(
        options,
        { version, good, bad, skipped, tries: tries.count, changes: changes.map(changeJson), complete },
        isSure && [
          'The first save at which the command fails:',
          new LogLines(volume, workingFolder(target, options.C), {}).lineOf(item),
          `To see it: ${flexfs} diff ${good} ${bad} -p`,
          `To take it back: ${flexfs} undo ${first === bad ? bad : `${first}..${bad}`}`,
        ],
      );
    });
    if (!isSure)
      throw new UnableError(
        `the first save that fails is one of ${[...skipped, bad].join(', ')}; all but the last were skipped`,
      );
  },
});
