import { shellWords } from '../../encoding/shell.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import { isInRepository, largestPaths, usageOf, type PathUsage } from '../../history/search/usage.js';
import { readVolume } from '../../operations/client/read.js';
import { oldIgnoredTrees } from '../../operations/merge-bases.js';
import { UnableError, unlessDamaged } from '../../util/errors.js';
import { RULE_FILE, escapePattern } from '../../volume/ignore-rules/patterns.js';
import { PathRules } from '../../volume/ignore-rules/rules.js';
import { isWithin, joinPath, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { defineCommand, word } from '../command.js';
import { workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { pathIn } from '../input/words.js';
import { relativePath } from '../output/changes.js';
import { paint, print } from '../output/print.js';
import { showSize } from '../output/units.js';
import { printAll, searchTarget, searching } from '../search.js';

function row(history: string, live: string, versions: string, path: string): string {
  return `${history.padStart(10)}  ${live.padStart(10)}  ${versions.padStart(8)}  ${path}`;
}

function usageRow({ historyBytes, liveBytes, versions }: PathUsage, name: string): string {
  return row(showSize(historyBytes), showSize(liveBytes), String(versions), name);
}

function holdsRepository({ path, children }: PathUsage): boolean {
  return isInRepository(path) || children.some(holdsRepository);
}

/** The lines for a rule file in the folder `here`, and the purge, that would save most. */
function adviceLines(volume: Volume, top: PathUsage, here: Path, chosen: string | undefined): string[] {
  const rules = new PathRules(volume.rules, volume.versions.treeOf(volume.tip));
  // A name that would have to be shown with escapes could not be copied from the terminal.
  const isPlain = ({ path }: PathUsage) => printable(decodeName(path)) === decodeName(path);
  const largest = largestPaths(top).filter((usage) => isPlain(usage) && !holdsRepository(usage));
  if (largest.length === 0 || volume.kind.isFedByPushes) return [];
  const folder = largest.every(({ path }) => path !== here && isWithin(path, here)) ? here : '';
  const patterns = largest
    .filter(({ path, isFolder }) => !rules.ignores(path, isFolder))
    .map(
      ({ path, isFolder }) =>
        `  ${decodeName(escapePattern(`/${relativePath(path, folder)}`))}${isFolder ? '/' : ''}`,
    );
  const paths = largest.map(({ path }) => decodeName(relativePath(path, here)).replace(/^-/, './-'));
  const bytes = showSize(largest.reduce((sum, { historyBytes }) => sum + historyBytes, 0));
  const ruleFile = showName(relativePath(joinPath(folder, RULE_FILE), here));
  return [
    '',
    ...(patterns.length > 0
      ? [`If you need no history of these, add them to ${ruleFile}:`, ...patterns]
      : []),
    `${patterns.length > 0 ? 'After that, this' : 'This'} removes their history for good, and frees about ${bytes}:`,
    printable(`  flexfs ${shellWords(['purge', ...(chosen === undefined ? [] : ['-C', chosen]), ...paths])}`),
  ];
}

export const command = defineCommand({
  usage: 'du [path]',
  summary: 'Show what each entry of a folder costs, now and in history',
  examples: [['du ~/work', 'List the entries of ~/work, with the largest history first']],
  options: (cli) =>
    cli.positional('path', word('The folder or file to measure [default: the folder that you are in]')),
  async run(options) {
    const target = searchTarget(options);
    const here = workingFolder(target, options.C);
    await readVolume(terminal, target, ({ volume }) => {
      const path = pathIn(volume, target);
      const top = searching((how) =>
        usageOf(
          volume,
          path,
          how,
          unlessDamaged(() => oldIgnoredTrees(volume)),
        ),
      );
      if (!top)
        throw new UnableError(
          `neither the drive nor any version has ${decodeName(path)}; flexfs find lists the paths`,
        );
      const entries = top.isFolder || top.children.length > 0 ? top.children : [top];
      if (!options.json) print(row('History', 'Now', 'Versions', 'Path'));
      printAll(options.json, entries, {
        json: ({ path, liveBytes, historyBytes, versions, ignoredBytes }) => ({
          path: decodeName(path),
          liveBytes,
          historyBytes,
          versions,
          ignoredBytes,
        }),
        line: (usage) => {
          const ignored =
            usage.ignoredBytes > 0 ? paint('dim', `  (${showSize(usage.ignoredBytes)} ignored)`) : '';
          return usageRow(
            usage,
            `${showName(relativePath(usage.path, here))}${usage.isFolder ? '/' : ''}${ignored}`,
          );
        },
      });
      if (!options.json) print(usageRow(top, 'in all'), ...adviceLines(volume, top, here, options.C));
    });
  },
});
