/** The file of `key export`: the owner's key, and the head that its machine had last seen. */
import { UsageError, unless } from '../errors.js';
import { isAnchor, writeAnchorAside, type Anchor } from './anchor.js';
import { publicKeyOf } from './keys.js';

const FORMAT = 'flexfs key 1';

/** `anchor` with one key, and with nothing that concerns only its own machine. */
function withOnlyKey(anchor: Anchor, secretKey: string): Anchor {
  const { volumeId, sequence, removals, headHash, root, version, versionStamp, path } = anchor;
  const publicKey = publicKeyOf(secretKey);
  return { volumeId, publicKey, secretKey, path, sequence, removals, headHash, root, version, versionStamp };
}

export function encodeKeyFile(anchor: Anchor, secretKey: string): string {
  return `${JSON.stringify({ format: FORMAT, ...withOnlyKey(anchor, secretKey) }, null, 2)}\n`;
}

/** A copy of an anchor will do too. */
export function decodeKeyFile(text: string, name: string): Anchor {
  const fields = unless(
    (error) => error instanceof SyntaxError,
    () => JSON.parse(text) as unknown,
  );
  if (!isAnchor(fields) || ((fields as { format?: unknown }).format ?? FORMAT) !== FORMAT)
    throw new UsageError(`${name} is not a key that this flexfs can read; make one with flexfs key export`);
  if (!fields.secretKey)
    throw new UsageError(
      `${name} is an anchor without the key; run flexfs key export on the owner's machine`,
    );
  const key = unless(
    () => true,
    () => withOnlyKey(fields, fields.secretKey),
  );
  if (key?.publicKey !== fields.publicKey || !/^[0-9a-f]{32}$/.test(key.volumeId))
    throw new UsageError(`the key in ${name} is damaged; export it again, or use another copy`);
  return key;
}

/** From now on this machine accepts the key's heads for its volume, and signs with it. */
export function importKey(key: Anchor): Promise<void> {
  return writeAnchorAside(`key ${key.volumeId} ${key.publicKey}`, { ...key, importedAt: Date.now() });
}
