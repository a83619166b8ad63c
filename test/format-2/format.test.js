// Every later release must open, prove and extend what the second one stored.
import { readFileSync, readdirSync } from 'node:fs';
import t from 'tap';
import { NEEDS_ROOT } from '../helpers/drive.js';
import { DESCRIBE, FROZEN_2, PASSPHRASE, checkHeld, thaw } from '../helpers/frozen.js';

// The proofs of `corners` meet a rollback twice, long reads, and a part with no share of the tags.
for (const name of ['plain', 'encrypted', 'git', 'corners']) {
  t.test(`${name}: the store passes its anchor, and old proofs hold`, async (t) => {
    const { drive, held } = thaw(t, name, FROZEN_2);
    t.match(drive.json('audit', drive.store), { ok: true, root: held.root });
    t.match(drive.json('verify', drive.store), {
      ok: true,
      versions: held.versions ?? Object.keys(held.trees).length,
    });
    const challenges = readdirSync(`${FROZEN_2}/${name}`).filter((file) => file.endsWith('.challenge'));
    t.ok(challenges.length > 0);
    for (const challenge of challenges.map((file) => `${FROZEN_2}/${name}/${file}`)) {
      const proof = challenge.replace(/challenge$/, 'proof');
      // One part of an audit proves nothing alone, so `check` refuses it.
      if (!challenge.endsWith('/parts.challenge'))
        t.match(drive.json('check', proof, '--challenge', challenge), { ok: true });
      drive.json('prove', challenge, '-C', drive.store, '-o', 'new.proof', '--force', '--reveal');
      t.same(
        readFileSync(`${drive.home}/new.proof`),
        readFileSync(proof),
        'the proof is made as it was then',
      );
    }
  });
}

// Their files are root's. The crashed stores have saves in their WAL and in their intent log.
for (const name of ['plain', 'encrypted', 'git', 'crashed', 'crashed-encrypted']) {
  t.test(`${name}: every version reads as it did, and the volume goes on`, NEEDS_ROOT, async (t) => {
    const { drive, held } = thaw(t, name, FROZEN_2);
    drive.env.FLEXFS_PASSPHRASE = PASSPHRASE;
    checkHeld(t, drive.mount(), held);
    t.equal(drive.json('status', drive.dir).root, held.root);
    for (const [command, output] of Object.entries(held.reports))
      t.hasStrict(drive.json(...command.split(' '), '-C', drive.dir), output, command);
    if (name === 'git') {
      t.same(
        drive
          .sh('cd; git clone -q --mirror flexfs::$STORE copy; cd copy; git fsck; git for-each-ref')
          .split('\n'),
        held.refs,
      );
      drive.sh('cd ~/copy; git push -q flexfs::$STORE side:refs/heads/new');
    } else {
      t.same(
        drive.sh(`${DESCRIBE}; describe .; getfacl -Rsn .`).split('\n'),
        held.drive,
        'ignored files and ACLs',
      );
      drive.sh('echo new >>docs/hard; flexfs undo; flexfs prune --keep-last 1; flexfs gc');
    }
    t.match(drive.unmount().json('verify', drive.store), { ok: true });
  });
}

t.test('its second copies mend a store', async (t) => {
  const { drive, held } = thaw(t, 'plain', FROZEN_2);
  drive.sh("sqlite3 $STORE 'DELETE FROM records; DELETE FROM head'; flexfs repair $STORE");
  t.match(drive.json('verify', drive.store), { ok: true, root: held.root });
});

t.test('a loss stays listed and accepted', async (t) => {
  const { drive, held } = thaw(t, 'lossy', FROZEN_2);
  t.hasStrict(drive.json('verify', drive.store), held.verification);
  t.same(drive.json('status', drive.store).lost, held.lost);
});

t.test('a key file and a file proof hold', async (t) => {
  const { drive, held } = thaw(t, 'plain', FROZEN_2);
  drive.sh(
    `rm -r state; flexfs key import '${FROZEN_2}/plain/owner.key'; flexfs cat noise -C $STORE >noise; flexfs cat noise --at first -C $STORE >other`,
  );
  t.match(drive.json('audit', drive.store), { ok: true, root: held.root });
  const check = (file) =>
    drive.run('check', `${FROZEN_2}/plain/file.proof`, '--root', held.root, '--file', file).status;
  t.same([check('noise'), check('other')], [0, 1]);
});
