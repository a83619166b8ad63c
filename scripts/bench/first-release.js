// The first release, built from this repository's history, as a peer to measure against.
import { join } from 'node:path';
import { LAB, PROJECT, run, sh } from './lab.js';

const COMMIT = 'e0fb571';

/** Returns a function that runs one of its commands, and gives the JSON. */
export function firstRelease() {
  const home = join(LAB, 'first-release');
  sh(`
    mkdir '${home}'; git -C '${PROJECT}' archive ${COMMIT} | tar -xC '${home}'; cd '${home}'
    ln -s '${PROJECT}/node_modules' .; node scripts/build-native.js --required; node_modules/.bin/tsc; node scripts/bundle.js`);
  return (...words) =>
    JSON.parse(run(process.execPath, join(home, 'dist/bin/flexfs.cjs'), ...words, '--json'));
}
