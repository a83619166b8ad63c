// Every later release must open, prove and extend what the first one stored.
import { readdirSync } from 'node:fs';
import t from 'tap';
import { NEEDS_ROOT } from '../helpers/drive.js';
import { FROZEN, PASSPHRASE, checkHeld, thaw } from '../helpers/frozen.js';

for (const name of ['plain', 'encrypted', 'git']) {
  t.test(`${name}: the store passes its anchor, and old proofs hold`, async (t) => {
    const { drive, held } = thaw(t, name);
    t.match(drive.json('audit', drive.store), { ok: true, root: held.root });
    t.match(drive.json('verify', drive.store), { ok: true, versions: Object.keys(held.trees).length });
    const challenges = readdirSync(`${FROZEN}/${name}`).filter((file) => file.endsWith('.challenge'));
    t.ok(challenges.length > 0);
    drive.sh(
      `flexfs challenge --root ${held.root} -o c; flexfs prove c -C $STORE -o p --reveal; flexfs check p --challenge c`,
    );
    for (const challenge of challenges.map((file) => `${FROZEN}/${name}/${file}`)) {
      const proof = challenge.replace(/challenge$/, 'proof');
      t.match(drive.json('check', proof, '--challenge', challenge), { ok: true });
      t.match(drive.run('prove', challenge, '-C', drive.store, '-o', 'new.proof', '--reveal'), {
        status: 2,
        stderr: /format 1, which is no longer answered/,
      });
    }
  });

  // Its files are root's.
  t.test(`${name}: every version reads as it did, and the volume goes on`, NEEDS_ROOT, async (t) => {
    const { drive, held } = thaw(t, name);
    drive.env.FLEXFS_PASSPHRASE = PASSPHRASE;
    checkHeld(t, drive.mount(), held);
    t.hasStrict(drive.json('log', '-C', drive.dir), held.log);
    if (name === 'git') {
      const refs = drive.sh(
        `cd; git clone -q --mirror flexfs::$STORE copy; cd copy; git fsck; git for-each-ref`,
      );
      t.same(refs.split('\n'), held.refs);
      drive.sh('cd ~/copy; git push -q flexfs::$STORE side:refs/heads/new');
    } else {
      t.hasStrict(drive.json('tag', '-C', drive.dir), held.tags);
      t.hasStrict(drive.json('branch', '-C', drive.dir), held.branches);
      drive.sh('echo new >>docs/hard; is new $(tail -c 4 noise); flexfs prune --keep-last 1; flexfs gc');
    }
    t.match(drive.unmount().json('verify', drive.store), { ok: true });
  });
}

t.test('a file proof holds', async (t) => {
  const { drive, held } = thaw(t, 'plain');
  drive.sh('flexfs cat noise --at second -C $STORE >noise; flexfs cat noise --at first -C $STORE >other');
  const check = (file) =>
    drive.run('check', `${FROZEN}/plain/file.proof`, '--root', held.root, '--file', file);
  t.same([check('noise').status, check('other').status], [0, 1]);
});
