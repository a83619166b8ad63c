/**
 * Gets, puts, lists and deletes the objects under one prefix of an S3 bucket, with retries and readable
 * errors.
 */
import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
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
} from '../../util/errors.js';
import { load } from '../../util/package-files.js';
import { batchesOf } from '../../util/tasks.js';
import { TooLarge, TooSlow, networkError, readBody } from '../network.js';
import type { Access, Traffic } from '../remote.js';
import { loadProfile, type Profile } from './profile.js';
import { DEFAULT_REGION, amazonHost, regionIn } from './region.js';
import { Throttled, Transport } from './transport.js';

const ATTEMPTS = 7;
const FIRST_PAUSE_MS = 100;
const RENEWAL_MS = 60_000;
const MAX_LISTING_BYTES = 16 * 2 ** 20;

const TRANSIENT_CODES = [
  'ECONNRESET',
  'EPIPE',
  'ETIMEDOUT',
  'EAI_AGAIN',
  'BadDigest',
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
  private readonly transport: Transport;
  private session: Promise<{ client: Minio.Client; expiry: number }> | undefined;
  private region: string;
  private successes = 0;
  private isClosed = false;

  private constructor(
    private readonly access: Access,
    private readonly profile: Profile,
  ) {
    const [name, ...path] = access.url.slice('s3://'.length).split('/');
    [this.name, this.prefix] = [name, path.map((part) => `${part}/`).join('')];
    const { endpoint, authority, region } = profile;
    this.region = region || DEFAULT_REGION;
    const tls = endpoint?.protocol === 'http:' ? undefined : { authority: access.authority ?? authority };
    this.transport = new Transport(this.traffic, access.timeoutMs, tls);
  }

  static async open(access: Access): Promise<Bucket> {
    return new Bucket(access, await loadProfile(access.variables ?? {}));
  }

  /**
   * Reads `length` bytes from `offset`, or without `offset` a whole object of at most `length` bytes.
   * Resolves to fewer bytes if the object ends sooner, and to undefined if it is missing.
   */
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
        // Ceph answers AccessDenied for a missing object if the credentials may list only part of the bucket.
        if (codeOf(error) === 'AccessDenied' && (await this.list(name, 1).next()).done) return undefined;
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

  /** Writes an object. With `onlyNew`, an existing object is left alone and the result is false. */
  put(name: string, body: Buffer, onlyNew = false): Promise<boolean> {
    // Over TLS the signature does not cover the body, and Object Lock takes no object without a checksum.
    const headers = {
      'content-md5': createHash('md5').update(body).digest('base64'),
      ...(onlyNew && { 'if-none-match': '*' }),
    };
    return this.attempt(async (client) => {
      const request = { ...this.at(name), method: 'PUT', headers };
      const response = await client.makeRequestAsyncOmit(request, body, onlyNew ? [200, 412] : [200]);
      return response.statusCode === 200;
    });
  }

  /** Lists objects in order of name, fetching a page at a time. */
  async *list(folder: string, pageSize = 1000): AsyncGenerator<Listed> {
    for (let token = '', more = true; more;) {
      const page = await this.attempt((client) =>
        this.checkingListings(client).listObjectsV2Query(
          this.name,
          this.prefix + folder,
          token,
          '',
          pageSize,
          '',
        ),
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
      await this.attempt(async (client) => {
        const keys = batch.map((name) => this.prefix + name);
        const [failure] = (await client.removeObjects(this.name, keys)) as { Key?: string; Code?: string }[];
        if (!failure) return;
        const said = `cannot delete ${failure.Key} from ${this.access.url}: ${failure.Code}`;
        throw Object.assign(new UnableError(said), { code: failure.Code });
      });
    }
  }

  close(): void {
    this.isClosed = true;
    this.transport.agent.destroy();
  }

  private at(name: string) {
    return { bucketName: this.name, objectName: this.prefix + name };
  }

  /**
   * Wraps the client so that a truncated listing throws. S3 may break off a listing after it has answered
   * 200, and the client would treat that as a complete, shorter one.
   */
  private checkingListings(client: Minio.Client): Minio.Client {
    const makeRequestAsync = async (...request: Parameters<Minio.Client['makeRequestAsync']>) => {
      const response = await client.makeRequestAsync(...request);
      const body = await readBody(response, MAX_LISTING_BYTES, this.access.timeoutMs).catch(
        (error: unknown) => {
          response.destroy();
          throw error;
        },
      );
      if (!/<\/ListBucketResult>\s*$/.test(body.toString('latin1', Math.max(0, body.length - 100))))
        throw new Throttled('its listing is cut short, or it does not answer as S3 does');
      return Readable.from([body]);
    };
    return Object.assign(Object.create(client) as Minio.Client, { makeRequestAsync });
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
    const { endpoint } = this.profile;
    const { expiry, ...credentials } = await this.profile.credentials();
    const client = new (load('minio') as typeof Minio).Client({
      ...credentials,
      endPoint: endpoint?.hostname.replace(/^\[|\]$/g, '') ?? amazonHost(this.region),
      port: Number(endpoint?.port ?? 0),
      useSSL: endpoint?.protocol !== 'http:',
      region: this.region,
      pathStyle: endpoint !== undefined,
      transport: this.transport as unknown as Minio.ClientOptions['transport'],
      transportAgent: this.transport.agent,
      retryOptions: { disableRetry: true },
    });
    return { client, expiry };
  }

  /**
   * Runs a request, and retries it after transient failures; every request is idempotent. The backoff is
   * exponential with jitter, so that throttled requests do not all retry together.
   */
  private async attempt<Result>(request: (client: Minio.Client) => Promise<Result>): Promise<Result> {
    const end = performance.now() + 3 * this.access.timeoutMs;
    for (let attempt = 1; ; attempt++) {
      const { region, successes } = this;
      try {
        const result = await request(await this.client());
        this.successes++;
        return result;
      } catch (error) {
        const right = regionIn(error) ?? region;
        if (right !== region && right !== this.region) [this.region, this.session] = [right, undefined];
        // Retry a time-out only if other requests succeeded meanwhile. Otherwise the service is probably
        // down.
        const isStraggler = error instanceof TooSlow && this.successes > successes;
        const isTransient =
          error instanceof Throttled ||
          isStraggler ||
          right !== region ||
          TRANSIENT_CODES.includes(codeOf(error));
        const most = codeOf(error).startsWith('E') ? 3 : ATTEMPTS;
        if (!isTransient || attempt >= most || this.isClosed || (attempt > 1 && performance.now() > end))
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
    if (error instanceof TooLarge) return new UnableError(`${url} gives a listing that is too long`);
    if (code === 'NoSuchBucket') return new UnableError(`there is no bucket ${this.name}; create it first`);
    if (code === 'QuotaExceeded') return new NoSpaceError(`the quota of ${url} is used up`);
    if (code === 'NotImplemented')
      return new UnableError(
        `the service of ${url} lacks a feature that flexfs needs, such as If-None-Match`,
      );
    const isOfService = error instanceof Error && error.name === 'S3Error' && !TRANSIENT_CODES.includes(code);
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
