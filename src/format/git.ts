/** The Git objects that a volume keeps verbatim: a commit in its version, and tag objects in their ref. */
import type { Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';

/** A Git commit or tag object, byte for byte. The id is in hex. */
export interface GitObject {
  readonly id: string;
  readonly bytes: Binary;
}

export function writeGitObject(out: Writer, { id, bytes }: GitObject): void {
  out.binary(id).binary(bytes);
}

export function readGitObject(input: Reader): GitObject {
  return { id: input.binary(), bytes: input.binary() };
}

/** Encodes the tag objects between a ref and its commit, outermost first. */
export function encodeTagObjects(tags: readonly GitObject[]): Binary {
  const out = new Writer();
  return out.list(tags, (tag) => writeGitObject(out, tag)).toBinary();
}

export function decodeTagObjects(note: Binary | undefined): GitObject[] {
  const input = Reader.of(note ?? '\0');
  return input.list(() => readGitObject(input));
}

function headerEnd({ bytes }: GitObject): number {
  const end = bytes.indexOf('\n\n');
  return end < 0 ? bytes.length : end;
}

export function headerOf(object: GitObject, name: string): Binary | undefined {
  const lines = object.bytes.slice(0, headerEnd(object)).split('\n');
  return lines.find((line) => line.startsWith(`${name} `))?.slice(name.length + 1);
}

/**
 * The ids of a commit's parents. As in Git, only `parent` lines that directly follow the `tree` line count.
 */
export function parentsOf({ bytes }: GitObject): string[] {
  return (
    /^tree \w+\n((?:parent \w+\n)*)/
      .exec(bytes)?.[1]
      .toLowerCase()
      .match(/[0-9a-f]{40,}/g) ?? []
  );
}

export function commitMessageOf(object: GitObject): Binary {
  return object.bytes.slice(headerEnd(object) + 2);
}
