import { stripVTControlCharacters } from 'node:util';
import { shellWords } from '../../encoding/shell.js';
import { encodeName, printable } from '../../encoding/text.js';
import type { Run } from '../../format/version.js';
import { burstOfRun } from '../../history/bursts.js';
import { inFork } from '../../operations/client/confine.js';
import { readVolume } from '../../operations/client/read.js';
import { reviewRun } from '../../operations/client/review.js';
import { startRun } from '../../operations/client/runs.js';
import { UsageError, flatten } from '../../util/errors.js';
import { endAs, runChild } from '../child.js';
import { defineCommand, text, wordList } from '../command.js';
import { adviceOnIgnoring } from '../ignore-advice.js';
import { findTarget, workingFolder, type Target } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { changeJson } from '../output/changes.js';
import { summaryOf } from '../output/log-lines.js';
import { notify, toJson } from '../output/print.js';

function sayWhatChanged(
  target: Target,
  run: Run,
  options: { json: boolean; C?: string; fork?: string },
  exitCode: number,
): Promise<void> {
  return readVolume(terminal, target, async ({ volume }) => {
    const burst = burstOfRun(volume, run, volume.tip);
    const review = burst && (await reviewRun(terminal, volume, burst, ''));
    const changes = review?.changes ?? { changes: [], complete: true };
    const last = burst?.last.number ?? null;
    if (options.json) {
      const result = {
        exitCode,
        fork: options.fork,
        first: burst?.first.number ?? null,
        last,
        ...changes,
        changes: changes.changes.map(changeJson),
      };
      return void process.stderr.write(`${toJson(result)}\n`);
    }
    const summary = stripVTControlCharacters(summaryOf(changes, workingFolder(target, options.C)));
    review?.notices.forEach((notice) => notify(notice));
    const flexfs = shellWords(['flexfs', ...(options.C === undefined ? [] : ['-C', options.C])]);
    if (options.fork !== undefined) {
      const [name, range] = [options.fork, `...${options.fork}`].map((each) => printable(shellWords([each])));
      notify(
        `in the fork ${name}, the command ${summary.replace(/(^|, )attributes /g, '$1set the attributes of ') || 'changed nothing'}`,
      );
      notify(`to review it: ${flexfs} diff ${range} -p`);
      return notify(`to take its work: ${flexfs} merge ${name}; to drop it: ${flexfs} fork --delete ${name}`);
    }
    if (summary === '')
      return review?.notices.length ? undefined : notify('the command changed nothing in this volume');
    notify(`the command ${summary.replace(/(^|, )attributes /g, '$1set the attributes of ')}`);
    notify(`to see that: ${flexfs} log --run ${last} -p`);
    notify(`to take it back: ${flexfs} undo, or after other saves ${flexfs} undo --run ${last}`);
    const advice = await adviceOnIgnoring(volume, changes.changes, workingFolder(target, options.C));
    if (advice) notify(advice);
  });
}

export const command = defineCommand({
  usage: 'run [words..]',
  summary: 'Run a command so that one flexfs undo reverts all that it and its children changed',
  examples: [
    ['run -- npm update', 'Run npm update so that flexfs undo can revert it'],
    [
      'run --fork agent -- ./agent.sh',
      'Let a program work in a copy of the drive, to review and merge later',
    ],
    ['run -C ~/work -- ./migrate.sh', 'Record what a script changes in ~/work, from outside it'],
  ],
  options: (cli) =>
    cli
      .positional('words', wordList('The command to run and its arguments, after --'))
      .option('fork', text("Run it in this fork, made if need be, which it sees at the drive's own path")),
  async run(options) {
    const { words = [] } = options;
    if (!words[0]) throw new UsageError('name a command, as in flexfs run -- make');
    const drive = findTarget(options.C);
    const { target, command } =
      options.fork === undefined
        ? { target: drive, command: words }
        : await inFork(drive, encodeName(options.fork), words);
    const isConfined = options.fork !== undefined;
    const { run, end } = await startRun(terminal, target, words, { isConfined });
    const ending = await runChild(command, { isConfined });
    try {
      await end();
      await sayWhatChanged({ ...target, path: drive.path }, run, options, ending.code);
    } catch (error) {
      notify(`cannot say what the command changed: ${flatten(error).message}`);
    }
    endAs(ending);
  },
});
