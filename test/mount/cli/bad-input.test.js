import Sqlite from 'better-sqlite3';
import t from 'tap';
import { Drive, NEEDS_ROOT } from '../../helpers/drive.js';

// An intent log is only named, since an idle daemon gives it a new header at a time of its own.
const LISTING = `find . -path ./state -prune -o -path ./mount -prune \\
  -o -type f ! -name '*-intents' -exec sha256sum {} + -o -print | sort`;

/** The command must give one line with the cause, and change nothing. */
function refuses(t, drive, words, status, message) {
  const before = drive.sh(LISTING, drive.home);
  t.match(
    drive.run(...words),
    { status, stdout: /^$/, stderr: new RegExp(`^flexfs: .*${message}.*\\n$`) },
    words.join(' '),
  );
  t.equal(drive.sh(LISTING, drive.home), before);
}

t.test('a file that is no store, or has a newer format', async (t) => {
  const drive = Drive.for(t);
  drive.sh('echo text >text; touch empty; mkdir folder; mkfifo pipe; flexfs init newer.db');
  new Sqlite(`${drive.home}/other.db`).exec('PRAGMA journal_mode = WAL; CREATE TABLE t (x)').close();
  new Sqlite(`${drive.home}/newer.db`).exec('PRAGMA user_version = 999').close();
  for (const file of ['text', 'empty', 'folder', 'pipe', 'other.db'])
    refuses(t, drive, ['mount', file, 'm'], 3, 'not a flexfs store');
  for (const command of ['audit', 'status'])
    refuses(t, drive, [command, 'other.db'], 3, 'not a flexfs store');
  refuses(t, drive, ['mount', 'newer.db', 'm'], 3, 'format 999.*upgrade flexfs');
  refuses(t, drive, ['status', 'missing.db'], 3, 'no store at');
  refuses(t, drive, ['status', 'folder'], 3, 'not a flexfs mount');
  refuses(t, drive, ['init', 'text'], 3, 'already exists');
  refuses(t, drive, ['init', 'text/store.db'], 3, 'text');
});

t.test('a mount point that cannot be used', async (t) => {
  const drive = Drive.for(t);
  drive.sh('mkdir full holder; touch full/f file; flexfs init holder/store.db; ln -s holder link');
  refuses(t, drive, ['mount', 'new.db', 'full'], 3, 'is not empty');
  refuses(t, drive, ['mount', 'new.db', 'file'], 3, 'is not a directory');
  refuses(t, drive, ['mount', 'holder/store.db', 'link'], 3, 'holds the store');
  refuses(t, drive, ['mount', 'new/store.db', 'new'], 3, 'holds the store');
  refuses(t, drive, ['mount', 'holder/store.db', 'm', '--branch', 'nope'], 3, 'no branch nope');
  refuses(t, drive, ['unmount', 'full'], 3, 'not a flexfs mount');
});

t.test('a store or directory that is mounted already', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('ln -s store.db link.db', drive.home);
  refuses(t, drive, ['mount', 'link.db', 'second'], 3, 'already mounted on');
  refuses(t, drive, ['mount', 'new.db', 'mount'], 3, 'already mounted on');
  refuses(t, drive, ['-C', 'mount', 'rollback', '7'], 3, 'no version 7');
  refuses(t, drive, ['-C', 'mount', 'rollback', '\x1b[2J'], 3, String.raw`no version or tag '\\x1b\[2J'`);
  drive.env.XDG_STATE_HOME = `${drive.state}/other`;
  refuses(t, drive, ['-C', 'mount', 'rollback', '0'], 3, 'another XDG_STATE_HOME');
  drive.env.XDG_STATE_HOME = drive.state;
});

t.test('wrong usage', async (t) => {
  const drive = Drive.for(t);
  for (const [words, message] of [
    [[], 'name a command'],
    [['auddit'], 'did you mean audit'],
    [['mount', 'store.db'], 'not enough'],
    [['mount', 'store.db', 'm', '--driver', 'x'], 'invalid values'],
    [['mount', 'store.db', 'm', '--versions-name', 'a/b'], 'needs a file name'],
    [['mount', 'store.db', 'm', '--driver', 'fuse-native', '--allow-other'], 'needs the native driver'],
    [['mount', 'ftp://127.0.0.1/v', 'm'], 'is not a remote'],
    [['init', 's.db', '--block-size', '1k'], 'from 2k to 256k'],
    [['init', 's.db', '--block-size', 'big'], 'needs a size'],
    [['init', 's.db', '--block-size', '4k', '--block-size', '8k'], 'more than once'],
    [['init', ''], 'is empty'],
    [['status', '--frobnicate'], 'unknown argument'],
    [['status', '--frob-nicate'], 'unknown argument: frob-nicate;'],
    [['log'], 'not in a flexfs mount'],
  ]) {
    refuses(t, drive, words, 2, message);
  }
});

t.test('no /dev/fuse', NEEDS_ROOT, async (t) => {
  const said = Drive.for(t).sh(`
    unshare --mount bash -c 'mount -t tmpfs none /dev; flexfs mount store.db m 2>&1; echo $?'; ls`);
  t.match(said, /^flexfs: there is no \/dev\/fuse; .*\n3\nbin\n$/);
});

t.test('odd names for the store, the mount and the state stay text', async (t) => {
  for (const driver of ['native', 'fuse-native']) {
    const drive = Drive.for(t, driver);
    drive.store = `${drive.home}/file:a b,ro,\\ $(x)"é?mode=ro#.db`;
    drive.env.MOUNT = drive.dir = `${drive.home}/-m, \\040 $(x)\n'é`;
    drive.env.XDG_STATE_HOME = `${drive.home}/${'long'.repeat(50)}`;
    drive.mount().sh(`echo a >$'-\\xe9\\e'; flexfs log -- $'-\\xe9\\e' | grep -F 'added -\\xe9\\x1b'`);
    t.match(drive.json('status', drive.dir), {
      store: drive.store,
      directory: drive.dir,
      driver,
      version: 1,
    });
    t.notOk(drive.unmount().isMounted);
  }
});
