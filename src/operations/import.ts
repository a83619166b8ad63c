import type { Binary } from '../encoding/bytes.js';
import { decodeName, encodeName } from '../encoding/text.js';
import type { Place } from '../format/inode.js';
import { NO_ADDON } from '../host/host-folder.js';
import { FolderImporter, type Imported } from '../host/importer.js';
import { HostReader } from '../host/reader.js';
import { mountTable } from '../mounts/mount-table.js';
import { UnableError } from '../util/errors.js';
import { stateDirectory } from '../util/state-directory.js';
import { canonicalPath, contains } from '../util/system.js';
import { isWithin, type Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import type { Context } from './context.js';
import { commandAuthor } from './runs.js';
import { editTree, type TipChange } from './tree-edit.js';

export interface ImportRequest {
  /** A canonical path of this machine. */
  readonly from: Binary;
  readonly to: Path;
}

/** The paths that an import must not touch: the store's files, which it is writing, and its mounts, which would wait for this thread. */
function ownPathsOf({ path }: Volume): Set<Binary> {
  const files = ['', '-wal', '-shm', '-lock', '-spare', '-intents'].map((end) => path + end);
  const mounts = mountTable().flatMap(({ isFlexfs, source, directory }) =>
    isFlexfs && source === path ? directory : [],
  );
  return new Set([...files, ...mounts, canonicalPath(stateDirectory())].map(encodeName));
}

/** Copies a folder in, as one version. Until that is made, the volume is as it was. */
export async function importFolder(
  context: Context,
  { from, to, pid }: ImportRequest & { readonly pid?: number },
): Promise<TipChange & Imported & { notices: string[] }> {
  const { fs, volume } = context;
  const own = ownPathsOf(volume);
  if ([...own].some((path) => contains(path, from)))
    throw new UnableError(
      `${decodeName(from)} is in the volume or belongs to flexfs; cp -a copies within a drive`,
    );
  let result = { files: 0, bytes: 0, notices: [] as string[] };
  const isImported = (place: Place) => isWithin(fs.tree.pathAt(place), to);
  const change = await editTree(context, {
    describe: { ...commandAuthor(fs, pid), cause: 'import' },
    onClash: 'replace',
    prepare: () => fs.saves.autosave((_, { places }) => places.some(isImported)),
    async plan(draft, job) {
      const reader = new HostReader(from, own);
      const importer = new FolderImporter(draft, reader, job, to);
      await importer.run();
      result = {
        ...importer.done,
        notices: [...(reader.hasAddon ? [] : [NO_ADDON]), ...reader.omissions.notices],
      };
      return true;
    },
  });
  return { ...change, ...result };
}
