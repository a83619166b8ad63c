/** Recognizes, by name, the swap, lock and backup files that editors keep beside a document. */
import type { Binary } from '../encoding/bytes.js';
import type { Place } from '../format/inode.js';

const SWAP_FILES = [
  /^\..+\.sw[m-px]x?$/s, // Vim, and nano's lock
  /^\.#.+|^#.+#$/s, // Emacs
  /^\.~lock\..+#$/s, // LibreOffice
  /^\..+\.kate-swp$/s,
  /^~\$.+\.(doc|xls|ppt)[xm]?$/s, // Microsoft Office
];

/**
 * True for a swap or lock file, which exists only while its document is open. Restoring one would make the
 * editor think that it had crashed.
 */
export function isSwapFile(name: Binary): boolean {
  return SWAP_FILES.some((pattern) => pattern.test(name));
}

/** A swap file, or a backup as Vim and Emacs name it. */
export function isEditorsOwn(name: Binary): boolean {
  return name.endsWith('~') || isSwapFile(name);
}

/** The name of the document that a swap, lock or backup file belongs to, as Vim, Emacs and Kate name those. */
export function documentOf(name: Binary): Binary | undefined {
  const found = /^(?:(.+)~|\.(.+)\.(?:sw[m-px]x?|kate-swp)|\.#(.+)|#(.+)#)$/s.exec(name);
  return found?.slice(1).find(Boolean);
}

export function isBackupOf(backup: Place, original: Place): boolean {
  return (
    backup.parent === original.parent &&
    ['~', '.bak', '.orig'].some((end) => backup.name === original.name + end)
  );
}
