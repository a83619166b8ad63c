/**
 * The child process that reads a folder for an import. The folder may hold anything: a way into the drive, a dead disk, or the
 * store itself, whose locks a process loses when it closes any descriptor of it. None of that can harm the writer from here.
 */

import { lstatSync } from 'node:fs';
import { decodeName } from '../encoding/text.js';
import { MAX_FILE_SIZE } from '../fs/types.js';
import { UnableError, codeOf, flatten } from '../util/errors.js';
import { BATCH_BYTES, type HostMessage, type ReadingOrder } from './folder-stream.js';
import { pathBytes, NO_ADDON } from './host-folder.js';
import { HostReader, type HostEntry, isSameFile, identityOf, type PlainFile } from './reader.js';

/** A file that keeps changing is read this many times, and then taken as it was read last. */
const ATTEMPTS = 3;

/** Small files go in batches, so that their data is sent and stored in one step. */
const BATCH_ENTRIES = 128;
const MOST_FILE_BYTES = 2 ** 19;

/** This many messages may wait for the parent. */
const AHEAD = 4;

let credit = AHEAD;
let onCredit = (): void => {};

async function send(message: HostMessage): Promise<void> {
  while (credit === 0) await new Promise<void>((resolve) => (onCredit = resolve));
  credit--;
  await new Promise((resolve) => process.send?.(message, resolve));
}

/** Sends a file that is large, or has holes, attributes or several links. Resolves to false if it did not keep still. */
async function sendFile(
  reader: HostReader,
  entry: HostEntry,
  link: string | undefined,
  attempt = 1,
): Promise<boolean> {
  const { path, at, stats } = entry;
  const inode = reader.inodeOf(entry);
  if (stats.size > MAX_FILE_SIZE)
    throw new UnableError(
      `${decodeName(reader.here)} is larger than the ${MAX_FILE_SIZE / 2 ** 40} TiB that a file can have`,
    );
  await send({ kind: 'start' });
  for (const part of stats.isFile() ? reader.dataOf(entry) : []) await send({ kind: 'data', ...part });
  const now = lstatSync(pathBytes(at), { bigint: true, throwIfNoEntry: false });
  const hasChanged = now !== undefined && now.isFile() && !isSameFile(now, stats);
  if (hasChanged && attempt < ATTEMPTS) return sendFile(reader, { ...entry, stats: now }, link, attempt + 1);
  if (hasChanged) reader.omissions.note('the latest writes to', reader.here);
  await send({ kind: 'file', path, inode, size: stats.isFile() ? Number(stats.size) : 0, link });
  return !hasChanged;
}

async function sendFolder(reader: HostReader): Promise<void> {
  const buffer = Buffer.allocUnsafeSlow(BATCH_BYTES);
  /** The entries of the next batch, whose data lies side by side in `buffer`. Those with none keep their turn among the files. */
  let [entries, used] = [[] as PlainFile[], 0];
  const links = new Set<string>();
  let isSteady = true;
  const sendBatch = async () => {
    await send({ kind: 'batch', entries, data: buffer.subarray(0, used) });
    [entries, used] = [[], 0];
  };
  for (const entry of reader.walk(() => buffer.subarray(used, used + MOST_FILE_BYTES))) {
    if ('inode' in entry) {
      entries.push(entry);
      used += entry.size;
    } else if (!entry.stats.isFile() && (entry.stats.isDirectory() || entry.stats.nlink === 1n)) {
      entries.push({ path: entry.path, inode: reader.inodeOf(entry), size: 0 });
    } else {
      if (entries.length > 0) await sendBatch();
      const link = entry.stats.nlink > 1 ? identityOf(entry.stats) : undefined;
      try {
        if (link && links.has(link)) await send({ kind: 'link', path: entry.path, link });
        else isSteady = (await sendFile(reader, entry, link)) && isSteady;
        if (link) links.add(link);
      } catch (error) {
        // The file has been removed since the walk came to it.
        if (codeOf(error) !== 'ENOENT' || entry.path === '') throw error;
      }
    }
    if (entries.length >= BATCH_ENTRIES || used + MOST_FILE_BYTES > BATCH_BYTES) await sendBatch();
  }
  await sendBatch();
  await send({
    kind: 'end',
    isSteady,
    notices: [...(reader.hasAddon ? [] : [NO_ADDON]), ...reader.omissions.notices],
  });
}

process.once('message', ({ top, skipped }: ReadingOrder) => {
  const reader = new HostReader(top, skipped);
  process.on('message', () => (credit++, onCredit()));
  sendFolder(reader).catch((error: unknown) =>
    send({ kind: 'error', error: flatten(reader.explain(error)) }),
  );
});
process.on('disconnect', () => process.exit());
