/** The queries about one path: what it held at a moment, and how two of its states differ. The limits keep a tab from freezing. */
import { changesToMerge } from '../../editing/merge-branch.js';
import type { Binary } from '../../encoding/bytes.js';
import { decodeName, decodeTyped, encodeName } from '../../encoding/text.js';
import { FileType, isDirectory, isFile, typeOf, type Inode } from '../../format/inode.js';
import { sameContent } from '../../format/same-inodes.js';
import { leadsTo, type Version } from '../../format/version.js';
import { lastStateOf } from '../../history/earlier.js';
import { diffFile } from '../../history/file-diff.js';
import { history } from '../../history/history.js';
import { versionAt } from '../../history/select.js';
import { reviewRun } from '../../operations/client/review.js';
import type { Frontend } from '../../operations/frontend.js';
import { UnableError } from '../../util/errors.js';
import { fileBytes } from '../../volume/changed-inodes.js';
import { baseName, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { CompareRequest, Comparison, Located, Preview, Queries, Side, Sight } from '../api.js';
import { burstFromSelection, locate, locateExisting, optionalNumber, pathFrom, textFrom } from '../fields.js';
import { shownEntry, stamped } from '../shapes.js';

const TEXT_BYTES = 256 * 1024;
const COMPARED_BYTES = 2 * 2 ** 20;
const PICTURE_BYTES = 32 * 2 ** 20;
const SVG_BYTES = 2 ** 20;
const MOST_LINES = 2000;
const LINE_CHARACTERS = 2000;

/** How the pictures that browsers show begin. */
const SIGNATURES = Object.entries({
  'image/png': /^\x89PNG/,
  'image/jpeg': /^\xff\xd8\xff/,
  'image/gif': /^GIF8[79]a/,
  'image/webp': /^RIFF.{4}WEBP/s,
  'image/avif': /^.{4}ftypavif/s,
  'image/bmp': /^BM.{4}\0{4}/s,
});

function pictureType({ files }: Volume, path: Path, inode: Inode | undefined): string | undefined {
  const size = fileBytes(inode);
  if (size === 0 || size > PICTURE_BYTES) return undefined;
  if (/\.svg$/i.test(path)) return size <= SVG_BYTES ? 'image/svg+xml' : undefined;
  const start = files.bytes(inode?.content, 0, 16).toString('latin1');
  return SIGNATURES.find(([, signature]) => signature.test(start))?.[0];
}

export function pictureBytes(volume: Volume, request: Located): Buffer {
  const { path, inode } = locateExisting(volume, request);
  if (!pictureType(volume, path, inode))
    throw new UnableError(`${request.path} is not a picture that can be shown`);
  return volume.files.bytes(inode.content, 0, Infinity);
}

function shortened(lines: readonly string[], most = MOST_LINES): { lines: string[]; isCut: boolean } {
  const shown = lines.slice(0, most);
  return {
    lines: shown.map((line) => (line.length > LINE_CHARACTERS ? `${line.slice(0, LINE_CHARACTERS)}…` : line)),
    isCut: lines.length > most || shown.some(({ length }) => length > LINE_CHARACTERS),
  };
}

function previewOf(volume: Volume, path: Path, inode: Inode): Preview | undefined {
  if (isDirectory(inode)) return undefined;
  if (typeOf(inode) === FileType.symlink) return { kind: 'link', target: decodeName(inode.target) };
  if (!isFile(inode))
    return { kind: 'summary', why: 'This is a device, pipe or socket, which has no content.' };
  if (fileBytes(inode) === 0) return { kind: 'summary', why: 'This file is empty.' };
  const mime = pictureType(volume, path, inode);
  if (mime) return { kind: 'picture', mime };
  const bytes = volume.files.bytes(inode.content, 0, TEXT_BYTES);
  const text = decodeTyped(bytes) ?? (bytes.includes(0) ? undefined : decodeName(bytes.toString('latin1')));
  if (text === undefined)
    return { kind: 'summary', why: 'This file is not text, so it is not shown. Download it to open it.' };
  const { lines, isCut } = shortened(text.replace(/\r?\n$/, '').split(/\r?\n/));
  return { kind: 'text', lines, isCut: isCut || bytes.length < fileBytes(inode) };
}

export function sightOf(volume: Volume, request: Parameters<Queries['sight']>[0]): Sight {
  const { versions } = volume;
  const [path, number, time] = [
    pathFrom(request.path),
    optionalNumber(request.version),
    optionalNumber(request.time),
  ];
  const atTime = time === undefined ? volume.tip : (versionAt(volume, time) ?? versions.atRank(0));
  const version = number === undefined ? atTime : versions.get(number);
  const inodeIn = (each: Version) => versions.treeOf(each).resolve(path);
  const [changed] = history(volume, { path, tip: version, backward: true });
  const before = changed && versions.parentOf(changed);
  const isListed = leadsTo(version, volume.tip);
  const [later] = isListed
    ? history(volume, { path, tip: volume.tip, backward: false, beyond: version.number })
    : [];
  const inode = inodeIn(version);
  const lastVersion = inode ? undefined : lastStateOf(volume, path, version)?.version;
  return {
    ...stamped(version),
    earlier: before?.number,
    later: later?.number,
    entry: inode && shownEntry(baseName(path), inode),
    preview: inode && previewOf(volume, path, inode),
    lastVersion: lastVersion && stamped(lastVersion),
    isGone: !inodeIn(volume.tip),
  };
}

/** The start of a diff, with up to `MOST_LINES` on each side. A long run of removed lines must not crowd out the added ones. */
function startOf(hunks: readonly Binary[]): Binary[] {
  const kept: Binary[] = [];
  let [older, newer] = [0, 0];
  for (const line of hunks) {
    const [isOlder, isNewer] = [line[0] !== '+', line[0] !== '-'];
    if (isOlder) older++;
    if (isNewer) newer++;
    if ((!isOlder || older <= MOST_LINES) && (!isNewer || newer <= MOST_LINES)) kept.push(line);
    else if (isOlder && isNewer) break;
  }
  return kept;
}

/** The sides of a comparison. Those of a run or a fork are read from `drives`, which have the ignored files too. */
async function sidesOf(frontend: Frontend, volume: Volume, request: CompareRequest) {
  if ('fork' in request) {
    const drives = changesToMerge(volume, encodeName(textFrom(request.fork)));
    return {
      older: { path: request.from, version: (drives.base ?? volume.versions.atRank(0)).number },
      newer: { path: request.path, version: drives.source.state.version },
      drives,
    };
  }
  const { older, newer, run } = request;
  const review =
    run === undefined
      ? undefined
      : await reviewRun(frontend, volume, burstFromSelection(volume, { run }), pathFrom(newer?.path));
  return { older, newer, drives: review?.drives };
}

export async function compare(
  frontend: Frontend,
  volume: Volume,
  request: CompareRequest,
): Promise<Comparison> {
  const { drives, ...sides } = await sidesOf(frontend, volume, request);
  const found = (['older', 'newer'] as const).map((side) => {
    const { inode: stored, ...located } = locate(volume, sides[side]);
    const inode = drives ? drives[side].resolve(located.path) : stored;
    return { ...located, inode, isInNoVersion: inode && !(stored && sameContent(stored, inode)) };
  });
  const [older, newer] = found.map(({ path, version, inode, isInNoVersion }): Side => ({
    isInNoVersion,
    ...stamped(version),
    path: decodeName(path),
    entry: inode && shownEntry(baseName(path), inode),
    mode: inode && inode.mode & 0o7777,
    mime: isInNoVersion ? undefined : pictureType(volume, path, inode),
  }));
  const { hunks, ranges } = diffFile(
    volume.files,
    { older: found[0].inode, newer: found[1].inode },
    COMPARED_BYTES,
  );
  const start = startOf(hunks);
  const { lines, isCut } = shortened(start.map(decodeName), Infinity);
  return { older, newer, hunks: lines, isCut: isCut || start.length < hunks.length, ranges };
}
