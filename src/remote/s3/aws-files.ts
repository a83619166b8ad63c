/** Gives the AWS config and credentials files to the AWS SDK, which must not open a path that the user chose. */
import type * as Sdk from '@smithy/core/config';
import { decodeTyped } from '../../encoding/text.js';
import { load } from '../../util/package-files.js';
import { readUserFile } from '../user-files.js';

/**
 * Rewrites the syntax that the AWS CLI accepts and the SDK silently skips, since a skipped endpoint would send
 * requests to Amazon: spaces in names, `key: value`, capitals in keys, indented sections, and `#` in a command.
 */
function respell(text: string): string {
  let margin: number | undefined;
  const lines = text.split(/\r\n?|\n/).map((line) => {
    const [, kind = '', , name] =
      /^\s*\[\s*((?:profile|services|sso-session)(?=\s))?\s*(["']?)(.*?)\2\s*\]/.exec(line) ?? [];
    const [, indent, given, value] = /^(\s*)(\w+)\s*[=:]\s*(.*?)\s*$/.exec(line) ?? [];
    if (name !== undefined) margin = undefined;
    // The SDK leaves out a section with no values, but an empty profile exists all the same.
    if (name !== undefined) return `[${`${kind} ${sdkName(name)}`.trim()}]\nexists = true`;
    if (given === undefined) return '';
    const key = `${indent.length > (margin ??= indent.length) ? ' ' : ''}${given.toLowerCase()}`;
    if (key === 'credential_process' && /\s[#;]/.test(value))
      return `${key} = eval "$(echo ${Buffer.from(value).toString('base64')} | base64 -d)"`;
    const isName = key === 'services' || key === 'source_profile';
    return `${key} = ${isName ? sdkName(value.split(/\s+[#;]/)[0]) : value}`;
  });
  return lines.join('\n');
}

/** Escapes the characters that the SDK does not allow in the name of a section. */
export function sdkName(name: string): string {
  return name.replace(/[^\w@+.:/-]+/g, (other) => Buffer.from(other).toString('hex').replace(/../g, '%$&'));
}

export async function readAwsFile(path: string): Promise<string> {
  const bytes = await readUserFile(path);
  return bytes ? respell(decodeTyped(bytes) ?? Buffer.from(bytes).toString()) : '';
}

/** Has the SDK find these texts at these paths, and resolves to their sections. */
export function parseAwsFiles(
  [configFilepath, filepath]: string[],
  [config, credentials]: string[],
): ReturnType<typeof Sdk.loadSharedConfigFiles> {
  const { externalDataInterceptor, loadSharedConfigFiles } = load('@smithy/core/config') as typeof Sdk;
  externalDataInterceptor.interceptFile(configFilepath, config);
  externalDataInterceptor.interceptFile(filepath, credentials);
  return loadSharedConfigFiles({ configFilepath, filepath });
}
