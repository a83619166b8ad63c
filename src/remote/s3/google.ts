/**
 * Conditional writes on Google Cloud Storage. It ignores `If-None-Match` on a write, and has the header
 * `x-goog-if-generation-match` instead. It refuses that beside `x-amz-` headers, so such a request is signed in Google's
 * own dialect of Signature Version 4, which the S3 client does not speak.
 */
import { createHmac, hash } from 'node:crypto';
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from 'node:http';
import type { Credentials } from './profile.js';

const ALGORITHM = 'GOOG4-HMAC-SHA256';

export function isFromGoogle(headers: IncomingHttpHeaders): boolean {
  return 'x-guploader-uploadid' in headers;
}

/** Turns the headers of a signed S3 request that creates an object into Google's. The path must have no query. */
export function signForGoogle(
  { method, path, headers }: { method: string; path: string; headers: OutgoingHttpHeaders },
  { accessKey, secretKey }: Credentials,
): OutgoingHttpHeaders {
  const [time, payload] = [String(headers['x-amz-date']), String(headers['x-amz-content-sha256'])];
  // The names are in the order in which they are signed.
  const signed = {
    'content-md5': String(headers['content-md5']),
    host: String(headers.host),
    'x-goog-content-sha256': payload,
    'x-goog-date': time,
    'x-goog-if-generation-match': '0',
  };
  const names = Object.keys(signed).join(';');
  const lines = Object.entries(signed).map(([name, value]) => `${name}:${value}`);
  const request = [method, path, '', ...lines, '', names, payload].join('\n');
  const scope = [time.slice(0, 8), 'auto', 'storage', 'goog4_request'];
  const text = [ALGORITHM, time, scope.join('/'), hash('sha256', request)].join('\n');
  const signature = [...scope, text].reduce(
    (key: Buffer, part) => createHmac('sha256', key).update(part).digest(),
    Buffer.from(`GOOG4${secretKey}`),
  );
  return {
    ...signed,
    'content-length': headers['content-length'],
    authorization: `${ALGORITHM} Credential=${accessKey}/${scope.join('/')}, SignedHeaders=${names}, Signature=${signature.toString('hex')}`,
  };
}
