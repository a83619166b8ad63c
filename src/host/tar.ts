/**
 * Writes an export as a tar stream in the pax format, with GNU tar's keywords for extended attributes and holes.
 */
import type { Binary } from '../encoding/bytes.js';
import { rankOf } from '../flexlist/node.js';
import { ACCESS_ACL, aclText, decodeAcl, isAclName, modeWithoutAcl } from '../format/acl.js';
import { FileType, type Inode, type Time, typeOf } from '../format/inode.js';
import { type ByteRange, mergeRanges } from '../format/slice.js';
import { baseName, type Path } from '../volume/tree.js';
import type { Exported, ExportSource } from './export-source.js';

const BLOCK = 512;
const RECORD = 20 * BLOCK;

const TYPE_FLAGS = new Map<number, string>([
  [FileType.file, '0'],
  [FileType.symlink, '2'],
  [FileType.character, '3'],
  [FileType.block, '4'],
  [FileType.directory, '5'],
  [FileType.fifo, '6'],
]);

type Keywords = [Binary, Binary][];

interface Header extends Pick<Inode, 'mode' | 'uid' | 'gid' | 'device'> {
  readonly name: Binary;
  readonly flag: string;
  readonly size: number;
  readonly seconds: number;
  readonly link: Binary;
}

function padding(length: number, unit = BLOCK): Buffer {
  return Buffer.alloc((unit - (length % unit)) % unit);
}

const padded = (bytes: Buffer) => Buffer.concat([bytes, padding(bytes.length)]);

/** A number that does not fit becomes 0, and a keyword then gives it. */
function octal(value: number, width: number): string {
  return `${(value >= 0 && value < 8 ** (width - 1) ? value : 0).toString(8).padStart(width - 1, '0')}\0`;
}

function encodeHeader({ name, mode, uid, gid, size, seconds, flag, link, device }: Header): Buffer {
  const text = (value: Binary, width: number) => value.slice(0, width).padEnd(width, '\0');
  const [major, minor] = [(device >>> 8) & 0xfff, (device & 0xff) | ((device >>> 12) & 0xfff00)];
  const header = Buffer.alloc(BLOCK);
  header.write(text(name, 100) + octal(mode & 0o7777, 8) + octal(uid, 8) + octal(gid, 8), 'latin1');
  // The checksum is worked out with spaces in its own field.
  header.write(octal(size, 12) + octal(seconds, 12) + ' '.repeat(8) + flag + text(link, 100), 124, 'latin1');
  header.write(`ustar\x0000${text('', 64)}${octal(major, 8)}${octal(minor, 8)}`, 257, 'latin1');
  const checksum = header.reduce((sum, byte) => sum + byte, 0);
  header.write(octal(checksum, 7), 148, 'latin1');
  return header;
}

/** Each line starts with its own length, which counts its digits too. */
function encodeKeywords(keywords: Keywords): Buffer {
  const lines = keywords.map(([key, value]) => {
    const rest = ` ${key}=${value}\n`;
    return `${rest.length + String(rest.length + String(rest.length).length).length}${rest}`;
  });
  return Buffer.from(lines.join(''), 'latin1');
}

function decimal({ seconds, nanoseconds }: Time): string {
  const digits = (value: number) => String(value).padStart(9, '0');
  return seconds < 0 && nanoseconds > 0
    ? `-${-seconds - 1}.${digits(1e9 - nanoseconds)}`
    : `${seconds}.${digits(nanoseconds)}`;
}

/** What a header has no room for. */
function keywordsFor({ name, link, uid, gid, size }: Header, { mtime, atime, xattrs }: Inode): Keywords {
  const keywords: Keywords = [
    ['mtime', decimal(mtime)],
    ['atime', decimal(atime)],
  ];
  if (name.length > 100) keywords.push(['path', name]);
  if (link.length > 100) keywords.push(['linkpath', link]);
  if (uid >= 8 ** 7) keywords.push(['uid', String(uid)]);
  if (gid >= 8 ** 7) keywords.push(['gid', String(gid)]);
  if (size >= 8 ** 11) keywords.push(['size', String(size)]);
  for (const { name, value } of xattrs) {
    const acl = isAclName(name) && decodeAcl(value);
    if (acl) keywords.push([`SCHILY.acl.${name === ACCESS_ACL ? 'access' : 'default'}`, aclText(acl)]);
    else keywords.push([`SCHILY.xattr.${name.replace(/[%=]/g, encodeURIComponent)}`, value]);
  }
  return keywords;
}

/** Widens runs of data to whole blocks, since GNU tar pads each run to one. */
function inWholeBlocks(runs: readonly ByteRange[], size: number): ByteRange[] {
  return mergeRanges(
    runs.map(({ offset, length }) => {
      const start = offset - (offset % BLOCK);
      return { offset: start, length: Math.min(size, Math.ceil((offset + length) / BLOCK) * BLOCK) - start };
    }),
  );
}

function* encodeEntry(
  source: ExportSource,
  { path, inode, linkTo }: Exported,
  top: Binary,
): Generator<Uint8Array> {
  const nameOf = (each: Path) => (each === '' ? top : `${top}/${each}`);
  const flag = linkTo === undefined ? TYPE_FLAGS.get(typeOf(inode)) : '1';
  if (!flag || typeOf(inode) === FileType.socket) return source.omissions.note('the socket', source.here);
  const fileSize = flag === '0' ? rankOf(inode.content) : 0;
  const runs = flag === '0' ? inWholeBlocks(source.runsOf(inode), fileSize) : [];
  const dataBytes = runs.reduce((sum, { length }) => sum + length, 0);
  // A file with holes starts with a map of its runs. An empty last run gives its size.
  const numbers = [runs.length + 1, ...runs.flatMap(({ offset, length }) => [offset, length]), fileSize, 0];
  const map = padded(Buffer.from(dataBytes < fileSize ? `${numbers.join('\n')}\n` : ''));
  const name = nameOf(path) + (flag === '5' ? '/' : '');
  const header = {
    ...inode,
    mode: modeWithoutAcl(inode),
    name: map.length > 0 ? `${top}/GNUSparseFile.0/${baseName(name)}`.slice(0, 100) : name,
    flag,
    size: map.length + dataBytes,
    seconds: inode.mtime.seconds,
    link: linkTo === undefined ? inode.target : nameOf(linkTo),
  };
  const sparse = { major: '1', minor: '0', name, realsize: String(fileSize) };
  const extra = keywordsFor(header, inode);
  if (map.length > 0)
    for (const [key, value] of Object.entries(sparse)) extra.push([`GNU.sparse.${key}`, value]);
  const keywords = encodeKeywords(extra);
  const own = { ...header, name: 'PaxHeader', flag: 'x', size: keywords.length, link: '', mode: 0o644 };
  yield Buffer.concat([encodeHeader(own), padded(keywords), encodeHeader(header), map]);
  for (const run of runs) yield* source.dataOf(inode, run);
  yield padding(dataBytes);
}

/** Every path in the stream starts with the name `top`. A stream that ends early lacks the blocks that mark the end. */
export function* exportAsTar(source: ExportSource, top: Binary): Generator<Uint8Array> {
  let length = 2 * BLOCK;
  try {
    for (const entry of source.entries()) {
      for (const part of encodeEntry(source, entry, top)) {
        length += part.length;
        if (part.length > 0) yield part;
      }
    }
  } catch (error) {
    throw source.explain(error);
  }
  yield Buffer.concat([Buffer.alloc(2 * BLOCK), padding(length, RECORD)]);
}
