/**
 * Finds the S3 endpoint, region and credentials by the conventions of the AWS tools. The instance metadata
 * service is never contacted.
 */
import { exec } from 'node:child_process';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { toHex } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { UnableError, UsageError, messageOf } from '../../util/errors.js';
import type { Variables } from '../remote.js';
import { readUserFile } from '../user-files.js';
import { readAwsFiles } from './aws-files.js';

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
  /** True if the bucket's name goes into the host name, and not into the path. */
  readonly isVirtualHosted: boolean;
  credentials(): Promise<Credentials>;
}

const PATH_VARIABLES = ['AWS_CONFIG_FILE', 'AWS_SHARED_CREDENTIALS_FILE', 'AWS_CA_BUNDLE'];

function pathOf(given: string): string {
  return resolve(given.replace(/^~(?=\/)/, homedir));
}

/** This process's `AWS_*` variables, in a form that means the same to a daemon in another directory. */
export function awsVariables(): Variables {
  return Object.fromEntries(
    Object.entries(process.env)
      .filter(([name]) => name.startsWith('AWS_'))
      .map(([name, value]) => [name, value && PATH_VARIABLES.includes(name) ? pathOf(value) : value]),
  );
}

function fromKeys(accessKey?: string, secretKey?: string, sessionToken?: string): Credentials {
  if (accessKey && secretKey)
    return { accessKey, secretKey, sessionToken: sessionToken || undefined, expiry: Infinity };
  throw new UnableError(
    'there are no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a profile that has keys or a credential_process',
  );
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

function filesOf(env: Variables) {
  return {
    config: env.AWS_CONFIG_FILE || join(homedir(), '.aws/config'),
    credentials: env.AWS_SHARED_CREDENTIALS_FILE || join(homedir(), '.aws/credentials'),
  };
}

/** A text that changes whenever one of the AWS files does. */
export async function stampOfFiles(env: Variables): Promise<string> {
  const contents = await Promise.all(Object.values(filesOf(env)).map(readUserFile));
  return contents.map((content) => content && toHex(sha256(content))).join();
}

async function readAuthority(path: string): Promise<string> {
  const content = await readUserFile(path);
  if (!content) throw new UnableError(`the AWS profile's ca_bundle ${path} does not exist`);
  return Buffer.from(content).toString();
}

function isVirtualHosted(style: string, endpoint: URL | undefined): boolean {
  if (!['auto', 'path', 'virtual'].includes(style))
    throw new UsageError(`the profile's addressing_style must be auto, path or virtual, not '${style}'`);
  // An address cannot have a bucket's name put before it.
  return endpoint ? style === 'virtual' && !/^(\[|[\d.]+$)/.test(endpoint.hostname) : style !== 'path';
}

export async function loadProfile(env: Variables): Promise<Profile> {
  const name = env.AWS_PROFILE || env.AWS_DEFAULT_PROFILE || 'default';
  const files = await readAwsFiles(filesOf(env));
  const sections = [files.configured(name), files.credentials(name)];
  if (name !== 'default' && !sections.some(Boolean))
    throw new UnableError(`there is no AWS profile ${name}; check AWS_PROFILE`);
  const own = { ...sections[0], ...sections[1] };
  const services = own.services ? files.services(own.services) : undefined;
  const bundle = env.AWS_CA_BUNDLE || own.ca_bundle;
  const ignoresEndpoints = /^true$/i.test(
    env.AWS_IGNORE_CONFIGURED_ENDPOINT_URLS ?? own.ignore_configured_endpoint_urls ?? '',
  );
  const isOverridden =
    ignoresEndpoints || env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || own.endpoint_url;
  // Without its section, requests that were meant for another service would go to Amazon.
  if (own.services && !services && !isOverridden)
    throw new UnableError(
      `the AWS profile ${name} names [services ${own.services}], but the config file has no such section`,
    );
  const given =
    env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || services?.['s3.endpoint_url'] || own.endpoint_url;
  const endpoint = ignoresEndpoints ? undefined : endpointOf(given);
  return {
    endpoint,
    isVirtualHosted: isVirtualHosted(own['s3.addressing_style'] || own.addressing_style || 'auto', endpoint),
    region: env.AWS_REGION || env.AWS_DEFAULT_REGION || own.region,
    authority: bundle ? await readAuthority(pathOf(bundle)) : undefined,
    // The sources are tried in the AWS tools' order, and all parts of the credentials come from one source.
    async credentials() {
      if (env.AWS_ACCESS_KEY_ID)
        return fromKeys(env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN);
      if (own.role_arn) {
        throw new UnableError(
          `flexfs assumes no roles; use a profile with credential_process = aws configure export-credentials --profile ${name}`,
        );
      }
      const [configured, shared] = sections;
      if (own.credential_process && !shared?.aws_access_key_id)
        return fromProcess(decodeURIComponent(own.credential_process));
      const keys = shared?.aws_access_key_id ? shared : configured;
      return fromKeys(keys?.aws_access_key_id, keys?.aws_secret_access_key, keys?.aws_session_token);
    },
  };
}
