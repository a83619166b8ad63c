/** The file of `key export`: the owner's key, and the head that its machine had last seen. */
import { UsageError, unlessFailed } from '../util/errors.js';
import { stateFile, writeStateFile } from '../util/state-directory.js';
import { isAnchor, type Anchor } from './anchor.js';
import { publicKeyOf } from './keys.js';

const FORMAT = 'flexfs key 1';

/**
 * Copies `anchor` with `secretKey` as its only key, and without the fields that concern only this machine.
 */
function withOnlyKey(anchor: Anchor, secretKey: string): Anchor {
  const { volumeId, sequence, removals, headHash, root, version, versionStamp, path } = anchor;
  const publicKey = publicKeyOf(secretKey);
  return { volumeId, publicKey, secretKey, path, sequence, removals, headHash, root, version, versionStamp };
}

/**
 * Encodes a key file. `others` are the volume's other secret keys on this machine. They are included because
 * a remote may accept only one of them.
 */
export function encodeKeyFile(anchor: Anchor, secretKey: string, others: readonly string[]): string {
  const otherSecretKeys = [...new Set(others)].filter((each) => each !== secretKey);
  return `${JSON.stringify({ format: FORMAT, ...withOnlyKey(anchor, secretKey), otherSecretKeys }, null, 2)}\n`;
}

/** The keys in a key file, or in a copy of an anchor. The first is the one to sign with. */
export function decodeKeyFile(text: string, name: string): Anchor[] {
  const fields = unlessFailed(() => JSON.parse(text) as unknown);
  const { format = FORMAT, otherSecretKeys = [] } = (fields ?? {}) as {
    format?: unknown;
    otherSecretKeys?: string[];
  };
  if (!isAnchor(fields) || format !== FORMAT)
    throw new UsageError(`${name} is not a key that this flexfs can read; make one with flexfs key export`);
  if (!fields.secretKey)
    throw new UsageError(
      `${name} is an anchor without the key; run flexfs key export on the owner's machine`,
    );
  const keys = unlessFailed(() =>
    [fields.secretKey, ...otherSecretKeys].map((key) => withOnlyKey(fields, key)),
  );
  if (keys?.[0].publicKey !== fields.publicKey || !/^[0-9a-f]{32}$/.test(fields.volumeId))
    throw new UsageError(`the key in ${name} is damaged; export it again, or use another copy`);
  return keys;
}

/** Saves imported keys. This machine then accepts the heads that they sign, and signs with the first key. */
export async function importKeys(keys: readonly Anchor[]): Promise<void> {
  const now = Date.now();
  for (const [index, key] of keys.entries()) {
    // An imported key belongs to no location on this machine, so its anchor is named like one that was set aside.
    const file = `${stateFile(`key ${key.volumeId} ${key.publicKey}`, 'anchor')}.0`;
    await writeStateFile(file, { ...key, importedAt: now - index });
  }
}
