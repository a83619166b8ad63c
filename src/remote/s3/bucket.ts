/** The objects under one prefix of a bucket. */
import type { IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type * as Minio from 'minio';
import {
  DamageError,
  FlexfsError,
  NoSpaceError,
  UnableError,
  UnreachableError,
  codeOf,
  messageOf,
} from '../../errors.js';
import { load } from '../../layout.js';
import { batchesOf } from '../../tasks.js';
import { TooLarge, networkError, readBody } from '../network.js';
import type { Access, Traffic } from '../remote.js';
import { loadProfile, type Profile } from './profile.js';
import { Throttled, Transport } from './transport.js';

const ATTEMPTS = 7;
const FIRST_PAUSE_MS = 100;
const RENEWAL_MS = 60_000;

const PASSING = [
  'ECONNRESET',
  'EPIPE',
  'SlowDown',
  'InternalError',
  'RequestTimeout',
  'ConditionalRequestConflict',
  'OperationAborted',
];
const WRONG_CREDENTIALS = ['InvalidAccessKeyId', 'SignatureDoesNotMatch', 'ExpiredToken', 'InvalidToken'];

export interface Listed {
  readonly name: string;
  readonly size: number;
  readonly time: number;
}

export class Bucket {
  readonly traffic: Traffic = { requests: 0, sentBytes: 0, receivedBytes: 0 };
  private readonly name: string;
  private readonly prefix: string;
  private readonly profile: Profile;
  private readonly transport: Transport;
  private session: Promise<{ client: Minio.Client; expiry: number }> | undefined;
  private isClosed = false;

  constructor(private readonly access: Access) {
    const [name, ...path] = access.url.slice('s3://'.length).split('/');
    [this.name, this.prefix] = [name, path.map((part) => `${part}/`).join('')];
    const { endpoint, authority } = (this.profile = loadProfile(access.variables ?? {}));
    const tls = endpoint?.protocol === 'http:' ? undefined : { authority: access.authority ?? authority };
    this.transport = new Transport(this.traffic, access.timeoutMs, tls);
  }

  /** `length` bytes from `offset`, or with no offset an object of up to that many. Fewer if it ends; nothing if it is missing. */
  get(name: string, { offset, length }: { offset?: number; length: number }): Promise<Buffer | undefined> {
    const headers = offset === undefined ? {} : { range: `bytes=${offset}-${offset + length - 1}` };
    return this.attempt(async (client) => {
      let response: IncomingMessage;
      try {
        response = await client.makeRequestAsync({ ...this.at(name), method: 'GET', headers }, '', [
          offset === undefined ? 200 : 206,
        ]);
      } catch (error) {
        if (codeOf(error) === 'NoSuchKey') return undefined;
        if (codeOf(error) === 'InvalidRange') return Buffer.alloc(0);
        throw error;
      }
      return readBody(response, length, this.access.timeoutMs).catch((error: unknown) => {
        response.destroy();
        throw error instanceof TooLarge
          ? new DamageError(`${this.access.url}/${name} is larger than it can be`)
          : error;
      });
    });
  }

  /** With `onlyNew`, false if there is such an object already. */
  put(name: string, body: Buffer, onlyNew = false): Promise<boolean> {
    return this.attempt(async (client) => {
      const request = { ...this.at(name), method: 'PUT', headers: onlyNew ? { 'if-none-match': '*' } : {} };
      const response = await client.makeRequestAsyncOmit(request, body, onlyNew ? [200, 412] : [200]);
      return response.statusCode === 200;
    });
  }

  /** In order of name, a page at a time. */
  async *list(folder: string, pageSize = 1000): AsyncGenerator<Listed> {
    for (let token = '', more = true; more;) {
      const page = await this.attempt((client) =>
        client.listObjectsV2Query(this.name, this.prefix + folder, token, '', pageSize, ''),
      );
      for (const { name, size, lastModified } of page.objects) {
        if (name)
          yield { name: name.slice(this.prefix.length), size: Number(size), time: Number(lastModified) };
      }
      more = page.isTruncated;
      if (more && [token, ''].includes(String(page.nextContinuationToken)))
        throw new UnableError(`${this.access.url} gives a listing that does not go on`);
      token = String(page.nextContinuationToken);
    }
  }

  async remove(names: readonly string[]): Promise<void> {
    for (const batch of batchesOf(names, 1000)) {
      const failures = await this.attempt((client) =>
        client.removeObjects(
          this.name,
          batch.map((name) => this.prefix + name),
        ),
      );
      if (failures.length > 0)
        throw new UnableError(`cannot delete from ${this.access.url}: ${JSON.stringify(failures[0])}`);
    }
  }

  close(): void {
    this.isClosed = true;
    this.transport.agent.destroy();
  }

  private at(name: string) {
    return { bucketName: this.name, objectName: this.prefix + name };
  }

  private async client(isRenewed = false): Promise<Minio.Client> {
    if (this.isClosed) throw new UnreachableError('the connection is closed');
    const session = (this.session ??= this.signIn());
    const { client, expiry } = await session.catch((error: unknown) => {
      this.session = undefined;
      throw error;
    });
    if (isRenewed || Date.now() < expiry - RENEWAL_MS) return client;
    if (this.session === session) this.session = undefined;
    return this.client(true);
  }

  private async signIn() {
    const { endpoint, region } = this.profile;
    const { expiry, ...credentials } = await this.profile.credentials();
    const client = new (load('minio') as typeof Minio).Client({
      ...credentials,
      endPoint: endpoint?.hostname.replace(/^\[|\]$/g, '') ?? 's3.amazonaws.com',
      port: Number(endpoint?.port ?? 0),
      useSSL: endpoint?.protocol !== 'http:',
      // Amazon is asked for the bucket's region if none is set.
      region: region ?? (endpoint && 'us-east-1'),
      pathStyle: endpoint !== undefined,
      transport: this.transport as unknown as Minio.ClientOptions['transport'],
      transportAgent: this.transport.agent,
      retryOptions: { disableRetry: true },
    });
    return { client, expiry };
  }

  /** Every request may be made twice. The pauses double, with jitter, so that throttled requests do not come back together. */
  private async attempt<Result>(request: (client: Minio.Client) => Promise<Result>): Promise<Result> {
    const end = performance.now() + 3 * this.access.timeoutMs;
    for (let attempt = 1; ; attempt++) {
      try {
        return await request(await this.client());
      } catch (error) {
        const isPassing = error instanceof Throttled || PASSING.includes(codeOf(error));
        const most = codeOf(error).startsWith('E') ? 3 : ATTEMPTS;
        if (!isPassing || attempt >= most || this.isClosed || (attempt > 1 && performance.now() > end))
          throw this.explain(error);
        await sleep(FIRST_PAUSE_MS * 2 ** (attempt - 1) * (0.5 + Math.random()));
      }
    }
  }

  private explain(error: unknown): Error {
    const { url } = this.access;
    const code = codeOf(error);
    if (error instanceof FlexfsError) return error;
    if (WRONG_CREDENTIALS.includes(code))
      return new UnableError(
        `the S3 credentials are wrong (${code}); check AWS_ACCESS_KEY_ID and its secret, or AWS_PROFILE`,
      );
    if (code === 'AccessDenied') return new UnableError(`these S3 credentials are denied access to ${url}`);
    if (code === 'NoSuchBucket') return new UnableError(`there is no bucket ${this.name}; create it first`);
    if (code === 'QuotaExceeded') return new NoSpaceError(`the quota of ${url} is used up`);
    if (code === 'NotImplemented')
      return new UnableError(
        `the service of ${url} lacks a feature that flexfs needs, such as If-None-Match`,
      );
    const isOfService = error instanceof Error && error.name === 'S3Error' && !PASSING.includes(code);
    if (isOfService)
      return new UnableError(
        `${url} refuses: ${[code, messageOf(error)].filter(Boolean).join(': ').slice(0, 300) || 'it does not answer as S3 does'}`,
      );
    return networkError(
      { ...this.access, url: `${url} at ${this.profile.endpoint?.origin ?? 'Amazon S3'}` },
      error,
    );
  }
}
