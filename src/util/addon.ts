import { existsSync, readFileSync } from 'node:fs';
import { codeOf, messageOf, unlessFailed } from './errors.js';
import { load, packageFile } from './package-files.js';

export const ADDON_PATH = packageFile('native/build/Release/flexfs.node');

/**
 * Loads the addon that is built from native/. Returns undefined if it was not built or libfuse 3 is missing.
 * Each caller declares, as `Part`, the functions that it uses.
 */
export function loadAddon<Part>(): Part | undefined {
  return unlessFailed(() => load(ADDON_PATH) as Part);
}

/** Why the addon does not load and what to do about it, or undefined if it loads. */
export function addonProblem(): string | undefined {
  const [log, rebuild] = [packageFile('native/build/failure.log'), 'npm rebuild flexfs'];
  try {
    return void load(ADDON_PATH);
  } catch (error) {
    if (codeOf(error) !== 'MODULE_NOT_FOUND')
      return `it does not load (${messageOf(error).split('\n')[0]}); run ${rebuild}`;
  }
  if (!existsSync(log)) return `it is not built, since its install script has not run; run ${rebuild}`;
  const [cause] = readFileSync(log, 'utf8').split('\n');
  return `it is not built (${cause}); mend that, and run ${rebuild}. ${log} has the build's output`;
}
