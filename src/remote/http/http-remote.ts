import { encodeChallenge, type Challenge } from '../../audit/challenge.js';
import { MAX_PROOF_BYTES } from '../../audit/proof-format.js';
import type { Reader } from '../../encoding/reader.js';
import { sha256Hex } from '../../encoding/sha256.js';
import { Writer } from '../../encoding/writer.js';
import { readSignedHead, writeSignedHead } from '../../format/head.js';
import type { Row, Table } from '../../store/rows.js';
import type { Collected } from '../../upkeep/retention/collect.js';
import { DamageError, messageOf, type Warn } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import type { Access, Remote, RemoteState, Traffic, Upload, UploadRequest } from '../remote.js';
import { NoVolumeError, type Call } from './call.js';
import {
  MAX_BODY_BYTES,
  MAX_HEAD_BYTES,
  MAX_IDS,
  decode,
  encodeRows,
  readIds,
  readRows,
  writeIds,
} from './wire.js';

const PROOF_PATIENCE_MS = 300_000;

/**
 * The options of calls with no overall deadline. Checking a head or collecting garbage takes time in
 * proportion to the volume.
 */
const LONG = { limit: MAX_HEAD_BYTES, patienceMs: Infinity };

/** The most bytes that a row takes in a request's index of rows. */
const INDEX_BYTES = 16;

/** Groups rows so that each request has at most `bytes`, unless one row alone is larger. */
function* requestsOf(rows: readonly Row[], bytes: number): Generator<Row[]> {
  let [group, size] = [[] as Row[], INDEX_BYTES];
  for (const row of rows) {
    if (group.length > 0 && size + INDEX_BYTES + row.data.length > bytes) {
      yield group;
      [group, size] = [[], INDEX_BYTES];
    }
    group.push(row);
    size += INDEX_BYTES + row.data.length;
  }
  yield group;
}

/** A remote that answers the server's routes: `flexfs serve`, or a store on a disk. */
export abstract class HttpRemote implements Remote {
  readonly url: string;
  readonly idlePollMs = 2000;
  abstract readonly traffic: Traffic;
  /** The largest body that can be sent in one request. */
  protected abstract readonly maxBodyBytes: number;

  constructor(
    readonly access: Access,
    readonly warn: Warn,
  ) {
    this.url = access.url;
  }

  async state(route = 'head'): Promise<RemoteState | undefined> {
    try {
      return await this.ask({ route, limit: MAX_HEAD_BYTES }, (input) => ({
        signed: readSignedHead(input),
        tagKey: input.uint(),
        collected: input.uint(),
      }));
    } catch (error) {
      if (error instanceof NoVolumeError) return undefined;
      throw error;
    }
  }

  async read(table: Table, ids: readonly number[]): Promise<Row[]> {
    const rows: Row[] = [];
    for (let done = 0; done < ids.length;) {
      const asked = ids.slice(done, done + MAX_IDS);
      const call = {
        route: `read/${table}`,
        body: [writeIds(new Writer(), asked).view()],
        limit: MAX_BODY_BYTES,
      };
      done += await this.ask(call, (input) => {
        const covered = input.uint();
        if (covered < 1 || covered > asked.length)
          throw new DamageError('it covers none of the rows, or too many');
        const wanted = new Set(asked.slice(0, covered));
        for (const row of readRows(input)) if (row.table === table && wanted.delete(row.id)) rows.push(row);
        return covered;
      });
    }
    return rows;
  }

  async upload({ base, writer, tagKey, afresh, removes, replacesFrom }: UploadRequest): Promise<Upload> {
    const query = `?base=${base ? sha256Hex(base.signed.body) : ''}&writer=${writer}`;
    const step = <Result>(route: string, body: Uint8Array[], read: (input: Reader) => Result) =>
      this.ask({ route: `upload/${route}${query}`, body, ...LONG }, read);
    const how = new Writer().uint(tagKey).byte(Number(afresh)).byte(Number(removes));
    if (replacesFrom) how.uint(replacesFrom.records).uint(replacesFrom.blocks);
    return {
      resumed: await step('begin', [how.view()], (input) => input.byte() === 1),
      lacking: (table, ids) => step(`lacking/${table}`, [writeIds(new Writer(), ids).view()], readIds),
      write: async (rows) => {
        for (const group of requestsOf(rows, this.maxBodyBytes))
          await step('rows', encodeRows(group), () => {});
      },
      publish: (head) =>
        step('head', [writeSignedHead(new Writer(), head).view()], (input) =>
          input.remaining === 0 ? undefined : { records: readIds(input), blocks: readIds(input) },
        ),
    };
  }

  prove(challenge: Challenge): Promise<Uint8Array> {
    const body = [Buffer.from(encodeChallenge(challenge))];
    return this.call({ route: 'proof', body, limit: MAX_PROOF_BYTES, patienceMs: PROOF_PATIENCE_MS });
  }

  collect(_: Job, { erases }: { erases: boolean }): Promise<Collected> {
    return this.ask({ route: 'collect', body: [Uint8Array.of(Number(erases))], ...LONG }, (input) => {
      const [freedBytes, storeBytes, erased] = [input.uint(), input.uint(), input.byte() === 1];
      return { freedBytes, storeBytes, erased: erases ? erased : undefined };
    });
  }

  abstract close(): void;

  protected abstract call(call: Call): Promise<Buffer>;

  private async ask<Result>(call: Call, read: (input: Reader) => Result): Promise<Result> {
    const answer = await this.call(call);
    try {
      return decode(answer, read);
    } catch (error) {
      throw new DamageError(`${this.url} sent a malformed answer: ${messageOf(error)}`);
    }
  }
}
