// import, mount --adopt and export.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import t from 'tap';
import { FileType, newInode } from '../../../dist/format/inode.js';
import { InodeTable } from '../../../dist/volume/inode-table.js';
import { CLI, Drive, NATIVE_ONLY, NEEDS_ROOT, mountTest, plain } from '../../helpers/drive.js';
import { buildSpy } from '../../helpers/lossy-disk.js';
import { Workbench } from '../../helpers/volume.js';

const TREE = `mkdir -p ~/tree/{empty,locked,$(printf 'long%.0s' {1..60})/inner}; cd ~/tree
  head -c 3M /dev/urandom >data; echo 1 >locked/first; ln locked/first zlink; ln -s locked/first soft; ln -s /nowhere/$(printf 'x%.0s' {1..200}) dangling
  truncate -s 5G sparse; echo middle | dd of=sparse bs=1 seek=3000000001 conv=notrunc status=none; truncate -s 1M holes; : >nothing
  for name in $'bad\\xff' $'new\\nline' ' -x' 'é*' .versions; do echo "$name" >"./$name"; done; mkfifo fifo; echo deep >"$(echo long*)/inner/f"
  setfattr -n user.note -v 0x00ff0a data; setfattr -n 'user.a=b%' -v '' empty; chmod 4711 data; chmod 500 locked
  touch -h -d '2001-02-03 04:05:06.123456789' data soft empty; touch -d '1960-01-01 00:00:00.25' nothing`;

/** All that must survive a copy. The large file is sampled, since reading its holes takes long. */
const DESCRIBE = `describe() (cd "$1"; find . -printf '%p %y %m %U %G %T@ %l' \\( -type d -o -printf ' %s %n' \\) -printf '\\n' | sort
  find . -type f ! -name sparse -print0 | sort -z | xargs -0 sha256sum; getfattr -h -d -e hex data empty
  dd if=sparse bs=1 skip=3000000000 count=9 status=none | od -c; (($(stat -c %b sparse) < 100)));`;

mountTest(
  t,
  'import and export keep modes, times, links, holes, attributes and odd names',
  (drive, t) => {
    drive.sh(`${DESCRIBE} (${TREE}); describe ~/tree >~/wanted; same() { describe "$1" | diff -a - ~/wanted; }
    flexfs import ~/tree; is 1 $(latest); same tree
    flexfs import ~/tree --to tree; is 1 $(latest)
    flexfs export tree ~/out; same ~/out
    mkdir ~/there ~/untarred; flexfs export tree ~/there; same ~/there
    flexfs export tree - | tar -C ~/untarred --xattrs -xpf - 2>/dev/null; same ~/untarred/tree
    echo changed >tree/data; echo new >tree/new; flexfs export tree ~/old --at 1; same ~/old
    flexfs import ~/tree/locked --to a/b; flexfs import ~/tree; cmp tree/data ~/tree/data; test -e tree/new; is 1 $(cat a/b/first)
    flexfs export tree/data ~/there/empty; cmp ~/there/empty/data ~/tree/data
    fails 'exists' flexfs export tree/data ~/out/data; fails 'not empty' flexfs export tree ~/out; fails 'has no' flexfs export nothing ~/x
    fails 'is not a folder' flexfs import ~/tree --to tree/data; fails 'cannot read' flexfs import ~/absent; fails 'cp -a' flexfs import tree --to again`);
    t.match(drive.run('import', drive.home, '--to', 'home', '-C', drive.dir), {
      status: 0,
      stderr: /left out flexfs's own/,
    });
    drive.sh('test ! -e home/store.db; test ! -e home/mount; test -e home/tree/data');
  },
  NATIVE_ONLY,
);

t.test(
  'root keeps owners and devices, and another user is told what cannot be read or made',
  NEEDS_ROOT,
  async (t) => {
    const drive = Drive.for(t);
    drive.sh(`mkdir tree; cd tree; echo 1 >f; chown 3000000:4000000 f; chmod 6755 f; mknod -m 640 device c 300 70000; cd ..
    flexfs init $STORE; flexfs import tree -C $STORE; flexfs export tree out -C $STORE; mkdir t; flexfs export tree - -C $STORE | tar -C t -xf -
    for copy in out t/tree; do is "$(cd tree; stat -c '%u %g %a %t %T' *)" "$(cd $copy; stat -c '%u %g %a %t %T' *)"; done
    mkdir user; cp $STORE user/store; mkdir -m 700 tree/private; chown -R nobody user
    as() { setpriv --reuid nobody --clear-groups env XDG_STATE_HOME=$HOME/user flexfs "$@"; }
    as export tree user/out -C user/store 2>said; grep -q 'special file' said; is 755 $(stat -c %a user/out/f)
    as init user/own; fails 'tree/private: permission denied' as import tree -C user/own; is 0 $(as status user/own --json | node -p 'JSON.parse(fs.readFileSync(0)).version')`);
    t.pass();
  },
);

t.test('adopt takes over a folder, sorts it by its rules, and deletes nothing', async (t) => {
  const drive = Drive.for(t);
  drive.sh(`${DESCRIBE} (${TREE}; echo locked >.flexfsignore); mv tree mount; describe mount >wanted
    fails --adopt flexfs mount $STORE mount; mkdir mount.before-flexfs; fails exists flexfs mount $STORE mount --adopt; test ! -e $STORE
    rmdir mount.before-flexfs; flexfs mount $STORE mount --adopt
    for each in mount mount.before-flexfs; do describe $each | diff -a - wanted; done
    is '[]' $(flexfs find first --json -C mount); flexfs export mount out; describe out | diff -a - wanted
    echo 2 >mount/locked/first; flexfs import mount.before-flexfs --to mount; is 1 $(cat mount/locked/first); flexfs verify mount`);
  t.pass();
});

t.test('a kill at any write loses nothing, and the same command then succeeds', async (t) => {
  const drive = Drive.for(t);
  const spy = {
    LD_PRELOAD: buildSpy(drive),
    SPY_ROOT: drive.home,
    SPY_JOURNAL: '/dev/null',
    UV_USE_IO_URING: '0',
  };
  const isKilled = (at, ...words) =>
    spawnSync(...plain(process.execPath, [CLI, ...words]), {
      cwd: drive.home,
      env: { ...drive.env, ...spy, SPY_KILL_AT: at },
      timeout: 60_000,
    }).signal === 'SIGKILL';
  drive.sh('mkdir tree; for i in $(seq 30); do head -c 90k /dev/urandom >tree/$i; done; flexfs init $STORE');
  let kills = 0;
  for (let at = 1; isKilled(at, 'import', 'tree', '-C', drive.store); at *= 3, kills++)
    t.ok([0, 31].includes(drive.json('status', drive.store).inodes - 1), `import, at ${at}`);
  for (let at = 1; isKilled(at, 'export', 'tree', 'watched.db/out', '-C', drive.store); at *= 3, kills++) {
    drive.sh('test ! -e watched.db/out || { diff -r tree watched.db/out; rm -r watched.db/out; }');
  }
  drive.sh('diff -r tree watched.db/out; flexfs verify $STORE; cp -a tree mount; flexfs init other.db');
  for (const at of [10, 300]) {
    t.ok(isKilled(at, 'mount', 'other.db', 'mount', '--adopt'), `adopt, at ${at}`);
    drive.sh('diff -r tree mount', drive.home);
  }
  drive.sh('flexfs mount other.db mount --adopt; diff -r tree mount; diff -r tree mount.before-flexfs');
  t.ok(kills > 9, `${kills} kills`);
});

t.test('export writes nothing outside its destination, whatever the store holds', async (t) => {
  const [drive, bench] = [Drive.for(t), await Workbench.for(t)];
  const { volume } = bench;
  const outside = `${drive.home}/outside`;
  drive.sh('mkdir outside parent');
  drive.env.XDG_STATE_HOME = bench.home;
  const empty = volume.tip.tree;
  const commit = (...inodes) => {
    const table = new InodeTable(volume, empty);
    for (const [number, type, parent, name, rest] of inodes)
      table.write({
        ...newInode(number, FileType[type] | 0o777, { uid: 0, gid: 0 }),
        places: [{ parent, name }],
        ...rest,
      });
    return bench.change((transaction) => transaction.appendAsItIs({ tree: table.finish(), cause: 'change' }))
      .number;
  };
  const link = [2, 'symlink', 1, 'a', { target: outside }];
  const versions = [
    commit([2, 'file', 1, '../../outside/escaped']),
    commit([2, 'file', 1, `${outside}/escaped`]),
    commit([2, 'directory', 1, '..'], [3, 'file', 2, 'escaped']),
    commit(link, [3, 'file', 1, 'a/escaped']),
    commit([2, 'file', 1, '']),
    commit([2, 'file', 1, 'a\0b']),
    commit(
      [2, 'directory', 1, 'a'],
      [
        2,
        'directory',
        1,
        'a',
        {
          places: [
            { parent: 1, name: 'a' },
            { parent: 1, name: 'b' },
          ],
        },
      ],
    ),
  ];
  const harmless = commit(link);
  await bench.assembly.close();
  for (const version of versions) {
    for (const destination of ['parent/out', '-'])
      t.match(drive.run('export', '.', destination, '--at', version, '-C', bench.path), {
        status: 1,
        stderr: /cannot export/,
      });
    t.same([readdirSync(outside), readdirSync(`${drive.home}/parent`)], [[], []]);
  }
  drive.sh(
    `flexfs export . parent/out --at ${harmless} -C ${bench.path}; test -L parent/out/a; is 755 $(stat -c %a outside)`,
  );
  t.notOk(existsSync(`${outside}/escaped`));
});
