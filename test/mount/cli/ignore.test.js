// .flexfsignore through a real mount, with real programs.
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Dice, runs } from '../../helpers/data.js';
import { Drive, NATIVE_ONLY, PROJECT, holding, mountTest, until } from '../../helpers/drive.js';
import { withDatabase } from '../../helpers/sectors.js';

const VERSIONED = `versioned() { (cd $MOUNT/.versions/latest/; find . -mindepth 1 ! -name .flexfsignore -printf '%P\\n' | sort | xargs); };`;

mountTest(
  t,
  'ignored files make no versions, and cross the line with renames, links and edits of the rules',
  (drive, t) => {
    drive.sh(`${VERSIONED}
    mkdir src; echo 1 >src/a.c; echo old >old.o; printf '*.o\\nbuild/\\n' >.flexfsignore
    is 'src src/a.c' "$(versioned)"; is old $(cat .versions/2/old.o); before=$(latest)
    mkdir -p build/deep; echo 2 >build/deep/x; echo 3 >src/a.o; echo 4 >src/a.o; chmod 600 src/a.o; ln -s x build/l; rm old.o
    is $before $(latest); stat -c %y src >~/time
    mv src/a.o src/kept; is 4 $(cat .versions/latest/src/kept)
    mv build out; is 2 $(cat .versions/latest/out/deep/x)
    mv out build; mv src/kept build; ln src/a.c build/link; is 'src src/a.c' "$(versioned)"
    echo 5 >>build/link; is '1 5' "$(xargs <.versions/latest/src/a.c)"; is '2 1' "$(stat -c %h src/a.c .versions/latest/src/a.c | xargs)"
    echo 6 >src/b.o; echo '!b.o' >src/.flexfsignore; is 'src src/a.c src/b.o' "$(versioned)"
    fails 'not empty' rmdir build/deep; echo 7 >src/c.o; stat -c %y src >~/time`);
    t.match(drive.json('status', drive.dir).ignored, { inodes: 7, bytes: 10 });
    t.match(drive.must('status', drive.dir).stdout, /^Ignored +10 B in 7 files and folders/m);
    drive.remount().sh(`${VERSIONED}
    is '2 4 7' "$(cat build/deep/x build/kept src/c.o | xargs)"; is "$(cat ~/time)" "$(stat -c %y src)"; is 4 $(stat -c %h .)
    rm .flexfsignore; is 'build build/deep build/deep/x build/kept build/l build/link src src/a.c src/b.o src/c.o' "$(versioned)"`);
    t.match(drive.json('status', drive.dir).ignored, { inodes: 0, bytes: 0 });
  },
);

mountTest(
  t,
  'rollback, restore, undo and switch leave ignored files alone',
  async (drive) => {
    drive.sh(`mkdir -p p/build; echo versioned >p/build/x; echo 1 >p/a; flexfs tag early; flexfs branch side
    echo build >.flexfsignore; echo ignored >p/build/x; echo more >p/build/y; echo 2 >p/a; flexfs tag late`);
    const writer = await drive.background(holding('p/build/open'));
    drive.sh(`same() { is 'ignored more' "$(cat p/build/x p/build/y | xargs)"; is $inode $(stat -c %i p/build/x); test ! -e .versions/latest/p/build; }
    inode=$(stat -c %i p/build/x)
    flexfs rollback early; same; is 1 $(cat p/a)
    flexfs rollback 0; same; is 'p build' "$(echo * $(ls p))"; is '' "$(ls .versions/latest/)"
    flexfs rollback late; same; is 2 $(cat p/a)
    flexfs restore p --from early; same; is 1 $(cat p/a)
    fails 'is ignored' flexfs restore p/build/x --from early
    flexfs restore p/build/x --from early --to x; is versioned $(cat x); is ignored $(cat p/build/x)
    flexfs switch side; same; flexfs switch main; same
    flexfs undo 1..latest --force; same`);
    writer.stdin.end();
    await writer.ended;
    drive.sh('is unsaved $(cat p/build/open)');
    drive.remount('--branch', 'side').sh('is ignored $(cat p/build/x); is 1 $(cat p/a)');
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'neither an editor that saves the rules nor rm -r takes ignored files into history',
  (drive, t) => {
    drive.sh(`mkdir -p p/cache; echo cache >p/.flexfsignore; for i in $(seq 300); do echo $i >p/cache/$i; done
    vim -es -u NONE -c 'set backupcopy=no writebackup' -c 'normal o*.log' -c wq p/.flexfsignore; echo x >p/a.log
    mv p/.flexfsignore p/.flexfsignore~; echo busy >p/cache/1; cp p/.flexfsignore~ p/.flexfsignore
    rm p/.flexfsignore; rm -r p`);
    t.same(
      drive.json('find', '*', '-C', drive.dir).filter(({ path }) => /cache\/|log/.test(path)),
      [],
    );
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'a rule file is read as people save it, and an unusable one is named',
  (drive, t) => {
    const text = 'one\r\ngrün*\r\n';
    const utf16 = Buffer.from(`\ufeff${text}`, 'utf16le');
    const forms = [
      text,
      `\ufeff${text}`,
      utf16,
      Buffer.from(utf16).swap16(),
      text.replaceAll('\n', ''),
      text.trim(),
    ];
    for (const [index, form] of forms.entries()) {
      drive.sh(`mkdir ${index}`);
      writeFileSync(join(drive.dir, `${index}/.flexfsignore`), form);
      drive.sh(`cd ${index}; touch one grüner two; is two "$(ls $MOUNT/.versions/latest/${index})"`);
    }
    drive.sh(`cd 0; seq 20000 >>.flexfsignore; echo x >one; touch 7; is '7 two' "$(ls ../.versions/latest/0 | xargs)"
    cd ../1; echo '**/a/**/a/**/a/**/b' >>.flexfsignore; cd ../2; printf 'a\\0' >.flexfsignore`);
    t.match(drive.json('status', drive.dir).ignored.faults.sort(), [
      /^0.* more than 64 KiB/,
      /^1.*line 3 has \*\*/,
      /^2.* not text/,
    ]);
    t.match(drive.log, /more than 64 KiB/);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'the rules are those of Git',
  (drive, t) => {
    const dice = new Dice(runs().seed);
    const names = ['a', 'b.c', 'ab', '#x', '!y', 'é', 'a b', '[z]'];
    const parts = ['a', '*', '*.c', 'a?', '**', '[a-b]*', '\\#x', '\\!y', '??', 'a b', '\\[z]', '[!a]*'];
    const some = (items) => Array.from({ length: 1 + dice.below(3) }, () => dice.pick(items));
    const pattern = () =>
      dice.pick(['', '', '!', '/', '!/']) +
      some(parts).slice(dice.below(2)).join('/') +
      dice.pick(['', '', '/', ' ']);
    const quoted = (text) => `'${text}'`;
    let compared = 0;
    for (let round = 0; round < 25; round++) {
      const files = Array.from({ length: 25 }, () => `${some(names).join('/')}/${dice.pick(names)}`);
      const rules = ['.', 'a', dice.pick(names)].map(
        (folder) =>
          `mkdir -p '${folder}'; printf '%s\\n' ${[0, 1, 2].map(pattern).map(quoted).join(' ')} | tee '${folder}/.gitignore' >'${folder}/.flexfsignore'`,
      );
      const making = files
        .map((file) => `mkdir -p "$(dirname './${file}')" && touch './${file}'`)
        .map((line) => `{ ${line}; } 2>/dev/null || :`);
      const [git, ours] = drive
        .sh(
          `mkdir ${round}; cd ${round}; ${(round % 2 ? [...rules, ...making] : ['mkdir -p a', ...making, ...rules.map((line) => `{ ${line}; } 2>/dev/null || :`)]).join('\n')}
        git init -q ~/git; git --git-dir ~/git/.git -c core.quotePath=false ls-files -o --exclude-standard; echo =
        cd ../.versions/latest/${round}; find . -type f -printf '%P\\n'`,
        )
        .split('=\n')
        .map((list) =>
          list
            .split('\n')
            .filter((path) => !path.endsWith('.flexfsignore'))
            .sort(),
        );
      t.same(ours, git, rules.join('\n'));
      compared += git.filter((path) => path && !path.endsWith('.gitignore')).length;
    }
    t.ok(compared > 0, 'the rounds made files');
  },
  NATIVE_ONLY,
);

t.test('the audit covers ignored files, and a repair keeps the store usable after their loss', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh(
    'echo x >.flexfsignore; mkdir x; head -c 300k /dev/urandom >x/data; for i in $(seq 200); do echo $i >x/$i; done',
  );
  t.match(drive.unmount().json('audit', drive.store).ignored, {
    tree: { samples: 459 },
    byFile: { count: 203 },
  });
  withDatabase(drive.store, (db) => db.exec('DELETE FROM blocks WHERE length(data) > 1000'));
  for (const command of ['audit', 'verify'])
    t.match(drive.run(command, drive.store), { status: 1, stdout: /x\/data, ignored, bytes/ });
  // The records of a later file stay, and with them the top of the tree.
  const newest = withDatabase(drive.store, (db) => db.prepare('SELECT max(id) FROM records').pluck().get());
  drive.mount().sh('echo last >x/last');
  const lose = `DELETE FROM copies; DELETE FROM records WHERE id <= ${newest} AND instr(data, CAST(177 AS BLOB))`;
  withDatabase(drive.unmount().store, (db) => db.exec(lose));
  t.match(drive.run('repair', drive.store), {
    status: 1,
    stdout: /removed from the ignored files/,
  });
  // What else the lost records held differs from run to run, so the files may be in lost+found.
  drive.mount().sh(`grep -rx --exclude=data last .; mkdir -p x; echo new >x/177
    rm -rf x lost+found; echo saved >y; flexfs gc; flexfs verify`);
});

t.test('the old content of ignored files is collected with no policy', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('echo x >.flexfsignore; for i in $(seq 12); do head -c 4M /dev/urandom >~/x; cp ~/x x; done');
  const { log } = drive.json('status', drive.dir);
  await until('the daemon has collected', () => /collecting garbage freed/.test(readFileSync(log, 'utf8')));
  drive.sh('cmp x ~/x');
  t.ok(statSync(drive.unmount().store).size < 24 * 2 ** 20);
});

t.test(
  'a real project leaves only its edits in history, in a store hardly larger than a fresh one',
  async (t) => {
    const drive = Drive.for(t).mount();
    drive.timeout = 900_000;
    drive.sh(`for name in yargs diff chrono-node; do
      mkdir -p ~/packs/$name; cp -a ${PROJECT}/node_modules/$name ~/packs/$name/package
      node -e 'f = process.argv[1]; p = require(f); fs.writeFileSync(f, JSON.stringify({ name: p.name, version: p.version }))' ~/packs/$name/package/package.json
      tar -C ~/packs/$name -czf ~/packs/$name.tgz package
    done
    mkdir -p p/src; cd p; printf 'node_modules/\\n.git/\\nbuild/\\n' | tee .gitignore >.flexfsignore; echo '{}' >package.json
    printf 'build/main: src/main.c\\n\\tmkdir -p build; cc -g -o $@ $<\\n' >Makefile; echo 'int main(void) { return 0; }' >src/main.c
    git init -q; git config user.name Test; git config user.email test@example.org; flexfs tag start
    for round in $(seq 10); do
      rm -rf node_modules; npm install --offline --no-save --no-package-lock --no-audit --no-fund --loglevel=error ~/packs/*.tgz
      make -s; git add -A; git commit -qm $round
      vim -es -n -u NONE -c 'set nowritebackup' -c "s/[0-9][0-9]*/$round/" -c wq src/main.c
    done
    make -s; exits 10 build/main; git fsck; flexfs gc`);
    const [start] = drive.json('tag', '-C', drive.dir);
    const saves = drive
      .json('log', '--unfold', '-C', drive.dir)
      .filter(({ version }) => version > start.version);
    t.same([...new Set(saves.flatMap(({ changes }) => changes.map(({ path }) => path)))], ['p/src/main.c']);
    t.ok(saves.length >= 10 && saves.length <= 20, `${saves.length} versions`);
    drive.sh('flexfs init ~/fresh; flexfs export . ~/out; flexfs import ~/out/. -C ~/fresh');
    const [used, fresh] = [drive.unmount().store, join(drive.home, 'fresh')].map(
      (path) => statSync(path).size,
    );
    t.ok(used < 1.2 * fresh, `${used} bytes beside ${fresh}`);
    t.comment(`${used} bytes beside ${fresh}, ${saves.length} versions`);
  },
);
