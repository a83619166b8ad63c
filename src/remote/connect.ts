import type { Access, ConnectOptions, Remote } from './remote.js';
import { diskPathOf } from './urls.js';

/** Connects to the kind of remote that the URL names. Only that kind's code is loaded. */
export async function connect(
  access: Access,
  { warn = () => {}, periods = 3 }: ConnectOptions = {},
): Promise<Remote> {
  const { url } = access;
  if (url.startsWith('s3:'))
    return (await import('./s3/s3-remote.js')).S3Remote.open(access, { warn, periods });
  if (diskPathOf(url)) return new (await import('./disk/disk-caller.js')).DiskCaller(access, warn);
  return new (await import('./http/exchange.js')).Exchange(access, { warn, periods });
}
