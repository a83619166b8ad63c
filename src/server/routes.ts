/** The server's HTTP routes: for each, the role that it needs, its limits and its handler. */
import { existsSync } from 'node:fs';
import { MAX_CHALLENGE_BYTES, decodeChallenge } from '../audit/challenge.js';
import { prove } from '../audit/prover.js';
import type { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { decodeHead, isEncrypted, readSignedHead, writeSignedHead } from '../format/head.js';
import {
  LONGEST_WAIT_MS,
  MAX_BODY_BYTES,
  MAX_HEAD_BYTES,
  decode,
  encodeRows,
  readIds,
  readRows,
  writeIds,
} from '../remote/http/wire.js';
import { type DataTable, type Row, type Table } from '../store/rows.js';
import { checkStoreFile } from '../store/sqlite/header.js';
import { Store } from '../store/store.js';
import { holdingsOf, samplesPerRound } from '../upkeep/checks/auditing.js';
import { DamageError, UnableError, messageOf, unlessDamaged } from '../util/errors.js';
import { loadVolume } from '../volume/opening/open.js';
import { noVolume, type HostedVolume, type Ticket } from './hosted-volume.js';
import { HttpRefusal } from './refusal.js';
import type { Role } from './tokens.js';
import { sha256Hex } from '../encoding/sha256.js';

export interface Request {
  /** The store's file. */
  readonly path: string;
  readonly query: URLSearchParams;
  /** What the client's token allows. */
  readonly role: Role;
  readonly body: Buffer;
  readonly hosted: () => HostedVolume;
}

export interface Route {
  readonly role: Role;
  /** The largest request body, in bytes. A route with a limit takes POST, and one without takes GET. */
  readonly limit?: number;
  /** Which concurrency limit the route counts against. Each limit bounds the requests in memory at once. */
  readonly lane?: 'proofs' | 'reads' | 'writes';
  readonly answer: (request: Request) => Promise<readonly Uint8Array[]>;
}

const IDS_BYTES = 2 ** 18;

/** No more rows are added to a response once it has this many bytes. */
const ANSWER_BYTES = 8 * 2 ** 20;

/** How many versions back the server searches for the root that a challenge names. */
const ROOT_AGE = 100_000;

function parse<Result>(body: Buffer, read: (input: Reader) => Result): Result {
  try {
    return decode(body, read);
  } catch (error) {
    throw new HttpRefusal(400, `the request is malformed: ${messageOf(error)}`);
  }
}

function ticketOf({ query }: Request): Ticket {
  const [base, writer] = [query.get('base') ?? '-', query.get('writer') ?? ''];
  if (!/^([0-9a-f]{64})?$/.test(base) || !/^[0-9a-f]{12}$/.test(writer))
    throw new HttpRefusal(400, 'the base or the writer is malformed');
  return { base, writer: 1 + parseInt(writer, 16) };
}

/** Each request opens the file anew, so that it answers from the disk and from one state of the store. */
async function reading<Result>(
  { path, role }: Request,
  read: (store: Store) => Result | Promise<Result>,
): Promise<Result> {
  if (!existsSync(path)) throw noVolume();
  try {
    checkStoreFile(path);
  } catch (error) {
    throw error instanceof UnableError ? new DamageError(error.message) : error;
  }
  const store = await Store.openToRead(path);
  try {
    const signed = store.head.find();
    if (!signed) throw noVolume();
    if (role === 'audit' && !isEncrypted(decodeHead(signed))) {
      throw new HttpRefusal(
        403,
        'the volume is not encrypted, so its proofs would show all its files; audit it with a token that may read',
      );
    }
    return await read(store);
  } finally {
    await store.close();
  }
}

function readRoute(table: Table): Route {
  const answer = (request: Request) => {
    const ids = parse(request.body, readIds);
    return reading(request, (store) => {
      const rows: Row[] = [];
      let covered = 0;
      for (let bytes = 0; covered < ids.length && bytes < ANSWER_BYTES; covered++) {
        const data = unlessDamaged(() => store.table(table).get(ids[covered]));
        if (data) rows.push({ table, id: ids[covered], data });
        bytes += data?.length ?? 0;
      }
      return encodeRows(rows, new Writer().uint(covered));
    });
  };
  return { role: 'read', limit: IDS_BYTES, lane: 'reads', answer };
}

async function proof(request: Request): Promise<Uint8Array[]> {
  const challenge = decodeChallenge(request.body.toString());
  return reading(request, async (store) => {
    const volume = await loadVolume(store);
    const most = samplesPerRound(volume.head.blockSize) + 1;
    const { treeSamples, historySamples, fileSamples = 0, versionSamples = 0, parts = 1 } = challenge;
    if (Math.max(treeSamples + historySamples, fileSamples + versionSamples) > most * parts)
      throw new HttpRefusal(413, `a challenge may have ${most} samples here`);
    return [prove(holdingsOf(volume, challenge.root, ROOT_AGE), challenge).bytes];
  });
}

/**
 * Makes the route for one step of an upload. `read` parses the request's body, and `act` carries out the
 * step.
 */
function step<Given>(
  limit: number,
  read: (input: Reader) => Given,
  act: (hosted: HostedVolume, ticket: Ticket, given: Given, out: Writer) => Promise<unknown>,
): Route {
  const answer = async (request: Request) => {
    const [ticket, given, out] = [ticketOf(request), parse(request.body, read), new Writer()];
    await act(request.hosted(), ticket, given, out);
    return [out.view()];
  };
  return { role: 'write', limit, lane: limit === MAX_BODY_BYTES ? 'writes' : undefined, answer };
}

function head(request: Request): Promise<Uint8Array[]> {
  return reading(request, (store) => {
    const out = writeSignedHead(new Writer(), store.head.read());
    return [out.uint(store.blockTags.keyId).uint(store.counters.get('collected')).view()];
  });
}

/** Answers when the head is no longer the one named. The head is read after the wait has begun, so that no change is missed. */
async function wait(request: Request): Promise<Uint8Array[]> {
  const { query, hosted } = request;
  const headHash = () => reading(request, (store) => sha256Hex(store.head.read().body));
  if (!existsSync(request.path)) throw noVolume();
  const change = hosted().nextHead(Math.min(LONGEST_WAIT_MS, Number(query.get('ms')) || 0));
  if ((await headHash()) === query.get('head')) await change;
  return head(request);
}

async function collect({ body, hosted }: Request): Promise<Uint8Array[]> {
  const erases = parse(body, (input) => input.byte() === 1);
  const { freedBytes, storeBytes, erased = false } = await hosted().collect(erases);
  return [new Writer().uint(freedBytes).uint(storeBytes).byte(Number(erased)).view()];
}

function lackingRoute(table: DataTable): Route {
  return step(IDS_BYTES, readIds, async (hosted, ticket, ids, out) =>
    writeIds(out, await hosted.lacking(ticket, table, ids)),
  );
}

export const ROUTES = new Map<string, Route>(
  Object.entries({
    head: { role: 'audit', answer: head },
    wait: { role: 'read', answer: wait },
    proof: { role: 'audit', limit: MAX_CHALLENGE_BYTES, lane: 'proofs', answer: proof },
    'read/records': readRoute('records'),
    'read/blocks': readRoute('blocks'),
    'read/tags': readRoute('tags'),
    'upload/begin': step(
      32,
      (input) => ({
        tagKey: input.uint(),
        afresh: input.byte() === 1,
        removes: input.byte() === 1,
        replacesFrom: input.remaining > 0 ? { records: input.uint(), blocks: input.uint() } : undefined,
      }),
      async (hosted, ticket, how, out) => out.byte(Number(await hosted.begin(ticket, how))),
    ),
    'upload/turn': step(
      1,
      () => {},
      (hosted, ticket) => Promise.resolve(hosted.askForTurn(ticket.writer)),
    ),
    'upload/lacking/records': lackingRoute('records'),
    'upload/lacking/blocks': lackingRoute('blocks'),
    'upload/rows': step(MAX_BODY_BYTES, readRows, (hosted, ticket, rows) => hosted.write(ticket, rows)),
    'upload/head': step(MAX_HEAD_BYTES, readSignedHead, async (hosted, ticket, signed, out) => {
      const missing = await hosted.publish(ticket, signed);
      if (missing) writeIds(writeIds(out, missing.records), missing.blocks);
    }),
    collect: { role: 'write', limit: 1, answer: collect },
  }),
);
