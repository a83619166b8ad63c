// The first release, built from this repository's history.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { PROJECT } from './drive.js';

const COMMIT = 'e0fb571';

/** Returns the folder of its programs. The build is kept among the packages, and shared by all who ask. */
export function buildFirstRelease() {
  const home = join(PROJECT, `node_modules/.cache/flexfs-${COMMIT}-${process.versions.modules}`);
  const script = `
    mkdir -p "$1"; cd "$1"; exec 9>lock; flock 9; [[ ! -e built ]] || exit 0
    git -C "$0" archive ${COMMIT} >source.tar || { echo 'the first release needs the whole history; run git fetch --unshallow' >&2; exit 1; }
    tar -xf source.tar; ln -sfn "$0/node_modules" .
    node scripts/build-native.js --required; node_modules/.bin/tsc --noCheck; node scripts/bundle.js; touch built`;
  execFileSync('env', ['-u', 'NODE_OPTIONS', 'bash', '-ec', script, PROJECT, home], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  return join(home, 'dist/bin');
}

/** Makes a drive's scripts run the first release as `old`. */
export function withFirstRelease(drive) {
  drive.sh(
    `printf '#!/bin/sh\\nexec "%s" "%s" "$@"\\n' '${process.execPath}' '${buildFirstRelease()}/flexfs.cjs' >~/bin/old; chmod +x ~/bin/old`,
  );
  return drive;
}
