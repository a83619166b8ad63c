/** The wire format between the HTTP client and `flexfs serve`. docs/formats.md describes it. */
import { Reader } from '../../encoding/reader.js';
import { Writer } from '../../encoding/writer.js';
import { ID_LIMIT, TABLES, type Row } from '../../store/rows.js';
import { DamageError } from '../../util/errors.js';

/** The protocol version, which is the second segment of each request's path. Client and server must agree on it. */
export const PROTOCOL = 'v3';

/** The error message for a peer that has another protocol version. */
export const OTHER_PROTOCOL =
  'the client and the server run releases of flexfs that cannot work together; install the same release on both';

/** The headers that flexfs adds. */
export const HEADERS = {
  /** The server's protocol. It is in every answer, so that a client can tell a server from a captive portal. */
  server: 'flexfs-server',
  /** 1 if the server is append-only, so that a client can refuse a prune that it could never push. */
  appendOnly: 'flexfs-append-only',
  /** A random id for a call, so that a repeated request joins the work that the first one started. */
  call: 'flexfs-call',
  /** The server should answer 202 if it has no result after this many milliseconds, so the client does not time out. */
  wait: 'flexfs-wait',
  /** `OFFSET/TOTAL`, if the request holds a part of the call's body. */
  part: 'flexfs-part',
} as const;

/** The largest body that nginx takes by default. */
export const SMALL_BODY_BYTES = 2 ** 20;

/** The body limit leaves room for the largest possible record plus a batch of other rows. */
export const MAX_BODY_BYTES = 48 * 2 ** 20;
export const MAX_HEAD_BYTES = 2 ** 20;
export const MAX_IDS = 16_384;

export function writeIds(out: Writer, ids: readonly number[]): Writer {
  out.uint(ids.length);
  for (let i = 0; i < ids.length; i++) out.int(ids[i] - (i > 0 ? ids[i - 1] : 0));
  return out;
}

export function readIds(input: Reader): number[] {
  let [id, count] = [0, 0];
  return input.list(() => {
    if ((id += input.int()) < 1 || id >= ID_LIMIT || ++count > MAX_IDS)
      throw new DamageError('a list of ids is malformed or too long');
    return id;
  });
}

/** Encodes an index of the rows, followed by their data. The data is not copied. */
export function encodeRows(rows: readonly Row[], out = new Writer()): Uint8Array[] {
  out.list(rows, ({ table, id, data }) => out.byte(TABLES.indexOf(table)).uint(id).uint(data.length));
  return [out.view(), ...rows.map(({ data }) => data)];
}

export function readRows(input: Reader): Row[] {
  let count = 0;
  const listed = input.list(() => {
    const [table, id, size] = [TABLES.at(input.byte()), input.uint(), input.uint()];
    if (!table || id < 1 || id >= ID_LIMIT || ++count > MAX_IDS)
      throw new DamageError('a list of rows is malformed or too long');
    return { table, id, size };
  });
  return listed.map(({ table, id, size }) => ({ table, id, data: input.raw(size) }));
}

/** Decodes `bytes` with `read`, and throws if any are left over. */
export function decode<Result>(bytes: Uint8Array, read: (input: Reader) => Result): Result {
  const input = new Reader(bytes);
  const result = read(input);
  input.end();
  return result;
}

/** How long a server holds a request that waits for a new head. nginx cuts off a request that is silent for a minute. */
export const LONGEST_WAIT_MS = 25_000;
