import { load, packageFile } from './package-files.js';

export const ADDON_PATH = packageFile('native/build/Release/flexfs.node');

/**
 * Loads the addon that is built from native/. Returns undefined if it was not built or libfuse 3 is missing.
 * Each caller declares, as `Part`, the functions that it uses.
 */
export function loadAddon<Part>(): Part | undefined {
  try {
    return load(ADDON_PATH) as Part;
  } catch {
    return undefined;
  }
}
