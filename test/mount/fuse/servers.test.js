// What NFS servers, overlayfs, Samba and programs that watch files need.
import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { Drive, NATIVE_ONLY, NEEDS_ROOT, PROJECT, mountTest } from '../../helpers/drive.js';
import { freePort } from '../../helpers/middleboxes.js';

const AS_ROOT = { ...NATIVE_ONLY, ...NEEDS_ROOT };

/** `keep` saves a path's file handle in the home folder, and `reopen` opens it. */
const HANDLES = `
    home = os.environ['HOME']
    def keep(path, name):
        handle = ctypes.create_string_buffer((128).to_bytes(4, 'little'), 136)
        call('name_to_handle_at', -100, path.encode(), handle, ctypes.byref(ctypes.c_int()), 0); write(f'{home}/{name}', handle.raw)
    def reopen(name):
        fd = libc.open_by_handle_at(os.open('.', 0), read(f'{home}/{name}'), 0)
        if fd < 0: raise OSError(ctypes.get_errno(), name)
        return fd
    def evict(): call('sync'); write('/proc/sys/vm/drop_caches', b'2')`;

mountTest(
  t,
  'a file handle outlives the cache, a rename and a remount, and never leads to another file',
  async (drive) => {
    drive.python(`${HANDLES}
    os.makedirs('d/e'); write('d/e/f', b'one'); write('gone', b''); old = f'.versions/{latest()}/d/e/f'
    for path, name in ('d/e/f', 'file'), ('d/e', 'folder'), ('gone', 'gone'), (old, 'old'): keep(path, name)
    write('d/e/f', b'two'); os.unlink('gone'); os.rename('d', 'moved'); evict()
    assert (os.read(reopen('file'), 9), os.read(reopen('old'), 9)) == (b'two', b'one')`);
    drive.remount().python(`${HANDLES}
    assert os.readlink('/proc/self/fd/%d' % reopen('folder')).endswith('/mount/moved/e')
    assert os.read(reopen('file'), 9) == b'two'
    for n in range(latest()): list(os.walk(f'.versions/{n}'))
    for name in 'gone', 'old': fails(errno.ESTALE, reopen, name)`);
    const writer = await drive.background('exec 3>lost; echo; read');
    drive.python(`${HANDLES}
    keep('lost', 'lost')`);
    await drive.signal('SIGKILL', drive.json('status', drive.store, '--check').pid);
    await drive.stop(writer);
    drive.mount().python(`${HANDLES}
    for n in range(9): write(f'new{n}', b'')
    fails(errno.ESTALE, reopen, 'lost')`);
  },
  AS_ROOT,
);

mountTest(
  t,
  "the mount is overlayfs's upper directory, and its versions hold the whiteouts",
  (drive) => {
    drive.sh(`
      mkdir -p ~/lower/d ~/merged upper work; for f in a b d/c; do echo lower >~/lower/$f; done
      overlay() { mount -t overlay overlay -o lowerdir=$HOME/lower,upperdir=$MOUNT/upper,workdir=$MOUNT/work,index=on ~/merged; }
      overlay; trap 'cd /; umount ~/merged' EXIT
      (cd ~/merged; echo upper >>a; mv b moved; rm -r d; mkdir d; git init -q .; git add .; git -c user.name=a -c user.email=a@example.invalid commit -qm all)
      is 'character special file 0:0' "$(stat -c '%F %t:%T' .versions/latest/upper/b)"
      # The upper directory stays busy while a mount namespace that was made meanwhile has a copy of the overlay.
      umount ~/merged; until overlay 2>/dev/null; do sleep 0.1; done; cd ~/merged
      is 'a d moved' "$(echo *)"; is 'lower upper lower' "$(cat a moved | xargs)"; is '' "$(ls d; git status -s)"`);
  },
  AS_ROOT,
);

mountTest(
  t,
  'a watcher hears of what restore, undo, rollback and switch change, and that changes nothing',
  async (drive, t) => {
    drive.sh(
      'mkdir d; echo one >d/f; echo same >d/same; flexfs branch side; echo two >d/f; echo new >d/new; flexfs tag two; ln -s ~/outside d/link; touch -d @5 ~/outside',
    );
    const watcher = await drive.background(
      "inotifywait -m --format '%e %f' -e modify -e delete d 2>&1 | grep --line-buffered -v Setting",
    );
    const eventsOf = async (command) => {
      drive.sh(`${command}; version=$(latest); diff <(cd .versions/latest; stat -c '%n %y %z' d/*) <(stat -c '%n %y %z' d/*); is $version $(latest)
        mkdir d/end; rmdir d/end`);
      const events = [];
      for (let line; (line = (await watcher.lines.next()).value) !== 'DELETE,ISDIR end';)
        events.push(line.trim());
      return events.sort();
    };
    t.same(await eventsOf('flexfs restore d/f --from 1; flexfs tag restored'), ['MODIFY f']);
    t.same(await eventsOf('flexfs undo restored'), ['MODIFY f']);
    t.same(await eventsOf('flexfs tag linked; flexfs rollback two'), ['MODIFY f', 'MODIFY,ISDIR']);
    t.same(await eventsOf('flexfs rollback linked'), ['MODIFY f', 'MODIFY link', 'MODIFY,ISDIR']);
    t.same(await eventsOf('flexfs switch side'), ['MODIFY f', 'MODIFY,ISDIR']);
    drive.sh('is 5 $(stat -c %Y ~/outside)');
    await drive.stop(watcher);
  },
  NATIVE_ONLY,
);

/** Runs the daemon with its clock some days off. */
function mountAt(drive, days) {
  drive.sh(
    `CLOCK_DAYS=${days} NODE_OPTIONS='--require ${PROJECT}/test/helpers/wrong-clock.cjs' flexfs mount $STORE $MOUNT`,
  );
  return drive;
}

t.test('smbclient lists the previous versions of a file, and reads an old one', NEEDS_ROOT, async (t) => {
  const [drive, port] = [Drive.for(t), await freePort()];
  for (const days of [40, 3]) {
    mountAt(drive, -days).sh(`mkdir -p d; echo ${days} days >d/f`);
    drive.unmount();
  }
  drive.mount('--allow-other').sh('echo today >d/f');
  const [, share] = /```ini\n([^`]*)```/.exec(readFileSync(`${PROJECT}/docs/servers.md`, 'utf8'));
  const folders = [
    'private dir',
    'lock directory',
    'state directory',
    'cache directory',
    'pid directory',
    'ncalrpc dir',
  ];
  writeFileSync(
    `${drive.home}/smb.conf`,
    `[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = ${port}\ndisable netbios = yes\nmap to guest = bad user\nguest ok = yes
      log file = ${drive.home}/samba/log\n${folders.map((name) => `${name} = ${drive.home}/samba\n`).join('')}${share.replace('/srv/team', drive.dir)}`,
  );
  drive.sh('mkdir ~/samba');
  drive.env.PATH += ':/usr/sbin';
  // With a socket as its input, smbd would take itself to be started by inetd.
  const server = drive.startProgram(
    'sh',
    '-c',
    'exec smbd --foreground --no-process-group -s smb.conf </dev/null',
  );
  const client = (commands) =>
    drive.sh(
      `cd; soon '(: </dev/tcp/127.0.0.1/${port}) 2>/dev/null'; smbclient -s smb.conf -N -p ${port} //127.0.0.1/team -c '${commands}' 2>&1`,
    );
  const listed = client('allinfo d/f');
  const names = [...listed.matchAll(/^(@GMT-\S+)\ncreate_time/gm)].map(([, name]) => name).sort();
  t.equal(names.length, 3, listed);
  client(names.map((name, index) => `get ${name}/d/f got${index}`).join('; '));
  t.equal(drive.sh('cat ~/got?'), '40 days\n3 days\ntoday\n');
  await drive.stop(server);
  drive.sh("soon 'cd; flexfs unmount $MOUNT'", drive.home);
});
