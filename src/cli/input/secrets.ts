/**
 * Gets passphrases and tokens from a file, the environment or a prompt. They are never arguments, which `ps`
 * would show.
 */
import { resolve } from 'node:path';
import { Writable } from 'node:stream';
import { isatty } from 'node:tty';
import { parseDuration, parseSize } from '../../encoding/quantities.js';
import type { Secrets } from '../../encryption/keyring.js';
import type { KeyNeed } from '../../operations/frontend.js';
import { PROXY_VARIABLE } from '../../remote/network/proxy.js';
import type { Access } from '../../remote/remote.js';
import { awsVariables } from '../../remote/s3/profile.js';
import { checkToken } from '../../remote/urls.js';
import { UnableError, unlessFailed, UsageError } from '../../util/errors.js';
import type { Unlock } from '../../volume/opening/open.js';
import { notify } from '../output/print.js';
import { isRegularFile, readText } from './files.js';
import { LEAST_LIMIT } from '../../remote/network/pacer.js';

export interface SecretOptions {
  readonly passphraseFile?: string;
  readonly tokenFile?: string;
  readonly caFile?: string;
  readonly timeout?: string;
  readonly limitUpload?: string;
  readonly limitDownload?: string;
}

let options: SecretOptions = {};
const remembered = new Map<string, unknown>();

/** Stores the options for secrets, which every command has, so that they need not be passed around. */
export function useSecretOptions(given: SecretOptions): void {
  options = given;
}

/** Memoises a secret, since a pipe can be read only once and the user should be asked only once. */
async function once<Value>(name: string, get: () => Value | Promise<Value>): Promise<Value> {
  if (!remembered.has(name)) remembered.set(name, await get());
  return remembered.get(name) as Value;
}

async function ask(question: string): Promise<string | undefined> {
  if (!isatty(0)) return undefined;
  const { createInterface } = await import('node:readline/promises');
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  const terminal = createInterface({ input: process.stdin, output, terminal: true, historySize: 0 });
  process.stderr.write(question);
  const closed = new Promise<undefined>((resolve) => terminal.once('close', () => resolve(undefined)));
  const answer = await Promise.race([terminal.question('').catch(() => undefined), closed]);
  terminal.close();
  process.stderr.write('\n');
  if (answer === undefined) throw new UnableError('nothing was changed');
  return answer;
}

/** Returns the first line of `file`, or without a file the value of an environment variable. */
export function givenSecret(file: string | undefined, variable: string, read = readText): string | undefined {
  if (file === undefined) return process.env[variable] || undefined;
  const [line] = read(file).split(/\r\n?|\n/);
  if (line === '') throw new UsageError(`the first line of ${file} is empty`);
  return line;
}

export function givenPassphrase(): Promise<string | undefined> {
  return once('passphrase', () => givenSecret(options.passphraseFile, 'FLEXFS_PASSPHRASE'));
}

export function tokenFrom(file: string | undefined, read = readText): string | undefined {
  const token = givenSecret(file, 'FLEXFS_TOKEN', read)?.trim();
  return token === undefined ? token : checkToken(token, 'the token');
}

export async function newPassphrase(given: string | undefined, sources: string): Promise<string> {
  const passphrase = given ?? (await typedTwice(sources));
  if (passphrase !== passphrase.trim())
    notify(
      'warning: the passphrase begins or ends with white space, which counts as a part of it; flexfs passphrase changes it',
    );
  return passphrase;
}

async function typedTwice(sources: string): Promise<string> {
  const typed = await ask('New passphrase: ');
  if (!typed)
    throw new UsageError(typed === '' ? 'the passphrase is empty' : `a passphrase is needed; ${sources}`);
  if (typed !== (await ask('The same again: '))) throw new UsageError('the two passphrases differ');
  return typed;
}

/** Returns the function that unlocks an encrypted volume. `known` holds the secrets of a mount's daemon. */
export function unlockWith(need: KeyNeed, known?: Secrets): Unlock {
  return async (head) => {
    const secrets = known ?? (remembered.get(head.volumeId) as Secrets | undefined);
    if (secrets) return secrets;
    const question = need === 'wanted' ? 'Passphrase, or nothing to go on without: ' : 'Passphrase: ';
    const passphrase = (await givenPassphrase()) ?? (need === 'optional' ? undefined : await ask(question));
    if (passphrase)
      return once(head.volumeId, async () =>
        (await import('../../encryption/keyring.js')).unwrapSecrets(head, passphrase),
      );
    if (need !== 'needed') return undefined;
    throw new UnableError(
      'the volume is encrypted, and this needs its passphrase; set FLEXFS_PASSPHRASE, or use --passphrase-file',
    );
  };
}

export function timeoutMs(usual = 10_000): number {
  return options.timeout === undefined
    ? usual
    : Math.min(2 ** 28, parseDuration('--timeout', options.timeout));
}

function limitFrom(option: string, given: string | undefined): number | undefined {
  const limit = given === undefined ? undefined : parseSize(option, given);
  if (limit !== undefined && limit < LEAST_LIMIT)
    throw new UsageError(`${option} must be at least 32K, in bytes a second`);
  return limit;
}

/**
 * Gathers the credentials for a URL. `known` comes from a mount's daemon, and fills in whatever this command
 * was not given.
 */
export async function accessTo(url: string, known?: Access, { asks = true } = {}): Promise<Access> {
  const usual: Partial<Access> = known?.url === url ? known : {};
  const { caFile, tokenFile } = options;
  const isServer = url.startsWith('http');
  const given = isServer ? await once('token', () => tokenFrom(tokenFile)) : undefined;
  const typed = () =>
    once('typed token', () => ask(`Token for ${url}: `)).then(
      (text) => text && checkToken(text.trim(), 'the token'),
    );
  const toReread = (file?: string) => (file !== undefined && isRegularFile(file) ? resolve(file) : undefined);
  const proxies = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => PROXY_VARIABLE.test(name)),
  );
  return {
    url,
    variables: { ...usual.variables, ...proxies, ...(url.startsWith('s3:') && awsVariables()) },
    timeoutMs: timeoutMs(usual.timeoutMs),
    limits: {
      upload: limitFrom('--limit-upload', options.limitUpload) ?? usual.limits?.upload,
      download: limitFrom('--limit-download', options.limitDownload) ?? usual.limits?.download,
    },
    token:
      given ??
      usual.token ??
      (usual.tokenFile && unlessFailed(() => tokenFrom(usual.tokenFile))) ??
      (isServer && asks ? await typed() : undefined),
    tokenFile: given === undefined ? usual.tokenFile : toReread(tokenFile),
    authority: caFile === undefined ? usual.authority : await once('authority', () => readText(caFile)),
    authorityFile: caFile === undefined ? usual.authorityFile : toReread(caFile),
  };
}

/** Whoever gives a passphrase for a new volume expects it to be encrypted, which cannot be made up for later. */
export function unusedPassphrase(): UsageError {
  return new UsageError(
    'a passphrase was given, but the new volume would not be encrypted; create it with flexfs init --encrypt, or give no passphrase',
  );
}

/** The access to a remote that `remote add` has stored. The credentials given to this command may be another server's, so its own come first. */
export async function accessToKept(stored: Access): Promise<Access> {
  const access = await accessTo(stored.url, stored, { asks: false });
  const { tokenFile, authority, authorityFile } = stored;
  const token = stored.token ?? (tokenFile && unlessFailed(() => tokenFrom(tokenFile)));
  return {
    ...access,
    ...((token ?? tokenFile) && { token, tokenFile }),
    ...(authority && { authority, authorityFile }),
  };
}

/** What is stored of an access for later mounts. A token is stored only if no file has it, and a bucket's keys never are. */
export function storedAccess({ variables = {}, token, ...access }: Access): Access {
  const isKept = ([name]: [string, unknown]) => name.startsWith('AWS_') && !/KEY|TOKEN/.test(name);
  return {
    ...access,
    token: access.tokenFile ? undefined : token,
    variables: Object.fromEntries(Object.entries(variables).filter(isKept)),
  };
}
