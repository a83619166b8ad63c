import { readFileSync, readdirSync, rmSync, statSync } from 'node:fs';
import t from 'tap';
import { TestBucket } from '../helpers/bucket.js';
import { NEEDS_ROOT } from '../helpers/drive.js';
import { FROZEN, FROZEN_2, checkHeld, thaw } from '../helpers/frozen.js';

for (const [index, format] of [FROZEN, FROZEN_2].entries()) {
  t.test(`a bucket of format ${index + 1} opens, and takes more`, NEEDS_ROOT, async (t) => {
    const [{ drive, held }, bucket] = [thaw(t, 'plain', format), await TestBucket.start()];
    const folder = `${format}/plain/bucket`;
    for (const name of readdirSync(folder, { recursive: true }))
      if (statSync(`${folder}/${name}`).isFile())
        await bucket.write(`v/${name}`, readFileSync(`${folder}/${name}`));
    rmSync(drive.store);
    drive.store = bucket.admit(drive.env, 'v');
    t.match(drive.json('audit', drive.store), { ok: true, root: held.root });
    checkHeld(t, drive.mount(), held);
    drive.sh('echo new >new');
    t.match(drive.unmount().json('verify', drive.store), {
      ok: true,
      versions: Object.keys(held.trees).length + 1,
    });
  });
}
