import type { Binary } from '../encoding/bytes.js';
import { decodeName, encodeName } from '../encoding/text.js';
import type { Place } from '../format/inode.js';
import { FolderImporter, type Imported } from '../host/importer.js';
import { type Skipped } from '../host/reader.js';
import { mountTable } from '../mounts/mount-table.js';
import { UnableError } from '../util/errors.js';
import { stateDirectory } from '../util/state-directory.js';
import { canonicalPath, contains, fileIdentity } from '../util/system.js';
import { isWithin, type Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import type { WriteContext } from './context.js';
import { commandAuthor } from './runs.js';
import { editTree, type TipChange } from './tree-edit.js';

export interface ImportRequest {
  /** A canonical path of this machine. */
  readonly from: Binary;
  readonly to: Path;
}

/** What an import leaves out: the store's files, which it is writing, the drive itself, and the keys among flexfs's state. */
function ownFilesOf({ path }: Volume): Skipped {
  const files = ['', '-wal', '-shm', '-lock', '-spare', '-intents'].map((end) => path + end);
  const mounts = mountTable().flatMap(({ isFlexfs, source, directory }) =>
    isFlexfs && source === path ? directory : [],
  );
  const state = canonicalPath(stateDirectory());
  return {
    paths: [...files, ...mounts, state].map(encodeName),
    identities: [...files, state].map(fileIdentity).filter(Boolean),
  };
}

/** Copies a folder in, as one version. Until that is made, the volume is as it was. */
export async function importFolder(
  context: WriteContext,
  { from, to, pid }: ImportRequest & { readonly pid?: number },
): Promise<TipChange & Imported & { notices: string[]; isSteady: boolean }> {
  const { fs, volume } = context;
  if (ownFilesOf(volume).paths.some((path) => contains(path, from)))
    throw new UnableError(
      `${decodeName(from)} is in the volume or belongs to flexfs; cp -a copies within a drive`,
    );
  let result = { files: 0, bytes: 0, notices: [] as string[], isSteady: true };
  const isImported = (place: Place) => isWithin(fs.tree.pathAt(place), to);
  const change = await editTree(context, {
    describe: { ...commandAuthor(fs, pid), cause: 'import' },
    prepare: () => fs.saves.autosave((_, { places }) => places.some(isImported)),
    async plan(draft, job) {
      const importer = new FolderImporter(draft, job, to);
      const outcome = await importer.run({ top: from, skipped: ownFilesOf(volume) });
      result = { ...importer.done, ...outcome };
      return true;
    },
  });
  return { ...change, ...result };
}
