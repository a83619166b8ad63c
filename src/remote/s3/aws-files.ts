/** The AWS tools' config and credentials files, parsed by the AWS SDK's loader. */
import type * as Loader from '@smithy/shared-ini-file-loader';
import { decodeTyped } from '../../encoding/text.js';
import { load } from '../../util/package-files.js';
import { readUserFile } from '../user-files.js';

type Section = Readonly<Record<string, string | undefined>> | undefined;

/**
 * Nested keys are joined by a dot, as in `s3.endpoint_url`. The value of `credential_process` is
 * percent-encoded.
 */
export interface AwsFiles {
  configured(profile: string): Section;
  credentials(profile: string): Section;
  services(name: string): Section;
}

/** The loader allows few characters in a section's name, so names are passed to it in hex. */
function nameKey(name: string): string {
  return name === 'default' ? name : Buffer.from(name).toString('hex');
}

/**
 * Rewrites a file into the syntax that the loader accepts. People write these files for the AWS CLI, which
 * also allows any name for a profile, `key: value`, capitals in keys, a section that is indented as a whole,
 * and `#` in a command.
 */
function respell(text: string): string {
  let margin: number | undefined;
  const lines = text.split(/\r\n?|\n/).map((line) => {
    const [, kind = '', , name] =
      /^\s*\[\s*((?:profile|services)(?=\s))?\s*(["']?)(.*?)\2\s*\]/.exec(line) ?? [];
    const [, indent, key, value] = /^(\s*)(\w+)\s*[=:](.*)$/.exec(line) ?? [];
    if (name !== undefined) margin = undefined;
    // The loader leaves out a section with no values, but an empty profile exists all the same.
    if (name !== undefined) return `[${`${kind} ${nameKey(name)}`.trim()}]\nexists = true`;
    if (key === undefined) return '';
    const start = `${indent.length > (margin ??= indent.length) ? ' ' : ''}${key.toLowerCase()}`;
    return `${start} =${start === 'credential_process' ? encodeURIComponent(value.trim()) : value}`;
  });
  return lines.join('\n');
}

/**
 * Reads a file here and not in the loader, which would treat an unreadable file as empty, and so send
 * requests to the wrong service.
 */
async function readText(file: string): Promise<string> {
  const bytes = await readUserFile(file);
  return bytes ? respell(decodeTyped(bytes) ?? Buffer.from(bytes).toString()) : '';
}

async function parse(config: string, credentials: string): ReturnType<typeof Loader.loadSharedConfigFiles> {
  // Loading the SDK takes a tenth of a second, so skip it when there are no files to parse.
  if (config + credentials === '') return { configFile: {}, credentialsFile: {} };
  const { externalDataInterceptor, loadSharedConfigFiles } = load(
    '@smithy/shared-ini-file-loader',
  ) as typeof Loader;
  const names = { configFilepath: 'flexfs:config', filepath: 'flexfs:credentials' };
  externalDataInterceptor.interceptFile(names.configFilepath, config);
  externalDataInterceptor.interceptFile(names.filepath, credentials);
  return loadSharedConfigFiles(names);
}

export async function readAwsFiles(paths: { config: string; credentials: string }): Promise<AwsFiles> {
  const [config, credentials] = await Promise.all([readText(paths.config), readText(paths.credentials)]);
  const { configFile, credentialsFile } = await parse(config, credentials);
  return {
    configured: (profile) => configFile[nameKey(profile)],
    credentials: (profile) => credentialsFile[nameKey(profile)],
    services: (name) => configFile[`services.${nameKey(name)}`],
  };
}
