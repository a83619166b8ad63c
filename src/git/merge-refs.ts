/** `pull --merge` for a Git volume: pushes the refs of one copy into another, by way of a scratch repository. */
import type { Conflict } from '../editing/merge-terms.js';
import type { Binary } from '../encoding/bytes.js';
import { showName } from '../encoding/text.js';
import { UnableError } from '../util/errors.js';
import { BRANCH_PREFIX, refsOf } from '../volume/git-names.js';
import { Volume } from '../volume/volume.js';
import type { WriterToken } from '../volume/writer-token.js';
import { objectFormatOf } from './kind.js';
import { idOf, receive, type Update } from './receive.js';
import { askGit, withScratchRepository } from './repository.js';
import { send } from './send.js';

function idsOf(volume: Volume): Map<Binary, string> {
  return new Map(refsOf(volume).map((ref) => [ref.name, idOf(volume, ref)]));
}

/** Adds our new refs to `theirs`, and fast-forwards the others. A ref that has diverged is kept as `NAME.conflict`. */
export function mergeRefs(token: WriterToken, ours: Volume) {
  const theirs = token.volume;
  const [theirIds, ourIds] = [idsOf(theirs), idsOf(ours)];
  const differing = [...ourIds].filter(([name, id]) => theirIds.get(name) !== id);
  const fetch = (volume: Volume, ids: Map<Binary, string>) => {
    const wanted = differing.flatMap(([name]) => ids.get(name) ?? []);
    return send(volume, wanted, { followsTags: false });
  };
  const push = async (update: Omit<Update, 'isForced'>) =>
    (await receive(token, [{ ...update, isForced: false }])).get(update.name);
  return withScratchRepository(`${theirs.path}-git-`, objectFormatOf(ours) ?? 'sha1', async () => {
    await fetch(ours, ourIds);
    await fetch(theirs, theirIds);
    const conflicts: Conflict[] = [];
    let paths = 0;
    for (const [name, source] of differing) {
      const expected = theirIds.get(name) ?? '';
      const isBehind =
        name.startsWith(BRANCH_PREFIX) &&
        askGit(['merge-base', '--is-ancestor', source, expected]) !== undefined;
      if (isBehind) continue;
      paths++;
      if (!(await push({ source, name, expected }))) continue;
      // A ref cannot lie under another, so a name that clashes in that way loses its slashes.
      const stem = expected ? name : name.replace(/(?<=^refs\/[^/]+\/.*)\//g, '-');
      let keptAs = `${stem}.conflict`;
      for (let count = 2; theirIds.has(keptAs) || ourIds.has(keptAs); count++)
        keptAs = `${stem}.conflict-${count}`;
      const refusal = await push({ source, name: keptAs, expected: '' });
      if (refusal)
        throw new UnableError(
          `cannot keep ${showName(name)}: ${refusal}; fetch from both copies with git, and push to the remote's`,
        );
      conflicts.push({ path: name, clash: 'content', keptAs });
    }
    return { version: theirs.tip.number, paths, conflicts };
  });
}
