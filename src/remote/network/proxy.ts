/** Chooses the proxy for a URL from the usual environment variables, as curl does. */
import { BlockList, isIP } from 'node:net';
import { UsageError } from '../../util/errors.js';
import type { Variables } from '../remote.js';

export const PROXY_VARIABLE = /^(https?|no)_proxy$/i;

function valueOf(variables: Variables, name: string): string {
  return (variables[name.toLowerCase()] || variables[name] || '').trim();
}

function isInNetwork(host: string, entry: string): boolean {
  const [, network = '', bits] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
  const family = isIP(host);
  if (family === 0 || family !== isIP(network) || Number(bits) > (family === 4 ? 32 : 128)) return false;
  const [list, type] = [new BlockList(), family === 4 ? 'ipv4' : 'ipv6'] as const;
  list.addSubnet(network, Number(bits), type);
  return list.check(host, type);
}

/** An entry of NO_PROXY is `*`, a network, or a host with its subdomains and perhaps a port. */
function isExempt({ hostname, port, protocol }: URL, entry: string): boolean {
  const unbracketed = (text: string) => text.replace(/[[\]]/g, '');
  const host = unbracketed(hostname);
  const name = unbracketed(entry).replace(/^\*?\./, '');
  const spellings = [host, `${host}:${port || (protocol === 'https:' ? 443 : 80)}`];
  return (
    entry === '*' ||
    isInNetwork(host, entry) ||
    spellings.some((each) => each === name || (!isIP(host) && each.endsWith(`.${name}`)))
  );
}

/** The proxy through which to reach `target`, or undefined to connect directly. */
export function proxyFor(target: URL, variables: Variables = {}): URL | undefined {
  const name = target.protocol === 'https:' ? 'HTTPS_PROXY' : 'HTTP_PROXY';
  const given = valueOf(variables, name);
  const exemptions = valueOf(variables, 'NO_PROXY')
    .toLowerCase()
    .split(/[\s,]+/);
  if (given === '' || exemptions.some((entry) => entry !== '' && isExempt(target, entry))) return undefined;
  const text = given.includes('://') ? given : `http://${given}`;
  // The message leaves the value out, since that may hold a password.
  if (!/^https?:/i.test(text) || !URL.canParse(text) || /%(?![\da-f]{2})/i.test(text))
    throw new UsageError(
      `${name} must be http(s)://host:port; correct it, or name ${target.hostname} in NO_PROXY`,
    );
  return new URL(text);
}
