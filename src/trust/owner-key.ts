import {
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  sign,
  verify,
  type KeyObject,
} from 'node:crypto';
import { fromBinary, type Binary } from '../encoding/bytes.js';

/** The Ed25519 key that signs a volume's heads. */
export class OwnerKey {
  readonly publicKey: Binary;

  private constructor(private readonly key: KeyObject) {
    this.publicKey = Buffer.from(key.export({ format: 'jwk' }).x as string, 'base64url').toString('latin1');
  }

  static generate(): OwnerKey {
    const encoding = { privateKeyEncoding: { type: 'pkcs8', format: 'der' } } as const;
    const pair = generateKeyPairSync('ed25519', {
      ...encoding,
      publicKeyEncoding: { type: 'spki', format: 'der' },
    });
    return OwnerKey.import(pair.privateKey.toString('base64'));
  }

  static import(secret: string): OwnerKey {
    return new OwnerKey(
      createPrivateKey({ key: Buffer.from(secret, 'base64'), type: 'pkcs8', format: 'der' }),
    );
  }

  export(): string {
    return this.key.export({ type: 'pkcs8', format: 'der' }).toString('base64');
  }

  sign(message: Uint8Array): Uint8Array {
    return sign(null, message, this.key);
  }
}

export function isSignedBy(publicKey: Binary, signed: { body: Uint8Array; signature: Uint8Array }): boolean {
  try {
    const x = Buffer.from(fromBinary(publicKey)).toString('base64url');
    const key = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' });
    return verify(null, signed.body, key, signed.signature);
  } catch {
    return false;
  }
}
