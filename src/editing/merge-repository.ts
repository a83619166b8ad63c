/** Joins two states of a Git repository that both sides have changed. Ours stays, and gains their objects and refs. */
import type { Binary } from '../encoding/bytes.js';
import { FileType, type Inode, newInode } from '../format/inode.js';
import { plainName } from '../volume/conflict-names.js';
import { baseName, parentPath, type Path, type Tree } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import type { Copier } from './copy.js';
import { entryAt } from './edits.js';
import { refsOf } from './git-files.js';
import { makeFolders, type TreeDraft } from './tree-draft.js';
import type { ChangedUnit } from './unit-edits.js';

function addFile(draft: TreeDraft, path: Path, text: string): void {
  const folder = draft.inode(makeFolders(draft, parentPath(path)).parent);
  const writer = draft.volume.writeFile(undefined);
  writer.write(0, Buffer.from(text));
  const file = { ...newInode(0, FileType.file | (folder.mode & 0o666), folder), content: writer.finish() };
  const place = { parent: folder.number, name: baseName(path) };
  if (draft.at(place)) draft.unlink(place);
  draft.attach(place, draft.create(file), draft.isIgnored(folder.number, folder.places[0]));
}

/**
 * Their branches go under `refs/remotes/NAME`, and all else that keeps one of their new commits alive, such as a tag or a stash,
 * under `refs/flexfs/NAME`. Returns the first of those, or undefined if the two cannot be joined like that.
 */
export async function joinRepositories(
  draft: TreeDraft,
  { paths, ours: { number } }: ChangedUnit & { readonly ours: Inode },
  their: { volume: Volume; base: Tree; tree: Tree; copier: Copier; name: Binary },
): Promise<Binary | undefined> {
  const { files } = their.volume;
  const [ours, theirs] = [draft.inode(number), their.tree.resolve(paths.theirs)];
  const shallowOf = (inode: Inode | undefined) => inode?.content?.hash;
  const isPlain = (tree: Tree | TreeDraft, top: Inode | undefined) =>
    tree.child(top, 'objects') && !tree.child(top, 'reftable');
  if (!isPlain(draft, ours) || !isPlain(their.tree, theirs)) return undefined;
  if (shallowOf(draft.child(ours, 'shallow')) !== shallowOf(their.tree.child(theirs, 'shallow')))
    return undefined;
  const [ourRefs, theirRefs] = [refsOf(draft.volume.files, draft, ours), refsOf(files, their.tree, theirs)];
  const baseRefs = refsOf(files, their.base, their.base.resolve(paths.base));
  if (new Set([...ourRefs.values(), ...theirRefs.values()].map(({ length }) => length)).size > 1)
    return undefined;

  const top = draft.pathAt(ours.places[0]);
  for (const objects of ['objects', 'lfs/objects']) {
    const entry = entryAt(their.tree, `${paths.theirs}/${objects}`);
    if (entry)
      await their.copier.copy(entry, {
        parent: makeFolders(draft, parentPath(`${top}/${objects}`)).parent,
        name: 'objects',
      });
  }
  // A ref from an earlier merge is replaced only if their side has moved it on from there. Nothing else may lead to its commit.
  const isTaken = (name: Binary) =>
    [...ourRefs].some(([ref, id]) => {
      const [found, kind, rest = ''] =
        new RegExp(`^(remotes|flexfs)/${name}(?:/(.*))?$`, 's').exec(ref) ?? [];
      const theirName = kind === 'remotes' ? `heads/${rest}` : rest;
      return found !== undefined && !(baseRefs.get(theirName) === id && theirRefs.has(theirName));
    });
  const stem = plainName(their.name);
  let name = stem;
  for (let count = 2; isTaken(name); count++) name = `${stem}-${count}`;
  for (const [ref, id] of theirRefs) {
    if (ref.startsWith('heads/'))
      addFile(draft, `${top}/refs/remotes/${name}/${ref.slice('heads/'.length)}`, `${id}\n`);
    else if (id !== ourRefs.get(ref) && id !== baseRefs.get(ref))
      addFile(draft, `${top}/refs/flexfs/${name}/${ref}`, `${id}\n`);
  }
  return `refs/remotes/${name}/`;
}
