/** Decides which requests the page's server answers. */
import { timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { UsageError } from '../util/errors.js';

/** These go with every answer. No other site may frame or embed one, and the page runs only its own files. */
export const HEADERS = new Map([
  [
    'content-security-policy',
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' blob: data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  ],
  ['cross-origin-resource-policy', 'same-origin'],
  ['cross-origin-opener-policy', 'same-origin'],
  ['x-content-type-options', 'nosniff'],
  ['referrer-policy', 'same-origin'],
  ['cache-control', 'no-store'],
]);

export class HttpError extends UsageError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export function isLoopback(host: string): boolean {
  return /^(localhost|127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(host);
}

/** A site can point its own name at this machine, so the name in a request must be a loopback one. Any port will do, as for ssh -L. */
export function refuseStrangers({ headers }: IncomingMessage): void {
  const { host = '', origin = `http://${host}`, 'sec-fetch-site': site = 'none' } = headers;
  if (!isLoopback(host.replace(/:\d+$/, '')))
    throw new HttpError(403, 'this page answers only under the name localhost or a loopback address');
  if (origin !== `http://${host}` || (site !== 'none' && site !== 'same-origin'))
    throw new HttpError(
      403,
      'this page refuses requests from other sites; paste its address into the address bar',
    );
}

/** The token comes in a header, and not in a cookie, which a browser would send to every other port of this machine too. */
export function checkToken({ headers }: IncomingMessage, token: string): void {
  const [given, wanted] = [headers.authorization ?? '', `Bearer ${token}`].map((text) => Buffer.from(text));
  if (given.length !== wanted.length || !timingSafeEqual(given, wanted))
    throw new HttpError(401, 'this needs the token; open the address that flexfs web has printed');
}
