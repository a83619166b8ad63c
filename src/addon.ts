import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

export const ADDON_PATH = fileURLToPath(new URL('../native/build/Release/flexfs.node', import.meta.url));

/** The addon of native/, unless it was not built or libfuse 3 is gone. Each user declares the part that it calls. */
export function loadAddon<Part>(): Part | undefined {
  try {
    return createRequire(import.meta.url)(ADDON_PATH) as Part;
  } catch {
    return undefined;
  }
}
