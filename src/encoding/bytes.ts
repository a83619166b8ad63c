/**
 * Bytes held in a string, one per character (latin1). Hashes, names and leaf data use this form:
 * it compares with `===`, works as a map key and costs a fifth of a Buffer to make.
 */
export type Binary = string;

/** A SHA-256 digest. */
export type Hash = Binary;
export type Hasher = (bytes: Uint8Array) => Hash;
export const HASH_BYTES = 32;

// Node's Buffer is a fast path only; the verifier must run without it.
const NodeBuffer = (globalThis as { Buffer?: typeof Buffer }).Buffer;

export function allocate(length: number): Uint8Array {
  return NodeBuffer ? NodeBuffer.allocUnsafeSlow(length) : new Uint8Array(length);
}

export function toBinary(bytes: Uint8Array, start = 0, end = bytes.length): Binary {
  if (NodeBuffer && bytes instanceof NodeBuffer) return bytes.toString('latin1', start, end);
  let text = '';
  for (let at = start; at < end; at += 4096) {
    text += String.fromCharCode(...bytes.subarray(at, Math.min(end, at + 4096)));
  }
  return text;
}

export function fromBinary(text: Binary): Uint8Array {
  if (NodeBuffer) return NodeBuffer.from(text, 'latin1');
  return Uint8Array.from(text, (character) => character.charCodeAt(0));
}

export function toHex(text: Binary): string {
  let hex = '';
  for (let i = 0; i < text.length; i++) hex += text.charCodeAt(i).toString(16).padStart(2, '0');
  return hex;
}

export function fromHex(hex: string): Binary {
  return hex.replace(/../g, (pair) => String.fromCharCode(parseInt(pair, 16)));
}

export function fromText(text: string): Binary {
  return toBinary(new TextEncoder().encode(text));
}

/** Decodes UTF-8. This is lossy: bytes that are not valid UTF-8 become U+FFFD. */
export function toText(text: Binary): string {
  return new TextDecoder('utf-8', { ignoreBOM: true }).decode(fromBinary(text));
}

/** The first `count` bytes (at most 6) as a big-endian number. */
export function leadingNumber(text: Binary, count: number): number {
  let value = 0;
  for (let i = 0; i < count; i++) value = value * 256 + text.charCodeAt(i);
  return value;
}
