/** The process that serves one store on a disk, as a `file:` remote. It answers the server's routes over its parent's channel. */
import { existsSync } from 'node:fs';
import type { DiskReply, DiskRequest } from '../remote/disk/host-process.js';
import { findReplica, noteDisk } from '../remote/disk/presence.js';
import { flatten } from '../util/errors.js';
import { HostedVolume } from './hosted-volume.js';
import { refusalFor } from './refusal.js';
import { ROUTES, type Route } from './routes.js';

const HEARTBEAT_MS = 500;

/** The store is closed after this long without a call, so that its disk can be unmounted. */
const IDLE_MS = 5000;

/** File times may be this coarse, as on FAT. */
const TIME_GRAIN_MS = 3000;

const path = process.argv[2];
const hosted = new HostedVolume(path, false, IDLE_MS);

/** The last head, with the state of the files that it was read from. Polling then wakes no disk. */
let head: { stamp: string; body: Buffer } | undefined;

function reply(message: DiskReply): void {
  if (process.connected) process.send?.(message, () => {});
}

async function serve({ route, body }: DiskRequest): Promise<DiskReply> {
  const [name, query] = route.split('?');
  try {
    const request = {
      path,
      query: new URLSearchParams(query),
      role: 'write',
      body,
      hosted: () => hosted,
    } as const;
    return { body: Buffer.concat(await (ROUTES.get(name) as Route).answer(request)) };
  } catch (error) {
    // An error from a disk that has just been pulled out is no damage, so look again whether it is there.
    await findReplica(path);
    const { kind, message } = refusalFor(error);
    return { said: { error: kind, message } };
  }
}

/** Throws if the disk is absent. */
async function answer(request: DiskRequest): Promise<DiskReply> {
  const { route } = request;
  const file = await findReplica(path);
  if (!file && !route.startsWith('upload/begin?base=&'))
    return { said: { error: 'no volume', message: 'there is no replica; flexfs push creates one' } };
  const isSettled =
    route === 'head' && file && !existsSync(`${path}-wal`) && Date.now() > file.ctimeMs + TIME_GRAIN_MS;
  const stamp = isSettled
    ? `${file.dev} ${file.ino} ${file.size} ${file.mtimeMs} ${file.ctimeMs}`
    : undefined;
  if (head && head.stamp === stamp) return { body: head.body };
  const served = await serve(request);
  if (stamp && served.body) head = { stamp, body: served.body };
  if (served.body && (route === 'head' || route.startsWith('upload/begin'))) await noteDisk(path);
  return served;
}

process.on('message', (request: DiskRequest) => {
  void answer(request)
    .catch((error: unknown) => ({ absence: flatten(error) }))
    .then((outcome) => reply({ id: request.id, ...outcome }));
});
process.on('disconnect', () => void hosted.close().finally(() => process.exit()));
// Ctrl-C reaches the parent too, and this process then ends with it, after closing the store.
process.on('SIGINT', () => {});

// Only work is a sign of life. While this thread merely waits for another that the disk holds up, it stays silent.
let worked = 0;
setInterval(() => {
  const { active } = performance.eventLoopUtilization();
  if (active - worked > HEARTBEAT_MS / 50) reply({});
  worked = active;
}, HEARTBEAT_MS).unref();
