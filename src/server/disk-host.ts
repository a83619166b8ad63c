/** The process that serves one store on a disk, as a `file:` remote. It answers the server's routes over its parent's channel. */
import type { DiskReply, DiskRequest } from '../remote/disk/host-process.js';
import { HostedVolume } from './hosted-volume.js';
import { refusalFor } from './refusal.js';
import { ROUTES, type Route } from './routes.js';

const HEARTBEAT_MS = 500;

const path = process.argv[2];
const hosted = new HostedVolume(path, false);

function reply(message: DiskReply): void {
  if (process.connected) process.send?.(message, () => {});
}

async function answer({ id, route, body }: DiskRequest): Promise<DiskReply> {
  const [name, query] = route.split('?');
  try {
    const request = { path, query: new URLSearchParams(query), body, hosted: () => hosted };
    return { id, body: Buffer.concat(await (ROUTES.get(name) as Route).answer(request)) };
  } catch (error) {
    const { kind, message } = refusalFor(error);
    return { id, said: { error: kind, message } };
  }
}

process.on('message', (request: DiskRequest) => void answer(request).then(reply));
process.on('disconnect', () => void hosted.close().finally(() => process.exit()));
// Ctrl-C reaches the parent too, and this process then ends with it, after closing the store.
process.on('SIGINT', () => {});
setInterval(() => reply({}), HEARTBEAT_MS).unref();
