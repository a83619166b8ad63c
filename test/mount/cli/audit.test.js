import Sqlite from 'better-sqlite3';
import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { bytesFrom } from '../../helpers/data.js';
import { Drive, NATIVE_ONLY, mountTest, until } from '../../helpers/drive.js';

function sql(drive, statement) {
  new Sqlite(drive.store).exec(statement).close();
}

const rot = (where) => `UPDATE blocks SET data = randomblob(length(data)) WHERE ${where}`;

/** Version 1 holds `old`, 2 replaces it, and 3 adds d/other; each has blocks of its own. Unmounted. */
function threeVersions(t) {
  const drive = Drive.for(t);
  for (const name of ['one', 'two', 'three'])
    writeFileSync(`${drive.home}/${name}`, bytesFrom(name, 2 ** 21));
  drive.mount().sh('cat ~/one >f; cat ~/two >f; mkdir d; cat ~/three >d/other');
  return drive.unmount();
}

mountTest(t, 'an audit passes beside a busy writer, and says what it proved', async (drive, t) => {
  await drive.background(
    'head -c 3M /dev/urandom >f; echo; while :; do head -c 200k /dev/urandom >f$((RANDOM % 9)); done',
  );
  for (let i = 0; i < 3; i++)
    t.match(drive.json('audit', drive.dir), {
      ok: true,
      root: /^[0-9a-f]{64}$/,
      samples: 918,
      proofBytes: Number,
    });
  t.match(
    drive.sh('flexfs audit'),
    /^Audit passed.*\n {2}The tree in version \d+ .*459 samples.* loss of 1% of it with 99(.0\d)?% certainty\n {2}What all versions changed .*\n {2}By version .*\n {2}By file .*\n {2}The head .*\nRoot .*\nProof .* ms\n$/,
  );
});

mountTest(
  t,
  'with 2% of the blocks overwritten on disk, audit fails although they are cached, and reading gives EIO',
  (drive, t) => {
    const data = bytesFrom('data', 2 ** 24);
    writeFileSync(`${drive.home}/data`, data);
    drive.sh('cat ~/data >big; echo fine >small');
    drive.remount().sh('cmp big ~/data');
    const store = readFileSync(drive.store);
    const places = Array.from({ length: 24 }, (_, i) =>
      store.indexOf(data.subarray(i * 690_000 + 5000).subarray(0, 16)),
    );
    for (const at of places.filter((place) => place > 0))
      drive.sh(`printf rot! | dd of="$STORE" bs=1 seek=${at} conv=notrunc status=none`);
    t.match(drive.run('audit', drive.dir), {
      status: 1,
      stdout: /^Audit FAILED.*\n {2}big, version \d, bytes \d+-\d+.*: a block is damaged/,
    });
    t.equal(drive.json('status', drive.dir).lastAudit.ok, false);
    drive
      .remount()
      .sh(
        `fails 'Input/output error' cmp big ~/data; fails damaged flexfs cat big --at 1 >/dev/null; is fine $(cat small)`,
      );
    t.match(drive.log, /\/big in version 2: block \d+ does not match its hash/);
    drive.sh('cat ~/data >big; flexfs prune --keep-last 1');
    drive.remount().sh('cmp big ~/data');
  },
);

t.test('each scope finds the damage in it, and no other', async (t) => {
  const drive = threeVersions(t);
  sql(drive, rot('id < 60'));
  const status = (...words) => drive.run('audit', drive.store, ...words).status;
  t.same(
    [status(), status('--at', 1), status('--versions', '0..1'), status('--path', 'f', '--at', 1)],
    [1, 1, 1, 1],
  );
  t.same(
    [status('--at', 'latest'), status('--versions', '2..3'), status('--path', 'd'), status('--path', 'f')],
    [0, 0, 0, 0],
  );
  t.same([status('--at', 9), status('--versions', '7..9'), status('--path', 'nope')], [3, 3, 3]);
  t.same(
    [status('--samples', 0), status('--confidence', 99), status('--loss', '1e-9'), status('--root', 'abc')],
    [2, 2, 2, 2],
  );
  const { failures } = JSON.parse(drive.run('audit', drive.store, '--json').stdout);
  t.match(failures, [{ path: 'f', version: 1, reason: 'a block is damaged' }]);
  const audit = (...words) => drive.json('audit', drive.store, '--at', 3, ...words);
  t.same(
    [
      audit('--samples', 7).samples,
      audit('--loss', '10%').samples,
      audit('--confidence', 0.999, '--loss', 0.001).samples,
    ],
    [7, 44, 6905],
  );
  t.match(drive.mount().json('audit', `${drive.dir}/d`), {
    path: 'd',
    tree: { samples: 459 },
    history: null,
  });
});

t.test('names and attributes of deleted files are audited too', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('for i in $(seq 40); do ln -s some-target-$i gone-$i; done; latest; rm gone-*');
  const store = readFileSync(drive.unmount().store, 'latin1');
  writeFileSync(drive.store, store.replaceAll('some-target-1', 'evil-target-1'), 'latin1');
  t.same(
    [drive.run('audit', drive.store).status, drive.run('audit', drive.store, '--at', 'latest').status],
    [1, 0],
  );
});

t.test('a third party needs only a root, also an earlier one', async (t) => {
  const drive = threeVersions(t);
  const { root } = drive.json('status', drive.store);
  drive.sh('cp store.db old.db; flexfs -C store.db rollback 1; flexfs prepare-audits store.db');
  const { root: newer } = drive.json('status', drive.store);
  drive.env.XDG_STATE_HOME = `${drive.home}/stranger`;
  t.match(drive.json('audit', drive.store, '--root', newer), {
    ok: true,
    root: newer,
    version: 4,
    taggedBlocks: 0,
  });
  t.match(drive.json('audit', drive.store, '--root', root.toUpperCase()), { ok: true, root, version: 3 });
  t.match(drive.json('verify', drive.store, '--root', root), { ok: true, versions: 4 });
  t.match(drive.run('audit', 'old.db', '--root', newer), { status: 1, stderr: /does not hold that root/ });
  t.notMatch(drive.sh('ls'), /stranger/);
});

t.test('tags shrink the proof, and damage is still named', async (t) => {
  const drive = threeVersions(t);
  const plain = drive.json('audit', drive.store);
  t.ok(
    drive.json('prepare-audits', drive.store).bytes === 3 * 2 ** 21 &&
      drive.json('prepare-audits', drive.store).blocks === 0,
  );
  t.ok(drive.json('audit', drive.store).proofBytes < plain.proofBytes / 30);
  t.equal(drive.json('audit', drive.store, '--blocks').taggedBlocks, 0);
  drive
    .mount()
    .sh(
      'head -c 1M /dev/urandom >untagged; flexfs audit | grep combined; flexfs prepare-audits | grep "1.0 MiB"',
    );
  sql(drive.unmount(), 'UPDATE tags SET data = randomblob(16)');
  t.match(drive.run('audit', drive.store), {
    status: 1,
    stdout: /blocks are intact, but some of their tags are not/,
  });
  drive.sh('flexfs prepare-audits store.db --afresh; flexfs audit store.db');
  sql(drive, rot('id < 60'));
  for (const step of ['true', 'flexfs prepare-audits store.db --afresh']) {
    drive.sh(step);
    t.match(drive.run('audit', drive.store), {
      status: 1,
      stdout: /f, version 1, bytes .*a block is damaged/,
    });
  }
});

t.test('challenge, prove and check run as separate steps, on files', async (t) => {
  const drive = threeVersions(t);
  const { root } = drive.json('status', drive.store);
  const said = drive.sh(`
    stranger() { XDG_STATE_HOME=/nonexistent flexfs "$@"; }
    stranger challenge --root ${root} -o c1; stranger challenge --root ${root} --path /d/other --samples 5 -o c2
    flexfs prepare-audits store.db; flexfs challenge store.db -o c3; flexfs -C store.db rollback 1
    for i in 1 2 3; do stranger prove c$i -C store.db -o p$i --reveal; done
    fails exists flexfs prove c1 -C store.db -o store.db --reveal; rm store.db
    stranger check p1 --challenge c1; stranger check <(cat p2) --challenge c2; flexfs check p3 --challenge c3 | grep combined
    fails 'tag key' stranger check p3 --challenge c3; fails 'not a challenge' flexfs check p1 --challenge p1
    truncate -s 2G huge; fails 'larger than 1 GiB' flexfs check huge --challenge c1`);
  t.match(said, /d\/other in version 3 .*5 samples/);
  t.match(drive.run('check', 'p1', '--challenge', 'c2'), { status: 1, stdout: /answers another challenge/ });
});

t.test('a proof of what a file held is checked offline', async (t) => {
  const drive = threeVersions(t).mount();
  drive.sh(
    'seq 50000 >text; truncate -s 5M text; echo edit | dd of=text bs=1 seek=9 conv=notrunc status=none; cp text ~/text; rm text',
  );
  const { root, proofBytes } = drive.json(
    'prove',
    '-C',
    drive.dir,
    '--file',
    'f',
    '--at',
    1,
    '-o',
    'f.proof',
  );
  drive.json('prove', '-C', drive.dir, '--file', 'text', '--at', 6, '-o', 'text.proof', '--reveal');
  drive.unmount().sh('rm -r store.db* state');
  t.ok(proofBytes < 20_000);
  const check = (proof, file, trusted = root) => drive.run('check', proof, '--file', file, '--root', trusted);
  t.match(check('f.proof', 'one'), {
    status: 0,
    stdout: /^Proved: in version 1, f had exactly the content of one/,
  });
  t.match(check('f.proof', 'two'), { status: 1, stdout: /differs within bytes 0-/ });
  t.match(check('f.proof', 'text'), { status: 1, stdout: /had 2097152 bytes/ });
  t.match(check('f.proof', 'one', '0'.repeat(64)), { status: 1, stdout: /trusted root/ });
  t.equal(check('text.proof', 'text').status, 0);
  for (const at of [10, 100_000, 4_000_000]) {
    drive.sh(`cp text changed; printf '#' | dd of=changed bs=1 seek=${at} conv=notrunc status=none`);
    t.equal(check('text.proof', 'changed').status, 1);
  }
});

t.test('verify goes on past damage and lists all of it, and the rest stays readable', async (t) => {
  const drive = threeVersions(t).mount();
  drive.sh(
    'mv d/other d/moved; latest; chmod 600 d/moved; flexfs branch side 1; flexfs switch side; echo 6 >g; flexfs switch main',
  );
  t.match(drive.unmount().json('verify', drive.store), { ok: true, versions: 7, bytes: 3 * 2 ** 21 + 2 });
  sql(drive, `${rot('id IN (1, 40)')}; DELETE FROM blocks WHERE id = (SELECT max(id) - 1 FROM blocks)`);
  const { status, stdout } = drive.run('verify', drive.store, '--json');
  const found = JSON.parse(stdout).failures.map(
    (it) => `${it.path} ${it.version}..${it.lastVersion} ${it.ranges.length} ${it.reason}`,
  );
  t.same(
    [status, ...found],
    [
      1,
      'f 1..1 2 a block is damaged',
      'd/other 3..3 1 a block is missing',
      'd/moved 4..5 1 a block is missing',
      'f 6..6 2 a block is damaged',
    ],
  );
  drive.mount().sh('cmp f ~/two; cmp -n 2000000 d/moved ~/three');
});

t.test(
  'verify finds damaged blocks and a damaged database in a store that it reads on several threads',
  async (t) => {
    const drive = Drive.for(t).mount();
    drive.sh('head -c 72M /dev/urandom >big');
    t.match(drive.unmount().json('verify', drive.store), { ok: true, bytes: 72 * 2 ** 20 });

    const db = new Sqlite(drive.store);
    const ids = db.prepare('SELECT id FROM blocks WHERE id % 101 = 0').pluck().all();
    db.close();
    sql(drive, rot(`id IN (${ids})`));
    // Bytes 36 to 39 of SQLite's header count the free pages. No read depends on them.
    drive.sh(String.raw`printf '\0\0\1\1' | dd of=store.db bs=1 seek=36 conv=notrunc status=none`);

    const { status, stdout } = drive.run('verify', drive.store, '--json');
    t.equal(status, 1);
    t.matchOnly(
      JSON.parse(stdout).failures.map(({ reason, ranges }) => [reason, ranges.length]),
      [
        ['a block is damaged', ids.length],
        [/own structure is damaged: .*freelist/i, 0],
      ],
    );
  },
);

t.test('verify notices the loss of any record that a version needs', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('mkdir d; head -c 1M /dev/urandom >big; for i in $(seq 8); do echo $i >d/$i; done; flexfs gc');
  drive.unmount().sh('cp store.db whole.db');
  const db = new Sqlite(`${drive.home}/whole.db`);
  const ids = db.prepare('SELECT id FROM records').pluck().all();
  db.close();
  t.ok(ids.length > 0);
  for (const id of ids) {
    drive.sh('cp whole.db store.db');
    sql(drive, `DELETE FROM records WHERE id = ${id}`);
    t.equal(drive.run('verify', drive.store).status, 1, `record ${id}`);
  }
});

mountTest(
  t,
  'the daemon audits on a schedule, and status shows the last result',
  async (drive, t) => {
    const last = () => drive.json('status', drive.dir).lastAudit;
    drive.sh('head -c 1M /dev/urandom >f');
    await until('an audit has passed', () => last()?.version === 1);
    t.match(drive.sh('flexfs status'), /Audit +passed on/);
    sql(drive, rot('true'));
    await until('an audit has failed', () => !last().ok && /scheduled audit: +f, version 1/.test(drive.log));
    drive.sh('rm f; flexfs prune --keep-last 1');
  },
  { ...NATIVE_ONLY, options: ['--audit-every', '1s'] },
);
