/** Git's form for the change of a binary file. Files of any size pass through in parts. */
import { createHash } from 'node:crypto';
import { Readable, pipeline } from 'node:stream';
import { createDeflate } from 'node:zlib';
import type { FileLists } from '../../blocks/file-lists.js';
import { rankOf, type List } from '../../flexlist/node.js';
import type { Inode } from '../../format/inode.js';

/** Git's base 85 has the digits of RFC 1924, which are not those of Ascii85. */
const DIGITS = Buffer.from(
  '0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~',
);
const LINE_BYTES = 52;

/** A letter for the count of bytes, from `A` for 1 to `z` for 52, and then five digits for each four bytes. */
function lineOf(bytes: Buffer): string {
  const words = Math.ceil(bytes.length / 4);
  const padded = bytes.length % 4 === 0 ? bytes : Buffer.concat([bytes], 4 * words);
  const line = Buffer.allocUnsafe(1 + 5 * words);
  line[0] = DIGITS[9 + bytes.length];
  for (let word = 0; word < words; word++)
    for (let at = 5, value = padded.readUInt32BE(4 * word); at > 0; at--, value = Math.floor(value / 85))
      line[5 * word + at] = DIGITS[value % 85];
  return line.toString('latin1');
}

async function* literal(files: FileLists, content: List): AsyncGenerator<string[]> {
  yield [`literal ${rankOf(content)}`];
  const source = Readable.from(files.stream(content), { highWaterMark: 1 });
  let left = Buffer.alloc(0);
  // A failure to read destroys the deflater too, so the loop throws it.
  for await (const part of pipeline(source, createDeflate(), () => {})) {
    const lines: string[] = [];
    for (
      left = Buffer.concat([left, part as Buffer]);
      left.length > LINE_BYTES;
      left = left.subarray(LINE_BYTES)
    )
      lines.push(lineOf(left.subarray(0, LINE_BYTES)));
    yield lines;
  }
  yield [lineOf(left), ''];
}

function blobId(files: FileLists, inode: Inode | undefined): string {
  if (!inode) return '0'.repeat(40);
  const hash = createHash('sha1').update(`blob ${rankOf(inode.content)}\0`);
  for (const part of files.stream(inode.content)) hash.update(part);
  return hash.digest('hex');
}

/** The lines that follow a file's header. The old content comes last, for `git apply --reverse`. */
export async function* binaryPatch(files: FileLists, older?: Inode, newer?: Inode): AsyncGenerator<string[]> {
  yield [`index ${blobId(files, older)}..${blobId(files, newer)}`, 'GIT binary patch'];
  yield* literal(files, newer?.content);
  yield* literal(files, older?.content);
}
