/** Validates the URLs of remotes, and gives each one spelling. */
import { fileURLToPath, pathToFileURL } from 'node:url';
import { unlessFailed, UsageError } from '../util/errors.js';
import { canonicalPath } from '../util/system.js';

export const VOLUME_NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$/;
export const VOLUME_NAME_RULE =
  'up to 100 letters, digits, dots, dashes and underscores, and starts with a letter or digit';

export function isUrl(text: string): boolean {
  return /^[a-z][a-z0-9+]*:\/\//i.test(text);
}

/** A token is sent in an HTTP header, so it may hold only the characters that a header can carry. */
export function checkToken(token: string, what: string): string {
  if (/^[!-~]{1,512}$/.test(token)) return token;
  throw new UsageError(`${what} must be up to 512 ASCII letters, digits and signs, with no spaces`);
}

function canonicalBucket(given: string): string {
  const [bucket, ...parts] = given.slice('s3://'.length).split('/');
  if (!/^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/.test(bucket)) {
    throw new UsageError(
      `'${bucket}' cannot be a bucket, which has 3 to 63 small letters, digits, dots and dashes`,
    );
  }
  const prefix = parts.filter(Boolean);
  if (prefix.some((part) => /^\.\.?$|[\p{Cc}\p{Cs}]/u.test(part)) || Buffer.byteLength(given) > 900) {
    throw new UsageError(
      `the prefix of ${given.slice(0, 100)} is too long, or has control characters, . or .. in it`,
    );
  }
  return ['s3:/', bucket, ...prefix].join('/');
}

function pathInFileUrl(given: string): string {
  const path = /[?#]/.test(given) ? undefined : unlessFailed(() => fileURLToPath(given));
  if (path && !path.includes('\0')) return path;
  throw new UsageError(
    `'${given}' is not the URL of a file; write file:///path/to/copy.flexfs, or just the path`,
  );
}

export function diskUrlOf(path: string): string {
  return pathToFileURL(canonicalPath(path)).href;
}

/** The store that a `file:` URL names, or undefined for another URL. */
export function diskPathOf(url: string): string | undefined {
  return url.startsWith('file:') ? fileURLToPath(url) : undefined;
}

/** Normalises a remote's URL. Anchors and caches are keyed by URL, so each remote must have one spelling. */
export function canonicalUrl(given: string): string {
  if (/^[^/]*\/\/[^/]*@/.test(given)) {
    throw new UsageError('a URL must not hold a password; set FLEXFS_TOKEN, or use --token-file');
  }
  if (/^s3:\/\//i.test(given)) return canonicalBucket(given);
  if (/^file:\/\//i.test(given)) return diskUrlOf(pathInFileUrl(given));
  const url = URL.canParse(given) ? new URL(given) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || /[?#]|\/\.\.?(\/|$)/.test(given)) {
    throw new UsageError(
      `'${given}' is not a remote; write it as https://host/volume, s3://bucket/prefix or /path/to/copy.flexfs`,
    );
  }
  const path = url.pathname.replace(/\/+$/, '');
  if (!VOLUME_NAME.test(path.slice(path.lastIndexOf('/') + 1))) {
    throw new UsageError(`${given} must end with the name of a volume, which has ${VOLUME_NAME_RULE}`);
  }
  return url.origin + path;
}
