/** The list of purges, from which a machine that was offline learns what it must remove from its own versions. */
import type { Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf } from '../flexlist/node.js';
import { DamageError } from '../util/errors.js';
import type { Cipher } from './cipher.js';
import { Kind } from './kinds.js';
import type { Ranges } from './losses.js';

/** A path that was removed from some versions. Only a salted hash of it is kept. */
export interface PurgedPath {
  readonly hash: Binary;
  readonly versions: Ranges;
}

export function purgeLeaf(key: number, paths: readonly PurgedPath[], cipher: Cipher): Leaf {
  const out = new Writer();
  out.list(paths, ({ hash, versions }) =>
    out.binary(hash).list(versions, ([first, last]) => out.uint(first).uint(last)),
  );
  const data = cipher.encrypt(out.toBinary());
  return new Leaf(Kind.purge, key, 1, data.length, data);
}

export function purgedPathsOf({ kind, data }: Leaf, cipher: Cipher): PurgedPath[] {
  if (kind !== Kind.purge) throw new DamageError('the list of purges is malformed');
  const input = Reader.of(cipher.decrypt(data));
  return input.list(() => ({
    hash: input.binary(),
    versions: input.list(() => [input.uint(), input.uint()] as const),
  }));
}
