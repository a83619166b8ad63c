/** Resolves the address of a Git remote, the part after `flexfs::`, to the path of a store. */
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { encodeName } from '../../encoding/text.js';
import { askGit } from '../../git/repository.js';
import { isUrl } from '../../remote/urls.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { findTarget, textPath } from '../input/target.js';

export function storeAt(address: string | undefined): string {
  if (!address) throw new UsageError('Git runs this program; use git push flexfs::/path/to/store.db main');
  if (isUrl(address))
    throw new UnableError(
      'a Git remote must be a store on this machine; flexfs clone and flexfs push carry it to a URL',
    );
  const path = textPath('store', address.replace(/^~(?=\/)/, homedir()));
  return existsSync(path) ? findTarget(path).store : path;
}

export interface GitRemote {
  readonly name: string;
  /** The address as the user typed it. */
  readonly address: string;
  readonly store: string;
}

/**
 * Rewrites a relative address in Git's config as an absolute one. When Git clones, it does that for a local
 * path but not for a helper's address, which would then be wrong from inside the clone.
 */
export function makeAbsolute({ name, address, store }: GitRemote): void {
  if (/^~?\//.test(address)) return;
  const key = `remote.${name}.url`;
  if (askGit(['config', key]) === encodeName(`flexfs::${address}`))
    askGit(['config', key, `flexfs::${store}`]);
}

/**
 * Guesses whether Git is cloning, which it announces only when it fetches. Only a clone runs the helper from
 * outside a repository that has no refs.
 */
export function looksLikeClone(): boolean {
  const repository = resolve(process.env.GIT_DIR ?? '.');
  return (
    ![resolve('.'), resolve('.git')].includes(repository) && askGit(['for-each-ref', '--count=1']) === ''
  );
}
