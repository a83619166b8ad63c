import { load, packageFile } from './package-files.js';

export const ADDON_PATH = packageFile('native/build/Release/flexfs.node');

/** The addon of native/, unless it was not built or libfuse 3 is gone. Each user declares the part that it calls. */
export function loadAddon<Part>(): Part | undefined {
  try {
    return load(ADDON_PATH) as Part;
  } catch {
    return undefined;
  }
}
