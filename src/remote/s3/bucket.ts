/**
 * Gets, puts, lists and deletes the objects under one prefix of an S3 bucket, with retries and readable
 * errors.
 */
import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import type * as Minio from 'minio';
import { DamageError, FlexfsError, UnableError, codeOf, messageOf } from '../../util/errors.js';
import { load } from '../../util/package-files.js';
import { batchesOf } from '../../util/tasks.js';
import { TooLarge } from '../network/body.js';
import { Connections } from '../network/connections.js';
import { Throttled } from '../network/retry.js';
import { RemoteFullError, type Access, type ConnectOptions, type Traffic } from '../remote.js';
import { MAX_OBJECT_BYTES } from './manifest.js';
import { loadProfile, stampOfFiles, type Profile } from './profile.js';
import { DEFAULT_REGION, amazonHost, regionIn } from './region.js';
import { NOT_S3, Transport } from './transport.js';

const CONNECTIONS = 32;
const RENEWAL_MS = 60_000;
/** The AWS files are read again after this long, and at once when the credentials are refused. */
const LOOK_MS = 10_000;
const MAX_XML_BYTES = 16 * 2 ** 20;

const TRANSIENT_CODES = [
  'BadDigest',
  'SlowDown',
  'InternalError',
  'RequestTimeout',
  'ConditionalRequestConflict',
  'OperationAborted',
];
const WRONG_CREDENTIALS = ['InvalidAccessKeyId', 'SignatureDoesNotMatch', 'ExpiredToken', 'InvalidToken'];

interface Session {
  readonly client: Minio.Client;
  readonly expiry: number;
}

export class Bucket {
  readonly traffic: Traffic;
  private readonly name: string;
  private readonly prefix: string;
  private readonly connections: Connections;
  private readonly transport: Transport;
  private session: Promise<Session> | undefined;
  /** The result of `stampOfFiles` when the credentials were last read. */
  private stamp = '';
  private nextLook = 0;
  private hasSignedIn = false;
  private region: string;

  private constructor(
    private readonly access: Access,
    private profile: Profile,
    options: Required<ConnectOptions>,
  ) {
    const [name, ...path] = access.url.slice('s3://'.length).split('/');
    [this.name, this.prefix] = [name, path.map((part) => `${part}/`).join('')];
    this.region = profile.region || DEFAULT_REGION;
    this.connections = new Connections(access, CONNECTIONS, options);
    this.traffic = this.connections.traffic;
    this.transport = new Transport(this.connections);
  }

  static async open(access: Access, options: Required<ConnectOptions>): Promise<Bucket> {
    return new Bucket(access, await loadProfile(access.variables ?? {}), options);
  }

  /**
   * Reads `length` bytes from `offset`, or without `offset` a whole object of at most `length` bytes.
   * Resolves to fewer bytes if the object ends sooner, and to undefined if it is missing.
   */
  get(name: string, { offset, length }: { offset?: number; length: number }): Promise<Buffer | undefined> {
    const headers = offset === undefined ? {} : { range: `bytes=${offset}-${offset + length - 1}` };
    return this.attempt(async (client) => {
      const request = { ...this.at(name), method: 'GET', headers };
      let response: IncomingMessage;
      try {
        response = await client.makeRequestAsync(request, '', [200, 206]);
      } catch (error) {
        if (codeOf(error) === 'NoSuchKey') return undefined;
        if (codeOf(error) === 'InvalidRange') return Buffer.alloc(0);
        // Ceph answers AccessDenied for a missing object if the credentials may list only part of the bucket.
        if (codeOf(error) === 'AccessDenied' && (await this.list(name, 1).next()).done) return undefined;
        throw error;
      }
      // HTTP lets a server answer any range with the whole object. Some do so for a range that covers all of it.
      const isWhole = offset !== undefined && response.statusCode === 200;
      const body = await this.connections
        .read(response, isWhole ? MAX_OBJECT_BYTES : length)
        .catch((error: unknown) => {
          throw error instanceof TooLarge
            ? new DamageError(`${this.access.url}/${name} is larger than it can be`)
            : error;
        });
      return isWhole ? body.subarray(offset, offset + length) : body;
    });
  }

  /** Writes an object. With `onlyNew`, an existing object is left alone and the result is false. */
  put(name: string, body: Buffer, onlyNew = false): Promise<boolean> {
    // Content-MD5 is sent because a signature over TLS does not cover the body, and Object Lock requires a checksum.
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
  async *list(folder: string, pageSize = 1000) {
    for (let token = '', more = true; more;) {
      const page = await this.attempt((client) =>
        this.expecting('ListBucketResult', client).listObjectsV2Query(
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
        const [failure] = (await this.expecting('DeleteResult', client).removeObjects(this.name, keys)) as {
          Key?: string;
          Code?: string;
        }[];
        if (!failure) return;
        const said = `cannot delete ${failure.Key} from ${this.access.url}: ${failure.Code}`;
        throw Object.assign(new UnableError(said), { code: failure.Code });
      });
    }
  }

  close(): void {
    this.connections.close();
  }

  private at(name: string) {
    return { bucketName: this.name, objectName: this.prefix + name };
  }

  /**
   * Wraps the client so that it throws unless an answer is one whole element with this name. S3 may fail after it has
   * answered 200, and then sends an error or breaks off. The client would take that for a short listing, or for a deletion.
   */
  private expecting(element: string, client: Minio.Client): Minio.Client {
    const makeRequestAsync = async (...request: Parameters<Minio.Client['makeRequestAsync']>) => {
      const response = await client.makeRequestAsync(...request);
      const body = await this.connections.read(response, MAX_XML_BYTES);
      const text = body.toString('latin1').trim();
      if (text !== '' && !text.startsWith(`<${element}`) && !/^<(\?xml|Error)/.test(text))
        throw new Error(NOT_S3);
      if (!new RegExp(`(</${element}>|<${element}(\\s[^<>]*)?/>)$`).test(text.slice(-200))) {
        const [, code] = /<Code>(\w+)</.exec(text.slice(0, 1000)) ?? [];
        throw new Throttled(code ? `it keeps answering ${code}` : 'its answer is cut short');
      }
      return Readable.from([body]);
    };
    return Object.assign(Object.create(client) as Minio.Client, { makeRequestAsync });
  }

  private async client(isRenewed = false): Promise<Minio.Client> {
    if (performance.now() > this.nextLook) await this.lookAtFiles();
    const session = (this.session ??= this.signIn());
    const { client, expiry } = await session.catch((error: unknown) => {
      this.session = undefined;
      throw error;
    });
    if (isRenewed || Date.now() < expiry - RENEWAL_MS) return client;
    if (this.session === session) this.session = undefined;
    return this.client(true);
  }

  /** Discards the S3 client if the AWS files have changed, so that the next request reads the credentials again. */
  private async lookAtFiles(): Promise<void> {
    this.nextLook = performance.now() + LOOK_MS;
    const stamp = await stampOfFiles(this.access.variables ?? {});
    if (stamp !== this.stamp) [this.stamp, this.session] = [stamp, undefined];
  }

  /** Reads the credentials afresh. The endpoint stays as it was at the first sign-in, since another would hold another copy of the volume. */
  private async signIn(): Promise<Session> {
    const profile = await loadProfile(this.access.variables ?? {});
    const credentials = await profile.credentials();
    if (!this.hasSignedIn) [this.profile, this.region] = [profile, profile.region || this.region];
    this.hasSignedIn = true;
    const { endpoint, isVirtualHosted } = this.profile;
    const { expiry, ...keys } = credentials;
    const transport = this.transport.forClient({
      credentials,
      authority: this.access.authority ?? profile.authority,
    });
    const client = new (load('minio') as typeof Minio).Client({
      ...keys,
      endPoint: endpoint?.hostname.replace(/^\[|\]$/g, '') ?? amazonHost(this.region),
      port: Number(endpoint?.port ?? 0),
      useSSL: endpoint?.protocol !== 'http:',
      region: this.region,
      pathStyle: !isVirtualHosted,
      transport: transport as unknown as Minio.ClientOptions['transport'],
      retryOptions: { disableRetry: true },
    });
    return { client, expiry };
  }

  /** Runs a request with retries. It follows the bucket to its region, and asks once for new credentials if the old are refused. */
  private attempt<Result>(request: (client: Minio.Client) => Promise<Result>): Promise<Result> {
    const once = async (corrections = 2): Promise<Result> => {
      const client = await this.client();
      const { region, session } = this;
      try {
        return await request(client);
      } catch (error) {
        const right = regionIn(error) ?? region;
        const isRefused = [...WRONG_CREDENTIALS, 'AccessDenied'].includes(codeOf(error));
        if (corrections === 0 || (right === region && !isRefused)) throw error;
        if (this.session === session) [this.region, this.session] = [right, undefined];
        return once(isRefused ? 0 : corrections - 1);
      }
    };
    return this.connections.retrier.run(
      once,
      (error) => this.explain(error),
      (error) => TRANSIENT_CODES.includes(codeOf(error)),
    );
  }

  private explain(error: unknown): Error {
    const { url } = this.access;
    const code = codeOf(error);
    if (error instanceof FlexfsError) return error;
    if (WRONG_CREDENTIALS.includes(code))
      return new UnableError(
        `the S3 credentials are wrong (${code}); check AWS_ACCESS_KEY_ID and its secret, or AWS_PROFILE`,
      );
    if (code === 'AccessDenied')
      return new UnableError(
        `these S3 credentials are denied access to ${url}; allow them to list, get, put and delete under that prefix`,
      );
    if (error instanceof TooLarge) return new UnableError(`${url} gives a listing that is too long`);
    if (code === 'NoSuchBucket') return new UnableError(`there is no bucket ${this.name}; create it first`);
    if (code === 'QuotaExceeded') return new RemoteFullError(`the quota of ${url} is used up`);
    if (code === 'NotImplemented')
      return new UnableError(
        `the service of ${url} lacks a feature that flexfs needs, such as If-None-Match; push to another service, or to flexfs serve`,
      );
    const isOfService = error instanceof Error && error.name === 'S3Error' && !TRANSIENT_CODES.includes(code);
    if (isOfService && code)
      return new UnableError(`${url} refuses: ${`${code}: ${messageOf(error)}`.slice(0, 300)}`);
    if (isOfService) error = new Error(NOT_S3);
    return this.connections.explain(`${url} at ${this.profile.endpoint?.origin ?? 'Amazon S3'}`, error);
  }
}
