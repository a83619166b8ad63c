import { decodeName, encodeName, showName } from '../../encoding/text.js';
import { changeVolume } from '../../operations/client/change.js';
import { readVolume } from '../../operations/client/read.js';
import { UsageError } from '../../util/errors.js';
import { LATEST, checkLabel, tagsOf } from '../../volume/labels.js';
import { VERSION_HELP, defineCommand, flag, word } from '../command.js';
import { findTarget } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { versionNamed } from '../input/versions.js';
import { labelLines } from '../output/labels.js';
import { report } from '../output/print.js';

export const command = defineCommand({
  usage: 'tag [name] [at]',
  summary: 'Name a version, which keeps it from being pruned; or list the tags',
  examples: [['tag submitted', 'Name the latest version, so that it opens as .versions/submitted']],
  options: (cli) =>
    cli
      .positional('name', word('The name of the tag; without it, the tags are listed'))
      .positional('at', word(`${VERSION_HELP} [default: latest]`))
      .option('delete', { ...flag('Remove the tag, and keep the version'), alias: 'd' })
      .option('force', flag('Move the tag if it exists already'))
      .conflicts('delete', ['at', 'force']),
  async run(options) {
    const target = findTarget(options.C);
    const { name } = options;
    if (name === undefined) {
      if (options.delete) throw new UsageError('name the tag to delete');
      const tags = await readVolume(terminal, target, ({ volume }) =>
        tagsOf(volume).map((tag) => ({
          name: decodeName(tag.name),
          version: tag.version,
          time: new Date(volume.versions.get(tag.version).time).toISOString(),
        })),
      );
      return report(options, tags, ...labelLines(tags));
    }
    const label = encodeName(name);
    if (options.delete) {
      const version = await changeVolume(terminal, target, { name: 'deleteTag', label });
      return report(
        options,
        { name, version },
        `Deleted the tag ${showName(label)}, which named version ${version}`,
      );
    }
    checkLabel(label);
    const version = await versionNamed(target, options.at ?? LATEST);
    await changeVolume(terminal, target, { name: 'tag', label, version, force: options.force ?? false });
    report(options, { name, version }, `Tagged version ${version} as ${showName(label)}`);
  },
});
