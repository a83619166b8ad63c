/** The child process of mapped-pages.ts. It opens and closes the files that its input names, under the mount in its argument. */
import { closeSync, constants, fstatSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { unless, isExpected } from '../util/errors.js';
import { O_PATH } from '../util/system.js';
import type { MappedName, WrittenBack } from './mapped-pages.js';

const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK, O_DIRECTORY } = constants;

/** Follows no symlink, since another user may have put one in the way. */
function open(path: string): number {
  let fd = openSync(process.argv[2], O_PATH | O_DIRECTORY);
  const names = path.split('/');
  for (const [index, name] of names.entries()) {
    const [folder, flags] = [fd, index < names.length - 1 ? O_PATH | O_DIRECTORY : O_RDONLY | O_NONBLOCK];
    try {
      fd = openSync(Buffer.from(`/proc/self/fd/${folder}/${name}`, 'latin1'), flags | O_NOFOLLOW);
    } finally {
      closeSync(folder);
    }
  }
  return fd;
}

const result: WrittenBack = { missed: [], failed: [] };
for (const [index, { node, path }] of (JSON.parse(readFileSync(0, 'utf8')) as MappedName[]).entries()) {
  const fd = unless(isExpected, () => open(path));
  if (fd === undefined || unless(isExpected, () => fstatSync(fd).ino) !== node) result.missed.push(index);
  if (fd !== undefined && !unless(isExpected, () => (closeSync(fd), true))) result.failed.push(index);
}
writeFileSync(1, JSON.stringify(result));
