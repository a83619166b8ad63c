/** What the commands that listen for connections share. */
import { UsageError } from '../../util/errors.js';

export function parseAddress(given: string, example: string): { host: string; port: number } {
  const [, bracketed, plain, port] = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(given) ?? [];
  if (port === undefined || Number(port) > 65535)
    throw new UsageError(`--listen needs HOST:PORT, such as ${example}, not '${given}'`);
  return { host: bracketed || plain || '127.0.0.1', port: Number(port) };
}

export function whenStopped(): Promise<unknown> {
  return new Promise((resolve) => ['SIGINT', 'SIGTERM'].forEach((signal) => process.once(signal, resolve)));
}
