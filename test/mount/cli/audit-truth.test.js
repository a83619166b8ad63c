// Losses that are small in bytes, or hidden behind a sound copy, and that a reader would meet all the same.
import Sqlite from 'better-sqlite3';
import { writeFileSync } from 'node:fs';
import t from 'tap';
import { bytesFrom } from '../../helpers/data.js';
import { Drive } from '../../helpers/drive.js';
import { Served } from '../../helpers/server.js';

function sql({ store }, statement) {
  const db = new Sqlite(store);
  db.exec(statement).close();
}

/**
 * Every place where a block or a record holds a text. The file's bytes would not do: when SQLite moves a row to
 * another page, it leaves a stale copy behind.
 */
function placesOf({ store }, text) {
  const db = new Sqlite(store);
  const rows = ['records', 'blocks'].flatMap((table) =>
    db
      .prepare(`SELECT '${table}' AS name, id, data FROM ${table} WHERE instr(data, ?)`)
      .all(Buffer.from(text)),
  );
  db.close();
  return rows.flatMap((row) => {
    const places = [];
    for (let at = row.data.indexOf(text); at >= 0; at = row.data.indexOf(text, at + 1))
      places.push({ ...row, at });
    return places;
  });
}

/** Flips a bit at the `nth` place that holds a text. */
function spoil(drive, text, nth = 0) {
  const place = placesOf(drive, text)[nth];
  if (!place) throw new Error(`the store does not hold '${text}'`);
  const { name, id, data, at } = place;
  data[at] ^= 1;
  sql(drive, `UPDATE ${name} SET data = x'${data.toString('hex')}' WHERE id = ${id}`);
}

function failuresOf(drive, ...words) {
  const { status, stdout } = drive.run('audit', drive.store, '--json', ...words);
  return [status, ...new Set(JSON.parse(stdout).failures.map(({ path, version }) => `${path} ${version}`))];
}

function besideBigFile(t, script) {
  const drive = Drive.for(t).mount();
  drive.sh(`head -c 20M /dev/urandom >big; ${script}`);
  return drive.unmount();
}

t.test('beside a large file, one lost old save or one lost small file fails every audit', async (t) => {
  const drive = besideBigFile(t, 'for i in $(seq 200); do echo note-$i. >notes; done');
  t.match(drive.json('audit', drive.store), {
    byVersion: { samples: 202, count: 202, readInFull: 201, confidence: 1 },
    byFile: { samples: 3, count: 3, readInFull: 2, confidence: 1 },
    head: { branches: 1, tags: 0 },
    followsNames: true,
  });
  spoil(drive, 'note-77.');
  t.same(failuresOf(drive), [1, 'notes 78']);
  t.same(failuresOf(drive, '--versions', '70..80'), [1, 'notes 78']);
  t.same(failuresOf(drive, '--loss', '0.1%'), [1, 'notes 78'], 'in several rounds');
  t.same(failuresOf(drive, '--at', 'latest'), [0]);
  spoil(drive, 'note-200.');
  t.same(failuresOf(drive, '--at', 'latest'), [1, 'notes 201']);
});

t.test('a small overwrite or insertion in a large file is found by its version', async (t) => {
  const drive = besideBigFile(
    t,
    `printf overwritten | dd of=big bs=1 seek=9000000 conv=notrunc status=none; cp big ~/copy
    { head -c 5M ~/copy; printf inserted-here; tail -c +$((5 * 2 ** 20 + 1)) ~/copy; } >~/new; cat ~/new >big; rm big`,
  );
  spoil(drive, 'overwritten');
  t.same(failuresOf(drive, '--versions', '2..2'), [1, 'big 2']);
  spoil(drive, 'inserted-here');
  t.same(failuresOf(drive, '--versions', '3..3'), [1, 'big 3']);
});

t.test('a sound copy does not stand in for a lost block, in either format', async (t) => {
  const drive = Drive.for(t);
  writeFileSync(`${drive.home}/data`, bytesFrom('data', 1e6));
  drive.mount().sh('cat ~/data >f');
  sql(drive.unmount(), 'UPDATE blocks SET data = randomblob(length(data))');
  drive.mount().sh('cat ~/data >f; cmp f ~/data; fails "Input/output" cmp .versions/1/f ~/data');
  t.same(failuresOf(drive.unmount()), [1, 'f 1']);
  drive.json('prepare-audits', drive.store);
  t.same(failuresOf(drive), [1, 'f 1']);
  drive.sh('flexfs challenge store.db --blocks -o c; flexfs prove c -C store.db -o p --reveal');
  t.match(drive.run('check', 'p', '--challenge', 'c'), { status: 1, stdout: /block is damaged/ });
});

t.test('nor for a lost node, or for a save that is too short to be deduplicated', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo same-text >f; echo same-text >f; echo other >f; ln -s some-target link; latest');
  drive.unmount().sh('cp store.db whole.db');
  spoil(drive, 'same-text', 0);
  const first = failuresOf(drive);
  drive.sh('cp whole.db store.db');
  spoil(drive, 'same-text', 1);
  t.same([first, failuresOf(drive)].sort(), [
    [1, 'f 1'],
    [1, 'f 2'],
  ]);

  drive.sh('cp whole.db store.db');
  drive.mount().sh('head -c 900k /dev/urandom >~/data; cat ~/data >a; latest');
  sql(drive.unmount(), 'DELETE FROM hints WHERE offset IS NOT NULL');
  drive.mount().sh('cat ~/data >b; echo end >end');
  const db = new Sqlite(drive.unmount().store);
  const ids = db.prepare('SELECT id FROM records ORDER BY id DESC LIMIT 4 OFFSET 2').pluck().all();
  db.close();
  t.equal(ids.length, 4);
  drive.sh('cp store.db whole.db; flexfs challenge store.db --samples 4000 -o c');
  for (const id of ids) {
    drive.sh('cp whole.db store.db');
    sql(drive, `DELETE FROM records WHERE id = ${id}`);
    t.equal(drive.run('audit', drive.store).status, 1, `record ${id}`);
    t.match(
      drive.sh('flexfs prove c -C store.db -o p --force --reveal; exits 1 flexfs check p --challenge c'),
      /FAILED/,
    );
  }
});

t.test('a lost folder fails the audit of the files in it', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh(
    'mkdir -p the-folder/d; head -c 20M /dev/urandom >the-folder/d/big; for i in $(seq 50); do echo $i >the-folder/d/$i; done',
  );
  drive.sh('flexfs prune --keep-last 1; flexfs gc; for i in 1 2 3; do echo $i >the-folder/d/$i; done');
  sql(drive.unmount(), 'DELETE FROM copies');
  drive.sh('cp store.db whole.db');
  // The name stands in the folder's inode, in the entry that leads to it, and in copies that nothing uses any more.
  const copies = placesOf(drive, 'the-folder').length;
  const statuses = Array.from({ length: copies }, (_, nth) => {
    drive.sh('cp whole.db store.db');
    spoil(drive, 'the-folder', nth);
    return [
      drive.run('cat', '-C', drive.store, 'the-folder/d/big').status,
      drive.run('audit', drive.store, '--at', 'latest', '--samples', 1).status,
    ];
  });
  t.same(
    statuses.filter(([reading]) => reading !== 0),
    [
      [1, 1],
      [1, 1],
    ],
  );
});

t.test(
  "the owner's audit covers the tags, on a server too; a third party's says that it does not",
  async (t) => {
    const [drive, server] = [
      besideBigFile(t, 'flexfs tag the-release; echo later >f'),
      await Served.start(t),
    ];
    const url = server.admit(drive.env);
    const { root } = drive.json('push', url, '-C', drive.store);
    drive.sh(
      'flexfs challenge store.db --blocks -o c; flexfs -C store.db tag newer; flexfs prove c -C store.db -o p --reveal',
    );
    t.match(drive.json('check', 'p', '--challenge', 'c'), { ok: true, head: { tags: 2 } });
    t.match(drive.json('audit', url), { ok: true, head: { tags: 1 } });
    t.match(drive.sh(`flexfs audit $URL --root ${root}`), /Not checked: tags/);
    spoil({ store: server.store() }, 'the-release');
    sql(drive, "DELETE FROM records WHERE instr(data, CAST('newer' AS BLOB))");
    for (const target of [url, drive.store])
      t.match(drive.run('audit', target, '--samples', 2), {
        status: 1,
        stdout: /the list of tags is damaged/,
      });
  },
);

t.test('and the refs and commits of a Git volume', async (t) => {
  const drive = Drive.for(t);
  const first = drive.sh(`
    git init -q -b main repo; cd repo
    for i in $(seq 30); do echo $i >f; git add f; git -c user.name=n -c user.email=n@localhost commit -qm $i; done
    git push -q flexfs::$STORE main main:refs/heads/side-line; git rev-parse HEAD~29`);
  t.match(drive.json('audit', drive.store), { ok: true, head: { refs: 2, commits: 30 } });
  drive.sh('flexfs gc store.db; cp store.db whole.db');
  spoil(drive, 'refs/heads/side-line');
  t.match(drive.run('audit', drive.store, '--samples', 2), {
    status: 1,
    stdout: /the list of refs is damaged/,
  });
  drive.sh('cp whole.db store.db');
  // In the list of commits, an id is followed by its version and a byte for the type.
  const entry = Buffer.from(`${first.trim()}\x01\x00`);
  while (placesOf(drive, entry).length > 0) spoil(drive, entry);
  t.match(drive.run('audit', drive.store, '--samples', 2), {
    status: 1,
    stdout: /the list of commits is damaged/,
  });
});

t.test(
  'without the passphrase, the report says that names were not followed, and the proof has no salt',
  async (t) => {
    const drive = Drive.for(t);
    drive.env.FLEXFS_PASSPHRASE = 'secret';
    drive.json('init', drive.store, '--encrypt');
    t.match(
      drive.mount().sh('mkdir d; echo a >d/f; flexfs tag one; flexfs audit --json'),
      /"followsNames": true/,
    );
    drive.unmount().sh('flexfs challenge store.db -o c; flexfs prove c -C store.db -o p');
    delete drive.env.FLEXFS_PASSPHRASE;
    t.match(
      drive.sh('flexfs audit store.db'),
      /passed.*1 tag.*Not checked: that each sampled file can be found by its name/s,
    );
    t.equal(drive.sh('flexfs prove c -C store.db -o locked >/dev/null; cmp p locked'), '');
  },
);

t.test(
  'so is an edit of a large file that was saved by rename, and a save behind many new folders',
  async (t) => {
    const drive = besideBigFile(
      t,
      `{ head -c 5M big; printf renamed-edit; tail -c +$((5 * 2 ** 20 + 13)) big; } >~/new; cat ~/new >new; mv new big; rm big
    python3 -c 'import os; [os.mkdir(str(i)) for i in range(200)]; open("note", "w").write("behind-folders")'; rm note`,
    );
    t.equal(drive.json('audit', drive.store).byVersion.blind, 1);
    t.match(drive.sh('flexfs audit store.db'), 'but for 1 with so many changes');
    spoil(drive, 'renamed-edit');
    t.same(failuresOf(drive, '--versions', '2..2', '--samples', 1), [1, 'new 2']);
    spoil(drive, 'behind-folders');
    t.match(failuresOf(drive, '--versions', '4..99').join(), /note/);
  },
);

t.test('a rollback at the end of a long chain of rollbacks stands for the save at its start', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo chain-start >f; echo other >f');
  for (let version = 3; version <= 37; version++)
    drive.sh(`flexfs rollback ${version - 2}; is ${version} $(latest)`);
  drive.sh('rm f');
  spoil(drive.unmount(), 'chain-start');
  t.same(failuresOf(drive, '--versions', '36..36'), [0]);
  t.same(failuresOf(drive, '--versions', '37..37'), [1, 'f 1']);
});
