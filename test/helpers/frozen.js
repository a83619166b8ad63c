// What each release stored, kept in test/format-1 and test/format-2. Those files never change: a new format gets a new folder.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { Drive, PROJECT } from './drive.js';

export const FROZEN = join(PROJECT, 'test/format-1');
/** What flexfs 1.0 left after a kill, and after an unmount while its server was down. */
export const LEFT_1 = join(PROJECT, 'test/format-1-left');
export const FROZEN_2 = join(PROJECT, 'test/format-2');
export const PASSPHRASE = 'format one é';

/** A shell function that prints all that a program can learn about a tree. */
export const DESCRIBE = `describe() (
  cd "$1"; export LC_ALL=C
  find . -printf '%p %y %m %U:%G %n %T@ %l\\n' | sort | cat -v
  find . -type f -print0 | sort -z | xargs -0r sha256sum | cat -v
  find . -print0 | sort -z | xargs -0 getfattr -hd | cat -v
)`;

/** A drive that has a frozen volume's anchor and store, as its owner would, and what the volume held. */
export function thaw(t, name, format = FROZEN) {
  const [drive, folder] = [Drive.for(t), join(format, name)];
  fs.cpSync(join(folder, 'state'), join(drive.state, 'flexfs'), { recursive: true });
  for (const end of ['', '-wal', '-intents']) {
    const file = join(folder, `store${end}.gz`);
    if (fs.existsSync(file)) fs.writeFileSync(drive.store + end, gunzipSync(fs.readFileSync(file)));
  }
  return { drive, held: JSON.parse(fs.readFileSync(join(folder, 'held.json'))) };
}

export function checkHeld(t, drive, { trees }) {
  t.same(drive.sh('ls .versions | grep -x "[0-9]*" | sort -n').trim().split('\n'), Object.keys(trees));
  for (const [number, lines] of Object.entries(trees))
    t.same(drive.sh(`${DESCRIBE}; describe .versions/${number}`).split('\n'), lines, `version ${number}`);
}
