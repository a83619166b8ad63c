/** The part of a URL after `flexfs::`. */
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { encodeName } from '../../encoding/text.js';
import { askGit } from '../../git/repository.js';
import { isUrl } from '../../remote/connect.js';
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
  /** As it was typed. */
  readonly address: string;
  readonly store: string;
}

/** Git makes a local path absolute as it clones, but keeps a helper's address, which then leads somewhere else. */
export function makeAbsolute({ name, address, store }: GitRemote): void {
  if (/^~?\//.test(address)) return;
  const key = `remote.${name}.url`;
  if (askGit(['config', key]) === encodeName(`flexfs::${address}`))
    askGit(['config', key, `flexfs::${store}`]);
}

/** Git says that it is cloning only when it fetches. But only a clone runs us outside of a repository with no refs. */
export function looksLikeClone(): boolean {
  const repository = resolve(process.env.GIT_DIR ?? '.');
  return (
    ![resolve('.'), resolve('.git')].includes(repository) && askGit(['for-each-ref', '--count=1']) === ''
  );
}
