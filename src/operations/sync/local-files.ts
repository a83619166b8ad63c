/** Carries the files that stay on this machine over to a head that has come from elsewhere. */
import { emptyTreeLike } from '../../editing/tree-draft.js';
import type { Binary } from '../../encoding/bytes.js';
import { Link, sameList } from '../../flexlist/node.js';
import { ignoredTreesOf, listsOf, type Branch, type Head, type LocalIgnored } from '../../format/head.js';
import { type Ignored, NO_IGNORED } from '../../format/ignored.js';
import type { Job } from '../../util/job.js';
import { Drive } from '../../volume/drive.js';
import { withSharedChanges } from '../../volume/ignoring/local.js';
import { settingsOf } from '../../volume/settings.js';
import { Tree } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { WriterToken } from '../../volume/writer-token.js';
import type { Join } from './join.js';

/** True if a store at `ours` cannot take `theirs` as it is, because it has or may get local files. */
export function mindsLocalFiles({ head, signingKey, encryption }: Volume, theirs: Head): boolean {
  const mayGetSome =
    settingsOf({ head: theirs }).hasLocalRules &&
    signingKey?.publicKey === theirs.publicKey &&
    encryption.isReadable;
  return head.local !== undefined || (mayGetSome === true && ignoredTreesOf(head).some(({ tree }) => tree));
}

/** The branch that shows a head's shared ignored files. While there are none, any can, and `usual` does. */
function showingBranch({ branches, ignored }: Head, usual: Binary): Branch | undefined {
  const sharing = branches.filter((each) => !each.ignored);
  const showing = sharing.filter(({ tip }) => !ignored?.tree || tip === ignored.beside);
  return showing.find(({ name }) => name === usual) ?? showing.at(0);
}

/** Resolves to the head `result`, with our local files in it. */
export async function withLocalFiles(own: WriterToken, result: Head, join: Join, job: Job): Promise<Head> {
  const [{ volume }, { carrier, inodes }] = [own, join];
  if (!mindsLocalFiles(volume, result)) return result;
  const token = own.on(volume.draftAt(result));
  const draft = token.volume;
  const ofForks = volume.head.branches.flatMap(({ line, ignored }) =>
    ignored ? { fork: line + 1, ignored } : [],
  );
  for (const { fork, ignored: shared } of [
    { fork: 0, ignored: volume.head.ignored ?? NO_IGNORED },
    ...ofForks,
  ]) {
    const line = carrier.branchLines.get(fork - 1) ?? fork - 1;
    const local = volume.head.local?.find((each) => each.fork === fork) ?? shared;
    const own =
      volume.head.branches.find(({ tip, ignored }) => !ignored && tip === local.beside)?.name ??
      volume.branch;
    const branch =
      fork > 0 ? result.branches.find((each) => each.line === line) : showingBranch(result, join.nameOf(own));
    const theirs: Ignored | undefined = fork > 0 ? branch?.ignored : (result.ignored ?? NO_IGNORED);
    if (!theirs) continue;
    const treeOf = (root: Link) => new Tree(volume.nodes, volume.names, root);
    const newer = draft.versions.rootOf(branch?.tip ?? theirs.beside) ?? draft.tip.tree;
    // The placeholders give each ignored file its path, so our old version is not needed. A cache may be unable to read it.
    const before = new Drive(
      emptyTreeLike(draft, treeOf(newer)),
      await inodes.tableOf(shared.tree, job, { isIgnored: true }),
    );
    const after = new Drive(treeOf(newer), theirs.tree);
    const start = { ...local, tree: await inodes.tableOf(local.tree, job, { isIgnored: true }) };
    // A cache may not have the content of what was shared so far, and the remote is about to collect that.
    const edited = withSharedChanges(draft, start, before, after, !volume.onDemand);
    // With its earlier version as `beside`, the next step sees whether the rules have changed.
    const beside = branch ? (carrier.numberOf(shared.beside) ?? result.nextVersion) : theirs.beside;
    const entry: LocalIgnored = { ...edited, beside, fork: fork > 0 ? line + 1 : 0 };
    token.change((transaction) => {
      transaction.set({ local: [...(transaction.head.local ?? []), entry] });
      if (!branch) return;
      transaction.useBranch(branch.name);
      transaction.append(
        { tree: transaction.tip.tree, cause: 'change', program: 'flexfs' },
        { edited, arrivals: { places: [], ruleFolders: [] }, guardsDatabases: false },
      );
    });
  }
  return draft.head;
}

/** True if two heads give a remote the same versions and ignored files. */
export function sharesSame(a: Head, b: Head): boolean {
  const [first, second] = [a, b].map((head) => listsOf({ ...head, local: undefined }));
  return first.every((list, index) => sameList(list, second[index]));
}
