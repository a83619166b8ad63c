/** Prints what a repair has mended, what is lost, and what to do next. */
import { shellWords } from '../../encoding/shell.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import { rangesOfNumbers, without } from '../../format/losses.js';
import type { RepairResult } from '../../operations/client/repair.js';
import { NOTHING_REMOVED, type Removed } from '../../operations/repair/mend.js';
import { type Lines, linesOf, paint, report } from '../output/print.js';
import { showCount, showRanges, showSize } from '../output/units.js';
import { acceptedLine, findingJson, findingLine, splitAccepted } from './report.js';

interface Asked {
  readonly json: boolean;
  readonly store: string;
  readonly trustsUnsigned: boolean;
}

const SINGULAR = { branches: 'branch', tags: 'tag', refs: 'ref' };

function removedLines({ newVersions: versions, names, trees, ignored, saves }: Removed): Lines {
  return [
    versions.length > 0 && `  versions ${showRanges(versions, Infinity)}: lost, and no longer listed`,
    names.map(({ list, name }) =>
      name === undefined
        ? `  some ${list}: lost, or as an earlier head had them`
        : `  the ${SINGULAR[list]} ${showName(name)}: its version is lost`,
    ),
    trees.map(({ branch, removed, lostAndFound }) => [
      removed.map((path) => `  ${showName(path)}: lost, and removed from the branch ${showName(branch)}`),
      lostAndFound &&
        `  the names of some folders: their files are in ${lostAndFound}, on the branch ${showName(branch)}`,
    ]),
    ignored.map(({ fork, removed, lostAndFound, hasAllInodes }) => {
      const whose = fork ? ` of the fork ${showName(fork)}` : '';
      return [
        removed.map((path) => `  ${showName(path)}: lost, and removed from the ignored files${whose}`),
        !hasAllInodes &&
          removed.length === 0 &&
          `  some files: lost with their names, and removed from the ignored files${whose}`,
        lostAndFound && `  the names of some ignored folders${whose}: their files are in ${lostAndFound}`,
      ];
    }),
    saves > 0 && `  ${showCount(saves, 'save')} of the intent log: could not be committed`,
  ];
}

function removedJson({ repairs, versions, unsigned, names, trees, ignored, saves }: Removed) {
  return {
    lostVersions: versions,
    unsignedVersions: rangesOfNumbers(unsigned),
    lostNames: names.map(({ list, name }) => ({ list, name: name === undefined ? null : decodeName(name) })),
    lostPaths: trees.flatMap(({ branch, removed }) =>
      removed.map((path) => ({ branch: decodeName(branch), path: decodeName(path) })),
    ),
    lostIgnoredPaths: ignored.flatMap(({ fork, removed }) => (fork ? [] : removed.map(decodeName))),
    lostForkPaths: ignored.flatMap(({ fork, removed }) =>
      fork ? removed.map((path) => ({ fork: decodeName(fork), path: decodeName(path) })) : [],
    ),
    lostAndFound: [
      ...trees.map(({ branch, lostAndFound: path }) => ({ branch: decodeName(branch), path })),
      ...ignored.map(({ fork, lostAndFound: path }) => ({ branch: fork ? decodeName(fork) : null, path })),
    ].filter(({ path }) => path !== undefined),
    lostSaves: saves,
    versionsToUndo: repairs.toUndo,
  };
}

function historyLines({ versions, newVersions, recovered, mayBePruned, repairs }: Removed): Lines {
  const earlier = without(versions, newVersions);
  return [
    recovered > 0 &&
      `Brought back ${showCount(recovered, 'version')}${mayBePruned ? ', some of which may have been pruned on purpose' : ''}; flexfs log lists them`,
    repairs.undone.length > 0 && 'The files that an earlier repair removed are back in their places',
    repairs.toUndo.map(
      (version) =>
        `The files that an earlier repair removed can be read again; flexfs undo ${version} puts them back`,
    ),
    earlier.length > 0 && `Versions ${showRanges(earlier)} are still lost, as an earlier repair reported`,
  ];
}

function doneLines({ healed, bytes, keptAs, url, removed }: RepairResult): string[] {
  const rows = `${showCount(healed, 'block or record', 'blocks and records')} (${showSize(bytes)})`;
  return linesOf([
    keptAs && `Rebuilt the store. The damaged file is kept as ${keptAs}; remove it when you are satisfied`,
    healed > 0 && `Mended ${rows}${url ? `, with the help of ${url}` : ''}`,
    historyLines(removed ?? NOTHING_REMOVED),
  ]).map(printable);
}

function unsignedLine({ unsigned }: Removed, { store, trustsUnsigned }: Asked): Lines {
  if (unsigned.length === 0) return [];
  const what = `No signature covers versions ${showRanges(rangesOfNumbers(unsigned))}, so whoever could write to the store could have made them`;
  const how = `They can still be read: to take them, run flexfs repair ${shellWords([store])} --trust-unsigned before any gc`;
  return printable(trustsUnsigned ? what : `${what}. ${how}`);
}

/** Prints the result, and sets the exit code. Returns true if no damage is left but accepted loss. */
export function reportRepair(asked: Asked, result: RepairResult): boolean {
  const {
    verification,
    removed = NOTHING_REMOVED,
    obstacle,
    isAccepted,
    healed,
    bytes,
    keptAs,
    url,
  } = result;
  const { requests = 0, sentBytes = 0, receivedBytes = 0 } = result;
  const [fresh, earlier] = splitAccepted(verification?.findings ?? []);
  const lossLines = linesOf([fresh.map(findingLine), removedLines(removed)]);
  const isLossAccepted = isAccepted && !fresh.some(({ isHarmless }) => isHarmless);
  const ok = !obstacle && (lossLines.length === 0 || isLossAccepted);
  if (!ok) process.exitCode = 1;
  const command = `flexfs repair ${shellWords([asked.store])}`;
  const verdict =
    lossLines.length > 0
      ? isLossAccepted
        ? 'This loss is accepted, and audit and verify will report only new damage:'
        : `${paint('red', 'DAMAGE')} remains. No copy of this was found:`
      : ok &&
        verification &&
        `${paint('green', earlier.length + removed.versions.length > 0 ? 'No new damage' : 'No damage')}${keptAs || healed > 0 ? ' is left: the store verifies' : ': there was nothing to mend'}`;
  report(
    asked,
    {
      ok,
      url: url ?? null,
      healed,
      bytes,
      lost: verification?.lost.count ?? 0,
      requests,
      sentBytes,
      receivedBytes,
      keptAs: keptAs ?? null,
      failures: (isLossAccepted ? [] : fresh).map(findingJson),
      accepted: [...earlier, ...(isLossAccepted ? fresh : [])].map(findingJson),
      ...removedJson(removed),
      obstacle: obstacle ?? null,
    },
    doneLines(result),
    verdict,
    lossLines,
    acceptedLine(earlier),
    unsignedLine(removed, asked),
    obstacle
      ? printable(`Not finished: ${obstacle}`)
      : !ok &&
          printable(
            `The store can be used as it is. ${command} --from URL tries a replica, and --accept-loss accepts the loss`,
          ),
  );
  return ok;
}
