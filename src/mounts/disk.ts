/** What the filesystem under a path can hold, and whether a store is safe there. */
import { execFileSync } from 'node:child_process';
import { readFileSync, realpathSync, statSync, statfsSync } from 'node:fs';
import { encodeName } from '../encoding/text.js';
import { FileCalls } from '../util/file-calls.js';
import { contains } from '../util/system.js';
import { mountTable } from './mount-table.js';

/** Filesystems by the type that `statfs` gives, from linux/magic.h. */
const FAT = 0x4d44;
const FUSE = 0x65735546;
const SHARED_TYPES = new Map([
  [0x6969, 'NFS'],
  [0x517b, 'SMB'],
  [0xff534d42, 'SMB'],
  [0xfe534d42, 'SMB'],
  [0x00c36400, 'CephFS'],
  [0x5346414f, 'AFS'],
  [0x6b414653, 'AFS'],
  [0x0bd00bd0, 'Lustre'],
  [0x01161970, 'GFS2'],
  [0x7461636f, 'OCFS2'],
]);
const SHARED_FUSE_TYPES = /^fuse\.(sshfs|glusterfs|ceph-fuse|rclone|s3fs|gcsfuse|smbnetfs|gvfsd-fuse)$/;

/** The size of the blocks in which `statfs` counts, by device. */
const units = new Map<number, number>();

/** Node reports only the best size for a write, which on virtiofs is 256 times the size in which blocks are counted. */
function unitOf(path: string): number {
  const { dev } = statSync(path);
  let unit = units.get(dev);
  if (unit === undefined) {
    unit =
      FileCalls.load()?.diskUnit(encodeName(path)) ??
      Number(execFileSync('stat', ['--file-system', '--format=%S', '--', realpathSync(path)]).toString());
    units.set(dev, unit);
  }
  return unit;
}

/** The size of the disk that holds a path, and the bytes that are free. Both are Infinity if its filesystem does not say. */
export function diskSpaceOf(path: string): { total: number; free: number } {
  const { blocks, bavail } = statfsSync(path);
  if (blocks === 0) return { total: Infinity, free: Infinity };
  const unit = unitOf(path);
  return { total: blocks * unit, free: bavail * unit };
}

/** The size that a file at this path can reach. `cause` goes on from "the N bytes that". */
export function fileLimitOf(path: string): { bytes: number; cause: string } {
  const [, own] = /^Max file size +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1')) ?? [];
  const fat = statfsSync(path).type === FAT ? 2 ** 32 - 1 : Infinity;
  return Number(own) < fat
    ? { bytes: Number(own), cause: 'the limit on file size (ulimit -f) allows' }
    : { bytes: fat, cause: 'a file can have on FAT32' };
}

/** The name of the filesystem that holds a path, if other machines can use it at the same time. */
export function sharedFilesystemOf(path: string): string | undefined {
  const type = statfsSync(path).type >>> 0;
  if (type !== FUSE) return SHARED_TYPES.get(type);
  const mount = mountTable().findLast(({ directory }) => contains(directory, realpathSync(path)));
  return SHARED_FUSE_TYPES.exec(mount?.type ?? '')?.[1];
}
