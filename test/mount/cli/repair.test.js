// What a user meets when a store is damaged: the messages, the mount, the repair, and life after a loss.
import { copyFileSync, readFileSync, readdirSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Drive, NEEDS_ROOT } from '../../helpers/drive.js';
import { checkHeld, thaw } from '../../helpers/frozen.js';
import { readJournal, spyEnvironment } from '../../helpers/lossy-disk.js';
import { PAGE, flipByte, pagesOf, zeroPage, zeroSector } from '../../helpers/sectors.js';
import { Served } from '../../helpers/server.js';

const FILL = `
  head -c 1M /dev/urandom >~/data; cp ~/data big; mkdir d
  for i in $(seq 150); do echo $i >d/f$((i % 30)); done; flexfs tag kept`;
const READS =
  'cmp big ~/data; is 150 $(cat d/f0); is 2 $(cat .versions/3/d/f2); is 150 $(cat .versions/kept/d/f0)';

function filled(t, more = '') {
  const drive = Drive.for(t);
  drive.mount().sh(`${FILL}; ${more}`);
  return drive.unmount();
}

/** Keeps the store and the state as they are, and returns the function that puts them back. */
function keep(drive) {
  drive.sh('mkdir kept; cp -a $STORE state kept');
  return () => drive.sh('rm -rf store.db* state journal; cp -a kept/* .');
}

const asideFiles = (drive) => readdirSync(drive.home).filter((name) => /damaged|^\.flexfs/.test(name));

t.test(
  'damage in the way of saves gives a read-only mount, and every refusal names the repair',
  async (t) => {
    const drive = filled(t);
    const putBack = keep(drive);
    const damages = {
      'the first sector': () => zeroSector(drive.store, 0),
      'the head': () => zeroPage(drive.store, 'head root'),
      'the root of the records': () => zeroPage(drive.store, 'records root'),
      'the root of the blocks': () => zeroPage(drive.store, 'blocks root'),
      'the newest records': () => zeroPage(drive.store, 'records newest leaf'),
      'the list of free pages': () =>
        zeroSector(drive.store, 2 * readFileSync(drive.store).readUInt32BE(32) - 2),
      'the end': () => truncateSync(drive.store, statSync(drive.store).size - PAGE),
    };
    for (const [name, damage] of Object.entries(damages)) {
      putBack();
      damage();
      const damaged = readFileSync(drive.store);
      // An audit reads no free page.
      const audit = name.includes('free') ? [] : [['audit']];
      for (const words of [...audit, ['verify'], ['trust'], ['gc', '-C'], ['tag', 'x', '-C']]) {
        const { status, stdout, stderr } = drive.run(...words, drive.store);
        t.match(
          { status, said: stdout + stderr },
          { status: 1, said: /flexfs repair/ },
          `${name}: ${words[0]}`,
        );
      }
      t.match(drive.run('mount', drive.store, drive.dir), {
        status: 0,
        stdout: /, read-only/,
        stderr: /read-only, because .*flexfs repair/,
      });
      drive.sh(
        `${READS}; fails 'Read-only' touch new; fails 'unmount' flexfs repair; flexfs log d/f1 | grep -c f1`,
      );
      const { keptAs } = drive.unmount().json('repair', drive.store);
      t.ok(readFileSync(keptAs).equals(damaged), `${name}: the damaged file is kept as it was`);
      drive.mount().sh(`${READS}; echo new >new; flexfs verify; flexfs audit`);
      t.match(drive.unmount().run('repair', drive.store), {
        status: 0,
        stdout: /No damage: there was nothing/,
      });
    }
  },
);

t.test('a damaged table that only speeds things up stops no read and no save', async (t) => {
  const served = await Served.start(t);
  const drive = Drive.for(t);
  served.admit(drive.env);
  drive.mount().sh(`${FILL}; flexfs push $URL`);
  const log = drive
    .unmount()
    .sh('flexfs tag later -C $STORE >&2; flexfs prepare-audits -C $STORE >&2; flexfs log d/f1 -C $STORE');
  const putBack = keep(drive);
  for (const table of ['counters', 'lineage', 'hints', 'touches', 'tags', 'copies']) {
    putBack();
    zeroPage(drive.store, `${table} root`);
    t.equal(drive.sh('flexfs log d/f1 -C $STORE'), log, table);
    t.match(drive.mount().json('status', drive.dir), { readOnly: false }, table);
    drive.sh(
      `${READS}; cp big again; echo 7 >d/f1; sync d/f1; flexfs restore d/f1; is 121 $(cat d/f1); echo last >last`,
    );
    await drive.signal('SIGKILL');
    drive.mount().sh('is last $(cat last); cmp again ~/data');
    t.match(
      drive.unmount().run('verify', drive.store),
      { status: 1, stdout: /Every version can still be read/ },
      table,
    );
    t.match(drive.json('repair', drive.store), { ok: true, lost: 0 });
    drive.sh('flexfs verify $STORE; flexfs audit $STORE');
    if (table === 'lineage') t.match(drive.json('push', '-C', drive.store), { changed: true });
  }
});

t.test('a ruined first page is damage where a store was, or where the rest is one', async (t) => {
  const drive = filled(t);
  zeroSector(drive.store, 0);
  drive.sh('cp $STORE elsewhere.db; head -c 50K /dev/urandom | tee noise >$STORE; cp noise before');
  t.match(drive.run('verify', 'noise'), { status: 3, stderr: /is not a flexfs store/ });
  t.match(drive.run('verify', drive.store), { status: 1, stderr: /flexfs repair/ });
  t.match(drive.run('mount', drive.store, drive.dir), { status: 1, stderr: /flexfs repair/ });
  t.match(drive.run('repair', drive.store), { status: 1, stderr: /no copy of the head .* --from URL/ });
  drive.sh('cmp $STORE before; flexfs repair elsewhere.db; flexfs verify elsewhere.db');
});

t.test('a loss is named, blocks nothing, and once accepted lets new damage stand out', async (t) => {
  const [drive, served] = [filled(t), await Served.start(t)];
  served.admit(drive.env);
  zeroPage(drive.store, 'blocks overflow', 20);
  const first = drive.run('repair', drive.store);
  t.match(first, {
    status: 1,
    stdout: /DAMAGE remains.*\n {2}big, versions 1\.\.151, bytes \d+-\d+: .*\n.*--accept-loss/,
  });
  const { failures } = JSON.parse(drive.run('verify', drive.store, '--json').stdout);
  const [{ offset, length }] = failures[0].ranges;
  drive.mount().sh(`
    cmp -n $((${offset} / 4096 * 4096)) big ~/data; cmp -i $(((${offset + length}) / 4096 * 4096 + 4096)) big ~/data
    fails 'Input/output error' cmp big ~/data; echo more >>big; echo new >new
    flexfs prune --keep-last 5; flexfs gc; flexfs push $URL; flexfs gc -C $URL; flexfs push --repair
    flexfs clone $URL ~/clone.db; is new $(flexfs cat new -C ~/clone.db); flexfs status | grep '^Lost'
    fails FAILED flexfs audit --samples 5000; fails 'accept-loss' flexfs verify`);
  t.match(drive.json('repair', drive.dir, '--accept-loss'), {
    ok: true,
    lost: 1,
    failures: [],
    accepted: [{ path: 'big' }],
  });
  t.match(drive.unmount().run('verify', drive.store), {
    status: 0,
    stdout: /No new damage.*\nLoss in \d places? was accepted/,
  });
  for (const target of [drive.store, drive.env.URL])
    t.ok(drive.json('audit', target, '--samples', 5000).acceptedSamples > 0);
  const { root } = drive.json('status', drive.store);
  t.equal(
    drive.run('audit', drive.store, '--root', root, '--samples', 5000).status,
    1,
    'a third party still sees it',
  );
  t.equal(asideFiles(drive).length, 1);

  zeroPage(drive.store, 'blocks overflow', 50);
  t.match(drive.run('audit', drive.store, '--samples', 5000), { status: 1 });
  t.match(drive.run('verify', drive.store), { status: 1, stdout: /big, .*bytes \d+-\d+, \d+-\d+/ });
  drive.sh('flexfs repair $STORE');
  drive.mount().sh('cp ~/data big; flexfs tag kept --delete; flexfs prune --keep-last 1; flexfs gc');
  t.match(drive.run('verify', drive.dir), { status: 0, stdout: /^No damage/ });
});

t.test('a mount heals from its replica as it reads, and logs that', async (t) => {
  const served = await Served.start(t);
  const drive = Drive.for(t);
  const url = served.admit(drive.env);
  drive.mount().sh(`${FILL}; flexfs push $URL`);
  const putBack = keep(drive.unmount());
  const { number } = pagesOf(drive.store).filter(({ kind }) => kind === 'blocks overflow')[20];

  for (const options of [['--push', url], []]) {
    putBack();
    // The end of an overflow page can be unused. Its content starts after the number of the next page.
    flipByte(drive.store, (number - 1) * PAGE + 4, 1);
    drive.sh('sqlite3 $STORE "DELETE FROM copies; DELETE FROM records WHERE id BETWEEN 2 AND 30"');
    drive.mount(...options).sh(`${READS}; cat .versions/*/d/* >/dev/null; cmp .versions/1/big ~/data`);
    t.match(
      drive.unmount().log,
      new RegExp(`record \\d+ is damaged, and was read from ${url}[^]*healed \\d+ of`),
    );
    t.match(drive.log, new RegExp(`block \\d+ is damaged, and was read from ${url}`));
    drive.sh('flexfs cat big -C $STORE | cmp - data');
  }

  putBack();
  zeroPage(drive.store, 'blocks leaf', 3);
  drive.mount().sh(READS);
  t.match(drive.run('repair', drive.dir), {
    status: 1,
    stderr: /has to be rebuilt.*unmount it, and run flexfs repair/,
  });
  t.match(
    drive.unmount().log,
    /nothing is healed in the store, because its structure is damaged.*flexfs repair/,
  );
  await served.kill();
  drive.mount().sh("fails 'Input/output error' cmp big ~/data; is 150 $(cat d/f0)");
  t.match(drive.unmount().run('repair', drive.store), { status: 1, stderr: /goes on without the replica/ });
  await served.restart();
  t.match(drive.json('repair', drive.store), { ok: true, lost: 0, url });
  t.equal(drive.json('status', drive.store).lost, null);
});

t.test('a sector that gives a read error costs no more than a zeroed one', async (t) => {
  const drive = filled(t);
  const [putBack, pages, { env }] = [keep(drive), pagesOf(drive.store), drive];
  const kinds = [
    'sqlite_schema root',
    'pointer map',
    'head root',
    'records leaf',
    'blocks root',
    'blocks overflow',
    'copies root',
  ];
  for (const [index, page] of kinds.map((wanted) => pages.find(({ kind }) => kind === wanted)).entries()) {
    putBack();
    const sector = 2 * page.number - 2 + (index % 2);
    drive.env = {
      ...env,
      ...spyEnvironment(drive),
      SPY_BAD_SECTOR: sector,
      SPY_BAD_INODE: statSync(drive.store).ino,
    };
    t.match(drive.run('verify', drive.store), { status: 1, stdout: /flexfs repair/ }, page.kind);
    drive.mount().sh('is 150 $(cat d/f0)');
    const result = JSON.parse(drive.unmount().run('repair', drive.store, '--json').stdout);
    t.match(result, { keptAs: String, lost: page.blocks.length, lostVersions: [] }, page.kind);
    t.equal(drive.run('verify', drive.store).status, Number(page.blocks.length > 0));
    drive.env = env;
  }
});

t.test(
  'a repair survives a kill at any point, with the saves that a crash left beside the store',
  async (t) => {
    const drive = filled(t);
    drive.mount().sh('echo committed >one; latest; echo logged >two');
    await drive.signal('SIGKILL');
    drive.sh('fusermount3 -uz "$MOUNT"; test -s $STORE-wal; test -s $STORE-intents', '/');
    zeroSector(drive.store, 8);
    drive.sh('mkdir kept; cp -a store.db* state kept');
    const putBack = () => drive.sh('rm -rf store.db* .flexfs-* state journal; cp -a kept/* .');
    const [{ env }, spy] = [drive, spyEnvironment(drive)];
    const repair = (more) => {
      drive.env = { ...env, ...spy, ...more };
      const { signal } = drive.run('repair', drive.store);
      drive.env = env;
      return signal;
    };
    repair();
    const records = readJournal(spy.SPY_JOURNAL);
    const swap = records.findIndex(({ kind }) => kind === 'rename');
    t.ok(swap > 20);
    const points = [
      1,
      swap >> 2,
      swap >> 1,
      swap - 9,
      ...Array.from({ length: 7 }, (_, index) => swap + index),
      records.length - 12,
    ];
    for (const point of points) {
      putBack();
      t.equal(repair({ SPY_KILL_AT: point }), 'SIGKILL');
      drive.sh(
        'is committed $(flexfs cat one -C $STORE); flexfs repair $STORE; flexfs verify $STORE; is logged $(flexfs cat two -C $STORE)',
      );
      t.match(
        asideFiles(drive).filter((name) => !name.endsWith('-wal')),
        { length: 1, 0: /^store.db.damaged-\d+$/ },
        `killed at ${point}`,
      );
    }
  },
);

t.test('a repair checks for room first', NEEDS_ROOT, async (t) => {
  const drive = Drive.for(t);
  drive.sh('mkdir disk; mount -t tmpfs -o size=100m none disk');
  drive.env.STORE = drive.store = join(drive.home, 'disk/store.db');
  drive.mount().sh('head -c 60M /dev/urandom >big; for i in $(seq 50); do echo $i >f; done');
  drive.unmount().sh('sqlite3 $STORE "DELETE FROM records WHERE id = 9"');
  t.match(drive.run('repair', drive.store), {
    status: 0,
    stderr: /so it is mended where it is/,
    stdout: /Mended 1 /,
  });
  zeroPage(drive.store, 'blocks root');
  copyFileSync(drive.store, `${drive.home}/before`);
  t.match(drive.run('repair', drive.store), {
    status: 3,
    stderr: /needs \d+ MiB more room .*; free that, or copy/,
  });
  drive.sh('cmp before $STORE; exits 1 grep flexfs <<<"$(ls -A disk)"; mount -o remount,size=200m disk');
  t.match(drive.json('repair', drive.store), { ok: true, keptAs: String });
});

t.test('a repair does not make an older copy trusted', async (t) => {
  const drive = filled(t);
  drive.sh('cp $STORE old; flexfs tag newer -C $STORE; cp old $STORE');
  t.match(drive.run('repair', drive.store), {
    status: 1,
    stdout: /^Not finished: .* is an older copy.*flexfs trust/,
  });
  zeroPage(drive.store, 'head root');
  t.match(drive.run('repair', drive.store), {
    status: 1,
    stdout: /Rebuilt[^]*is an older copy.*flexfs trust/,
  });
  drive.sh("fails 'older copy' flexfs verify $STORE; flexfs trust $STORE; flexfs verify $STORE");
});

// Its files are root's.
t.test(
  'a store of format 1 gains second copies at its first mount, and keeps its root',
  NEEDS_ROOT,
  async (t) => {
    const { drive, held } = thaw(t, 'plain');
    const before = readFileSync(drive.store);
    drive.json('verify', drive.store);
    t.ok(readFileSync(drive.store).equals(before), 'reading does not migrate it');
    drive.mount().unmount();
    const putBack = keep(drive);
    for (const kind of ['head root', 'records leaf']) {
      putBack();
      zeroPage(drive.store, kind);
      t.match(drive.json('repair', drive.store), { ok: true, keptAs: String });
      t.match(drive.json('audit', drive.store), { root: held.root });
    }
    checkHeld(t, drive.mount(), held);
  },
);

t.test("a server's store has second copies too, and a damaged cache keeps its unpushed saves", async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  const url = (drive.store = served.admit(drive.env));
  drive.mount().sh(`${FILL}; flexfs push`);
  const { store: cache } = drive.json('status', drive.dir);
  await served.kill();
  drive.sh('echo unpushed >last');
  t.equal(drive.run('unmount', drive.dir).status, 3);
  zeroPage(served.store(), 'records leaf');
  for (const store of [served.store(), cache]) zeroSector(store, 0);
  t.match(served.host.json('repair', served.store()), { ok: true, lost: 0 });
  await served.restart();
  t.match(drive.run('mount', url, drive.dir), { status: 1, stderr: `run flexfs repair ${cache}` });
  drive.json('repair', cache);
  drive.mount().sh(`${READS}; is unpushed $(cat last); flexfs push; flexfs verify $URL`);
});

/** Removes some records for good, by a condition on their ids. */
const lose = (drive, which) =>
  drive.sh(`sqlite3 $STORE "DELETE FROM copies; DELETE FROM records WHERE ${which}; VACUUM"`);

t.test('the files of a folder whose name is lost go to lost+found', async (t) => {
  const drive = Drive.for(t);
  // The second save of each file moves its inode into a record that does not hold the folder's name.
  drive.mount().sh(`
    mkdir forgotten; for text in first second; do for f in a b c; do echo $text $f >forgotten/$f; latest; done; done`);
  lose(drive.unmount(), "instr(data, CAST('forgotten' AS BLOB))");
  const putBack = keep(drive);
  t.match(drive.run('repair', drive.store), { status: 1, stdout: /their files are in lost\+found/ });
  putBack();
  const { lostAndFound } = JSON.parse(drive.run('repair', drive.store, '--json').stdout);
  t.same(lostAndFound, [{ branch: 'main', path: 'lost+found' }]);
  t.equal(drive.mount().sh('cat lost+found/*/*'), 'second a\nsecond b\nsecond c\n');
});

t.test('what a repair cut out comes back with a replica, and is never taken from one', async (t) => {
  const [drive, served] = [Drive.for(t), await Served.start(t)];
  served.admit(drive.env);
  // Each save is committed alone. In a large batch, the records of all its versions would come after those that are lost here.
  drive.mount().sh('mkdir d; for i in $(seq 200); do echo $i >d/f$i; latest; done; flexfs push $URL');
  const putBack = keep(drive.unmount());
  for (const savesBetween of [false, true]) {
    putBack();
    await served.kill();
    lose(drive, 'id BETWEEN 20 AND 150');
    const { lostVersions, lostPaths } = JSON.parse(drive.run('repair', drive.store, '--json').stdout);
    t.ok(lostVersions.length > 0);
    t.match(drive.run('repair', drive.store, '--accept-loss'), {
      status: 0,
      stdout: /still lost, as an earlier/,
    });
    t.equal(drive.run('repair', drive.store).status, 0);
    drive
      .mount()
      .sh(
        `(($(ls d | wc -l) < 200)); ls -lR >/dev/null; flexfs log >/dev/null; flexfs log --json >/dev/null; flexfs log d/f200 >/dev/null; flexfs status >/dev/null; ${savesBetween ? 'echo new >d/new' : ''}`,
      );
    // No path is reported where the names are lost with their files, which depends on the volume's random levels.
    for (const { path } of lostPaths) drive.sh(`[[ ${path} == d/f* && ! -e ${path} ]]`);
    await served.restart();
    t.match(drive.unmount().run('push', '-C', drive.store), {
      status: 1,
      stderr: /may hold versions that are lost here/,
    });
    const { versionsToUndo } = drive.json('repair', drive.store);
    t.equal(versionsToUndo.length, Number(savesBetween));
    for (const version of versionsToUndo) drive.json('undo', version, '-C', drive.store);
    drive.mount().sh('is "$(seq 200)" "$(cat d/f* | sort -n)"; flexfs verify');
    t.equal(drive.unmount().json('status', drive.store).lost, null);
  }
  drive.sh('flexfs push -C $STORE; flexfs verify $URL');
});

t.test('a mended loss reaches every replica, and is no longer excused', async (t) => {
  const [drive, served] = [filled(t), await Served.start(t)];
  const [whole, lacking] = ['whole', 'lacking'].map((name) => served.admit(drive.env, name));
  const loseBlock = 'sqlite3 $STORE "DELETE FROM blocks WHERE id = 5"';
  drive.sh(`flexfs push ${whole} -C $STORE; ${loseBlock}; rm state/flexfs/*.remote; flexfs repair $STORE --accept-loss
    flexfs push ${lacking} -C $STORE; flexfs repair $STORE --from ${whole}; flexfs push ${lacking} -C $STORE
    flexfs verify ${lacking}; ${loseBlock}; fails FAILED flexfs audit $STORE --samples 5000`);
  t.pass();
});

t.test(
  'collected records are no damage, although the deduplication index and a remote still name them',
  async (t) => {
    const [drive, served] = [Drive.for(t), await Served.start(t)];
    drive.mount('--push', served.admit(drive.env)).sh(`
    for i in $(seq 20); do head -c 300K /dev/urandom >~/data$i; cat ~/data$i >f$i; done; flexfs push
    for i in $(seq 20); do : >f$i; done; flexfs prune --keep-last 1; flexfs gc`);
    drive.remount('--push', drive.env.URL).sh('for i in $(seq 20); do cat ~/data$i >f$i; done; flexfs push');
    t.notMatch(drive.unmount().log, /damaged|healed/);
  },
);

t.test('a replica with the head that the anchor saw brings an older copy up to it', async (t) => {
  const [drive, served] = [filled(t), await Served.start(t)];
  served.admit(drive.env);
  drive.sh('cp $STORE old');
  drive.mount().sh('echo newer >newer; flexfs push $URL');
  drive.unmount().sh('cp old $STORE; flexfs repair $STORE');
  t.equal(drive.mount().sh('cat newer'), 'newer\n');
});
