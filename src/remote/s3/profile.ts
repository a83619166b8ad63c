/** Where a bucket is and who asks, by the conventions of the AWS tools. No metadata service is ever asked. */
import { exec } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { decodeTyped } from '../../encoding/text.js';
import { UnableError, UsageError, codeOf, messageOf } from '../../errors.js';

export type Variables = Readonly<Record<string, string | undefined>>;

export interface Credentials {
  readonly accessKey: string;
  readonly secretKey: string;
  readonly sessionToken?: string;
  readonly expiry: number;
}

export interface Profile {
  /** Absent for Amazon's own service. */
  readonly endpoint?: URL;
  readonly region?: string;
  readonly authority?: string;
  credentials(): Promise<Credentials>;
}

/** These files are not quite INI: a value runs to the end of its line, and indented lines belong to the key above. */
function sectionOf(file: string, names: readonly string[]): Variables | undefined {
  let text: string;
  try {
    const bytes = readFileSync(file);
    text = decodeTyped(bytes) ?? bytes.toString();
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
  let section: Record<string, string> | undefined;
  let [isInside, parent] = [false, ''];
  for (const line of text.split(/\r\n?|\n/)) {
    const title = /^\s*\[\s*(.*?)\s*\]/.exec(line)?.[1];
    if (title !== undefined) [isInside, parent] = [names.includes(title.replace(/\s+/g, ' ')), ''];
    if (!isInside) continue;
    section ??= {};
    const [, indent, key, value] = /^(\s*)(\w+)\s*=\s*(.*?)\s*$/.exec(line.replace(/\s[#;].*/, '')) ?? [];
    if (key === undefined) continue;
    if (indent && parent) section[`${parent}.${key}`] = value;
    else [section[key.toLowerCase()], parent] = [value, value ? '' : key];
  }
  return section;
}

async function fromProcess(command: string): Promise<Credentials> {
  try {
    const { stdout } = await promisify(exec)(command, { cwd: '/', timeout: 60_000 });
    const said = JSON.parse(stdout) as Variables;
    const {
      AccessKeyId: accessKey,
      SecretAccessKey: secretKey,
      SessionToken: sessionToken,
      Expiration,
    } = said;
    if (accessKey && secretKey)
      return { accessKey, secretKey, sessionToken, expiry: Date.parse(Expiration ?? '') || Infinity };
  } catch (error) {
    if (!(error instanceof SyntaxError))
      throw new UnableError(`the profile's credential_process failed: ${messageOf(error)}`);
  }
  throw new UnableError("the profile's credential_process printed no credentials");
}

function endpointOf(given: string | undefined): URL | undefined {
  if (!given) return undefined;
  const url = URL.canParse(given) ? new URL(given) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url;
  throw new UsageError('the S3 endpoint must be http(s)://host or http(s)://host:port, with no path');
}

export function loadProfile(env: Variables): Profile {
  const name = env.AWS_PROFILE || env.AWS_DEFAULT_PROFILE || 'default';
  const configuration = env.AWS_CONFIG_FILE || join(homedir(), '.aws/config');
  const sections = [
    sectionOf(configuration, [`profile ${name}`, ...(name === 'default' ? [name] : [])]),
    sectionOf(env.AWS_SHARED_CREDENTIALS_FILE || join(homedir(), '.aws/credentials'), [name]),
  ];
  if (name !== 'default' && !sections.some(Boolean))
    throw new UnableError(`there is no AWS profile ${name}; check AWS_PROFILE`);
  const own = { ...sections[0], ...sections[1] };
  const services = own.services ? sectionOf(configuration, [`services ${own.services}`]) : undefined;
  const bundle = env.AWS_CA_BUNDLE || own.ca_bundle;
  const [accessKey, secretKey, sessionToken] = env.AWS_ACCESS_KEY_ID
    ? [env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN]
    : [own.aws_access_key_id, own.aws_secret_access_key, own.aws_session_token];
  return {
    endpoint: endpointOf(
      env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || services?.['s3.endpoint_url'] || own.endpoint_url,
    ),
    region: env.AWS_REGION || env.AWS_DEFAULT_REGION || own.region,
    authority: bundle ? readFileSync(bundle, 'utf8') : undefined,
    async credentials() {
      if (accessKey && secretKey)
        return { accessKey, secretKey, sessionToken: sessionToken || undefined, expiry: Infinity };
      if (own.credential_process && !accessKey) return fromProcess(own.credential_process);
      throw new UnableError(
        'there are no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a profile that has keys or a credential_process',
      );
    },
  };
}
