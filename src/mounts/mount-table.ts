import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import { isExpected, unless } from '../util/errors.js';
import { canonicalPath, contains } from '../util/system.js';

export interface MountEntry {
  readonly directory: string;
  /** The part of the filesystem that is mounted there: `/` unless it is a bind mount. */
  readonly root: string;
  readonly source: string;
  readonly type: string;
  readonly isFlexfs: boolean;
  /** As `major:minor`. */
  readonly device: string;
}

function unescape(field: Binary): string {
  return decodeName(
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8))),
  );
}

/**
 * Reads the kernel's mount table, oldest mount first. This accesses no mount, so a dead one cannot hang it.
 */
export function mountTable(pid = 'self'): MountEntry[] {
  return readFileSync(`/proc/${pid}/mountinfo`, 'latin1')
    .split('\n')
    .filter(Boolean)
    .map((line) => {
      const fields = line.split(' ');
      const [type, source] = fields.slice(fields.indexOf('-', 6) + 1);
      return {
        directory: unescape(fields[4]),
        root: unescape(fields[3]),
        source: unescape(source),
        type,
        isFlexfs: type === 'fuse.flexfs',
        device: fields[2],
      };
    });
}

/** The mount tables of the other mount namespaces, such as those of containers. */
export function otherMountTables(): MountEntry[][] {
  const namespaceOf = (pid: string) => unless(isExpected, () => readlinkSync(`/proc/${pid}/ns/mnt`));
  const pids = new Map(
    readdirSync('/proc').flatMap((pid) => (/^\d+$/.test(pid) ? [[namespaceOf(pid), pid]] : [])),
  );
  for (const namespace of [namespaceOf('self'), undefined]) pids.delete(namespace);
  return Array.from(pids.values(), (pid) => unless(isExpected, () => mountTable(pid)) ?? []);
}

/** The directories on which /etc/fstab says that something is to be mounted. */
export function fstabMountPoints(): string[] {
  const text = unless(isExpected, () => readFileSync('/etc/fstab', 'latin1')) ?? '';
  return [...text.matchAll(/^[ \t]*[^#\s]\S*[ \t]+(\/\S*)/gm)].map(([, field]) =>
    canonicalPath(unescape(field)),
  );
}

/** The flexfs mount that a canonical path lies in. */
export function mountHolding(path: string): MountEntry | undefined {
  const top = mountTable().findLast(({ directory }) => contains(directory, path));
  return top?.isFlexfs ? top : undefined;
}

/** The topmost mount on exactly this directory, or undefined if there is none. */
export function mountOn(path: string): MountEntry | undefined {
  return mountTable().findLast(({ directory }) => directory === path);
}

/** The mounts of a store. The drive comes first, since its forks are mounted after it. */
export function mountsOfStore(store: string): MountEntry[] {
  return mountTable().filter(({ isFlexfs, source }) => isFlexfs && source === store);
}

export function mountOfStore(store: string): MountEntry | undefined {
  return mountsOfStore(store).at(0);
}
