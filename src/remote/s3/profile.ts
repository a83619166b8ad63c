/** Finds the S3 endpoint, region and credentials by the conventions of the AWS tools. */
import { execFile } from 'node:child_process';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { UnableError, UsageError } from '../../util/errors.js';
import { packageFile } from '../../util/package-files.js';
import type { Variables } from '../remote.js';
import { readUserFile } from '../user-files.js';
import { parseAwsFiles, readAwsFile, sdkName } from './aws-files.js';
import { DEFAULT_REGION } from './region.js';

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

export type CredentialsRequest = { profile: string; region: string; paths: string[]; texts: string[] };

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

function noCredentials(cause: string): UnableError {
  const advice = 'set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or check the AWS profile';
  return new UnableError(`there are no S3 credentials (${cause.trim().replace(/\s+/g, ' ')}); ${advice}`);
}

function fromKeys(accessKey?: string, secretKey?: string, sessionToken?: string): Credentials {
  if (!accessKey || !secretKey) throw noCredentials('a key is missing');
  return { accessKey, secretKey, sessionToken: sessionToken || undefined, expiry: Infinity };
}

async function fromSdk(request: CredentialsRequest, variables: Variables): Promise<Credentials> {
  const program = packageFile('dist/remote/s3/credentials-process.js');
  // Unlike the option `timeout`, a signal does not wait for the end of a process that is stuck on a disk.
  const options = { cwd: '/', env: { ...process.env, ...variables }, signal: AbortSignal.timeout(60_000) };
  const running = promisify(execFile)(process.execPath, [program], options);
  running.child.stdin?.on('error', () => {}).end(JSON.stringify(request));
  const { stdout } = await running.catch((error: Error) => {
    throw noCredentials(options.signal.aborted ? 'their source does not answer' : error.message);
  });
  const answer = JSON.parse(stdout) as Variables | string;
  if (typeof answer === 'string') throw noCredentials(answer);
  const keys = fromKeys(answer.accessKeyId, answer.secretAccessKey, answer.sessionToken);
  return { ...keys, expiry: Date.parse(answer.expiration ?? '') || Infinity };
}

function endpointOf(given: string | undefined): URL | undefined {
  if (!given) return undefined;
  const url = URL.canParse(given) ? new URL(given) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url;
  throw new UsageError('the S3 endpoint must be http(s)://host or http(s)://host:port, with no path');
}

function pathsOf(env: Variables): string[] {
  const config = env.AWS_CONFIG_FILE || join(homedir(), '.aws/config');
  return [config, env.AWS_SHARED_CREDENTIALS_FILE || join(homedir(), '.aws/credentials')];
}

/** A text that changes whenever a setting in one of the AWS files does. */
export async function stampOfFiles(env: Variables): Promise<string> {
  return (await Promise.all(pathsOf(env).map(readAwsFile))).join();
}

async function readAuthority(path: string): Promise<string> {
  const content = await readUserFile(path);
  if (!content) throw new UnableError(`the AWS profile's ca_bundle ${path} does not exist`);
  return Buffer.from(content).toString();
}

function isVirtualHosted(style: string, endpoint: URL | undefined): boolean {
  if (!['auto', 'path', 'virtual'].includes(style))
    throw new UsageError(`the profile's addressing_style must be auto, path or virtual, not '${style}'`);
  // A bucket's name cannot be a subdomain of an IP address.
  return endpoint ? style === 'virtual' && !/^(\[|[\d.]+$)/.test(endpoint.hostname) : style !== 'path';
}

export async function loadProfile(env: Variables): Promise<Profile> {
  const name = env.AWS_PROFILE || env.AWS_DEFAULT_PROFILE || 'default';
  const [profile, paths] = [sdkName(name), pathsOf(env)];
  const texts = await Promise.all(paths.map(readAwsFile));
  // The SDK is slow to load, so it is skipped when there are no files to parse.
  const files = texts.some(Boolean) ? await parseAwsFiles(paths, texts) : undefined;
  const shared = files?.credentialsFile[profile];
  const own = { ...files?.configFile[profile], ...shared };
  if (name !== 'default' && !own.exists)
    throw new UnableError(`there is no AWS profile ${name}; check AWS_PROFILE`);
  const services = files?.configFile[`services.${own.services}`];
  const region = env.AWS_REGION || env.AWS_DEFAULT_REGION || own.region;
  const bundle = env.AWS_CA_BUNDLE || own.ca_bundle;
  const ignoresEndpoints = /^true$/i.test(
    env.AWS_IGNORE_CONFIGURED_ENDPOINT_URLS ?? own.ignore_configured_endpoint_urls ?? '',
  );
  const given =
    env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || services?.['s3.endpoint_url'] || own.endpoint_url;
  // If the section is missing, requests that were meant for another service would go to Amazon.
  if (own.services && !services && !given && !ignoresEndpoints)
    throw new UnableError(
      `the AWS profile ${name} names [services ${own.services}], but the config file has no such section`,
    );
  const endpoint = ignoresEndpoints ? undefined : endpointOf(given);
  return {
    endpoint,
    isVirtualHosted: isVirtualHosted(own['s3.addressing_style'] || own.addressing_style || 'auto', endpoint),
    region,
    authority: bundle ? await readAuthority(pathOf(bundle)) : undefined,
    // This is the AWS CLI's order. The SDK alone would mix the keys of one file with the token of the other.
    async credentials() {
      if (env.AWS_ACCESS_KEY_ID)
        return fromKeys(env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN);
      if (!own.role_arn && shared?.aws_access_key_id)
        return fromKeys(shared.aws_access_key_id, shared.aws_secret_access_key, shared.aws_session_token);
      if (own.role_arn && !(own.source_profile || own.credential_source || own.web_identity_token_file))
        throw noCredentials('role_arn needs a source_profile or a credential_source');
      return fromSdk({ profile, region: region || DEFAULT_REGION, paths, texts }, env);
    },
  };
}
