import { UsageError } from '../errors.js';
import type { Access, Remote } from './remote.js';

export const VOLUME_NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$/;
export const VOLUME_NAME_RULE =
  'up to 100 letters, digits, dots, dashes and underscores, and starts with a letter or digit';

export function isUrl(text: string): boolean {
  return /^[a-z][a-z0-9+]*:\/\//i.test(text);
}

/** A token goes into a header, so it is held to what that can carry. */
export function checkToken(token: string, what: string): string {
  if (/^[!-~]{1,512}$/.test(token)) return token;
  throw new UsageError(`${what} must be up to 512 ASCII letters, digits and signs, with no spaces`);
}

/** One spelling for each remote, since anchors and caches go by it. */
export function canonicalUrl(given: string): string {
  if (/^[^/]*\/\/[^/]*@/.test(given)) {
    throw new UsageError('a URL must not hold a password; set FLEXFS_TOKEN, or use --token-file');
  }
  const url = URL.canParse(given) ? new URL(given) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || /[?#]|\/\.\.?(\/|$)/.test(given)) {
    throw new UsageError(`'${given}' is not a remote; write it as https://host/volume`);
  }
  const path = url.pathname.replace(/\/+$/, '');
  if (!VOLUME_NAME.test(path.slice(path.lastIndexOf('/') + 1))) {
    throw new UsageError(`${given} must end with the name of a volume, which has ${VOLUME_NAME_RULE}`);
  }
  return url.origin + path;
}

export async function connect(access: Access): Promise<Remote> {
  return new (await import('./http/http-remote.js')).HttpRemote(access);
}
