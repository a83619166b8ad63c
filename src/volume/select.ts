import { toText, type Binary } from '../encoding/bytes.js';
import { UnableError } from '../errors.js';
import type { Version } from '../format/version.js';
import type { Volume } from './volume.js';

export const LATEST = 'latest';

export function isVersionNumber(text: string): boolean {
  return /^(0|[1-9]\d{0,14})$/.test(text);
}

/** The version that a user means by a number, `latest` or a tag. */
export function selectVersion(volume: Volume, text: Binary): Version {
  if (text === LATEST) return volume.tip;
  if (isVersionNumber(text)) return volume.versions.get(Number(text));
  const tag = volume.names.find(volume.head.tags, text);
  if (tag) return volume.versions.get(tag.target);
  throw new UnableError(`there is no version or tag '${toText(text)}'; flexfs log lists the versions`);
}
