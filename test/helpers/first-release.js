// The first release, built from this repository's history.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from './drive.js';
import { DESCRIBE } from './frozen.js';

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

/** Makes a drive's scripts run the first release as `old`, and Git as `old::STORE`. */
export function withFirstRelease(drive) {
  const folder = buildFirstRelease();
  for (const [name, program] of [
    ['old', 'flexfs'],
    ['git-remote-old', 'git-remote-flexfs'],
  ])
    writeFileSync(
      `${drive.home}/bin/${name}`,
      `#!/bin/sh\nexec '${process.execPath}' '${folder}/${program}.cjs' "$@"\n`,
      { mode: 0o755 },
    );
  return drive;
}

/** A short history with every kind of file, a tag, a branch, a rollback and a prune, for `old` to make. */
export const WORK = `mkdir d; echo one >d/f; ln d/f hard; ln -s d/f soft; mkfifo pipe; setfattr -n user.a -v b d; head -c 900K /dev/urandom >big
  old tag first; old branch side; echo edit | dd of=big seek=700 conv=notrunc status=none; truncate -s 9M sparse; mv d/f d/g
  old rollback first; echo two >>d/f; echo edit | dd of=big seek=99 conv=notrunc status=none; old prune 1`;

/** All that a program can learn about each version of a mounted drive, and its tags. */
export function contentsOf(drive) {
  return drive.sh(
    `${DESCRIBE}; for version in .versions/[0-9]* .versions/first/; do echo $version; describe $version; done`,
  );
}
