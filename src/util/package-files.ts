/**
 * Finds files of the installed package. Only this file may use `import.meta`, because the programs are
 * bundled, which changes a module's path.
 */
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

export function packageFile(path: string): string {
  return fileURLToPath(new URL(`../../${path}`, import.meta.url));
}

/** Loads a package, or the addon, when it is needed and not before. */
export const load = createRequire(import.meta.url);
