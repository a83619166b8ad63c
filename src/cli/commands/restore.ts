import { refuseIgnored, restore, withWholeUnits, type RestoreRequest } from '../../editing/restore.js';
import { decodeName, showName } from '../../encoding/text.js';
import { type Inode, isDirectory } from '../../format/inode.js';
import { sameBytes } from '../../history/byte-ranges.js';
import { type State, stateToRestore } from '../../history/earlier.js';
import { changeVolume } from '../../operations/client/change.js';
import { changesOf, preview } from '../../operations/client/preview.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError, unless, UsageError } from '../../util/errors.js';
import { baseName, joinPath, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { defineCommand, DRY_RUN, flag, text, VERSION_HELP, wordList } from '../command.js';
import {
  checkNewNames,
  findPath,
  findPathsInOneVolume,
  isInVolume,
  type Target,
  workingFolder,
} from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseVersion } from '../input/versions.js';
import { pathIn } from '../input/words.js';
import { changeJson, changeLines, relativePath } from '../output/changes.js';
import { notify, report } from '../output/print.js';

interface Options {
  readonly C?: string;
  readonly paths: readonly string[];
  readonly from?: string;
  readonly to?: string;
  readonly force?: boolean;
  readonly keepTimes?: boolean;
}

function destinationOf(given: string, source: Target, chosen: string | undefined): Path {
  const target = unless(
    (error) => error instanceof UnableError,
    () => findPath(given, chosen),
  );
  if (!isInVolume(target, source)) {
    throw new UsageError(`--to must name a path in the same volume; to get a file out, use flexfs export`);
  }
  checkNewNames('--to', target.path);
  return target.path;
}

function stateOf(volume: Volume, path: Path, { from }: Options): State {
  const state = from === undefined ? stateToRestore(volume, path) : parseVersion(volume, from, path);
  if (state) return state;
  const name = decodeName(path || '.');
  throw new UnableError(
    volume.versions.treeOf(volume.tip).resolve(path)
      ? `${name} has no earlier state`
      : `no version holds ${name}; flexfs log --deleted lists what has gone`,
  );
}

/**
 * Works out the destination for --to. As with cp, a file goes into an existing folder and never replaces it.
 * A folder goes inside only if --to ends in a slash, or if several paths are restored.
 */
function placeFor(
  volume: Volume,
  { path, old }: { path: Path; old: Inode },
  destination: Path,
  options: Options,
): Path {
  const present = volume.versions.treeOf(volume.tip);
  const isFolder = (inode?: Inode) => inode !== undefined && isDirectory(inode);
  const goesInside =
    /(^|\/)\.{0,2}$/.test(options.to ?? '') ||
    options.paths.length > 1 ||
    (isFolder(present.resolve(destination)) && !isFolder(old));
  const to = goesInside && path !== '' ? joinPath(destination, baseName(path)) : destination;
  const there = to === path ? undefined : present.resolve(to);
  if (isFolder(there) && !isFolder(old))
    throw new UnableError(`${decodeName(to)} is a folder; choose another name`);
  if (there && !options.force)
    throw new UnableError(`${decodeName(to || '.')} exists; choose another name, or replace it with --force`);
  return to;
}

/**
 * Makes one request for each path. If several are restored, a path that the old version lacks is removed, as
 * a database's journal must be.
 */
function requestsFor(
  volume: Volume,
  targets: readonly Target[],
  destination: Path | undefined,
  options: Options,
): RestoreRequest[] {
  const found = targets.map((target) => {
    const path = pathIn(volume, target);
    if (destination === undefined) refuseIgnored(volume, path);
    const state = stateOf(volume, path, options);
    return { path, state, old: volume.versions.treeOf(state.version).resolve(state.path) };
  });
  const mayRemove = destination === undefined && found.some(({ old }) => old);
  return found.map(({ path, state, old }) => {
    const from = state.version.number;
    if (!old && !(mayRemove && volume.versions.treeOf(volume.tip).resolve(path)))
      throw new UnableError(`version ${from} has no ${decodeName(path)}; flexfs log lists its versions`);
    const to =
      old && destination !== undefined ? placeFor(volume, { path, old }, destination, options) : path;
    refuseIgnored(volume, to);
    return {
      from,
      path: state.path,
      to,
      keepsTimes: options.keepTimes,
      skipsSwapFiles: options.from === undefined,
    };
  });
}

function noticesFor(
  volume: Volume,
  requests: readonly RestoreRequest[],
  here: Path,
  options: Options,
): string[] {
  const { versions, files } = volume;
  return requests.flatMap((request) => {
    const old = versions.treeOf(versions.get(request.from)).resolve(request.path);
    const present = versions.treeOf(volume.tip).resolve(request.to);
    if (options.from === undefined && old && present && !isDirectory(old) && sameBytes(files, old, present))
      return `the last change of ${decodeName(relativePath(request.to, here))} was to its mode, owner or attributes; --from 'latest~2' goes further back`;
    return [];
  });
}

export const command = defineCommand({
  usage: 'restore <paths..>',
  summary: 'Put a file or folder back as it was, as a new version',
  examples: [
    ['restore notes.txt', 'Put the file back as it was before its last save'],
    ['restore drafts', 'Bring back a deleted folder, or revert the last burst of saves in it'],
    ['restore notes.txt --from 41 --to notes-41.txt', 'Copy the file from version 41 to a new name'],
  ],
  options: (cli) =>
    cli
      .positional('paths', {
        ...wordList('The files or folders to restore, which may have been deleted'),
        demandOption: true,
      })
      .option('from', { ...text(`${VERSION_HELP} [default: before its last change]`), alias: 'at' })
      .option('to', text('Restore under this name, or into this folder'))
      .option(
        'force',
        flag('Replace the destination of --to, take damaged content, or change a database that is open'),
      )
      .option('keep-times', flag('Give files the modification times that they had then'))
      .option('dry-run', DRY_RUN),
  async run(options) {
    const { dryRun = false } = options;
    const targets = findPathsInOneVolume(options.paths, options.C);
    const [target] = targets;
    const destination = options.to === undefined ? undefined : destinationOf(options.to, target, options.C);
    const here = workingFolder(target, options.C);
    const { requests, notices, tip, changes } = await readVolume(terminal, target, async ({ volume }) => {
      volume.kind.refuseEdits();
      const named = requestsFor(volume, targets, destination, options);
      const requests = withWholeUnits(volume, named);
      const changes = dryRun
        ? changesOf(
            await preview(terminal, volume, (draft, job) => restore(draft, job, requests), {
              isCareful: !options.force,
            }),
          )
        : undefined;
      return {
        requests,
        notices: noticesFor(volume, named, here, options),
        tip: volume.tip.number,
        changes,
      };
    });
    const { previous, version } = dryRun
      ? { previous: tip, version: tip }
      : await changeVolume(terminal, target, {
          name: 'restore',
          requests,
          force: options.force,
          pid: process.pid,
        });
    const changed = changes ? changes.length > 0 : version !== previous;
    const restored = requests.map(({ from, path, to }) => ({
      from,
      path: decodeName(path),
      to: decodeName(to),
    }));
    const show = (path: Path) => showName(relativePath(path, here));
    report(
      options,
      { dryRun, version, previous, changed, ...restored[0], restored, changes: changes?.map(changeJson) },
      requests.map(({ from, path, to }) =>
        changed
          ? `${dryRun ? 'Would restore' : 'Restored'} ${show(path)} from version ${from}${to === path ? '' : ` to ${show(to)}`}${dryRun ? '' : `, as version ${version}`}`
          : `${show(to)} is already as in version ${from}`,
      ),
      changeLines(changes ?? [], here, Infinity),
    );
    notices.forEach(notify);
  },
});
