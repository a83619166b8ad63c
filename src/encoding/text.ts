/**
 * File names are bytes. These functions carry them through JavaScript strings and onto a terminal unharmed.
 */
import { isUtf8 } from 'node:buffer';
import type { Binary } from './bytes.js';

const SEQUENCE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;

/** Decodes UTF-8 without loss. Each invalid byte becomes a lone surrogate, U+DC80 to U+DCFF, as in Python. */
export function decodeName(name: Binary): string {
  return name.replace(SEQUENCE, (sequence) => {
    const bytes = Buffer.from(sequence, 'latin1');
    return isUtf8(bytes) ? bytes.toString() : String.fromCharCode(...[...bytes].map((byte) => 0xdc00 + byte));
  });
}

export function encodeName(text: string): Binary {
  return text.replace(/[^\0-\x7f]/gu, (character) =>
    /[\udc80-\udcff]/u.test(character)
      ? String.fromCharCode(character.charCodeAt(0) - 0xdc00)
      : Buffer.from(character).toString('latin1'),
  );
}

const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

/** Escapes whatever could move the cursor, start a line or reverse the text. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cs}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) =>
      SHORT_ESCAPES[character] ??
      [...encodeName(character)]
        .map((byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`)
        .join(''),
  );
}

export function showName(name: Binary): string {
  return printable(decodeName(name).replaceAll('\\', '\\\\'));
}

/**
 * Decodes a text file that a person wrote: UTF-8, or UTF-16 with a byte order mark. Returns undefined if the
 * bytes are neither, or contain a NUL.
 */
export function decodeTyped(bytes: Uint8Array): string | undefined {
  const encoding = { 0xfffe: 'utf-16le', 0xfeff: 'utf-16be' }[(bytes[0] << 8) | bytes[1]] ?? 'utf-8';
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    return text.includes('\0') ? undefined : text;
  } catch {
    return undefined;
  }
}
