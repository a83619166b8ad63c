/** The files that editors keep beside a document, known by their names. */
import type { Binary } from '../../encoding/bytes.js';
import type { Place } from '../../format/inode.js';

const SWAP_FILES = [
  /^\..+\.sw[m-px]x?$/s, // Vim, and nano's lock
  /^\.#.+|^#.+#$/s, // Emacs
  /^\.~lock\..+#$/s, // LibreOffice
  /^\..+\.kate-swp$/s,
  /^~\$.+\.(doc|xls|ppt)[xm]?$/s, // Microsoft Office
];

/** A swap or lock file lasts as long as the document is open. One that came back would look like a crashed editor's. */
export function isSwapFile(name: Binary): boolean {
  return SWAP_FILES.some((pattern) => pattern.test(name));
}

/** A swap file, or a backup as Vim and Emacs name it. */
export function isEditorsOwn(name: Binary): boolean {
  return name.endsWith('~') || isSwapFile(name);
}

export function isBackupOf(backup: Place, original: Place): boolean {
  return (
    backup.parent === original.parent &&
    ['~', '.bak', '.orig'].some((end) => backup.name === original.name + end)
  );
}
