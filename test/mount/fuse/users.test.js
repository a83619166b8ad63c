import t from 'tap';
import { Drive, NATIVE_ONLY, NEEDS_ROOT, PROJECT, DRIVERS, mountTest } from '../../helpers/drive.js';

const AS = `
  as() { local id=$1; shift; setpriv --reuid $id --regid $id --clear-groups "$@"; }
  member() { setpriv --reuid 1001 --regid 1001 --groups 50 "$@"; }`;
const SHARED = { ...NATIVE_ONLY, ...NEEDS_ROOT, options: ['--allow-other'] };

mountTest(
  t,
  'without --allow-other, other users stay out',
  (drive) => drive.sh(`${AS}; echo a >f; fails denied as 1001 cat f`),
  NEEDS_ROOT,
);

mountTest(
  t,
  'permissions, sticky directories and setuid bits hold between users',
  (drive) => {
    drive.sh(`${AS}
      mkdir -m 1777 tmp; echo secret >private; chmod 600 private; setfattr -n trusted.a -v 1 tmp
      fails denied as 1001 cat private; fails denied as 1001 touch g
      as 1001 touch tmp/f; is 1001:1001 $(stat -c %u:%g tmp/f)
      fails 'not permitted' as 1002 rm -f tmp/f; fails 'not permitted' as 1002 chmod 777 tmp/f
      is '' "$(as 1001 getfattr -m - tmp)"
      echo g >tmp/g
      for how in 'echo x >>tmp/f' ': >tmp/f' 'truncate -s 9 tmp/f' 'fallocate -l 99 tmp/f' 'fallocate -nl 1 tmp/f' \\
        'dd if=/dev/zero of=tmp/f bs=4096 count=1 oflag=direct conv=notrunc' '/usr/bin/python3 -c "import os; os.copy_file_range(os.open(\\"tmp/g\\", 0), os.open(\\"tmp/f\\", 1), 1)"'; do
        chmod 6777 tmp/f; echo x >>tmp/f; is 6777 $(stat -c %a tmp/f)
        as 1002 sh -c "$how"; is 777 $(stat -c %a tmp/f)
        chmod 6767 tmp/f; as 1001 sh -c "$how"; is 2767 $(stat -c %a tmp/f)
        as 1002 sh -c "$how"; is 767 $(stat -c %a tmp/f)
      done
      chmod 6755 tmp/f; chown 1002 tmp/f; is 755 $(stat -c %a tmp/f)
      chmod 6755 tmp/f; as 1001 /usr/bin/python3 -c 'import os; os.chown("tmp/f", -1, -1)' 2>/dev/null || true; is 6755 $(stat -c %a tmp/f)
      as 1002 /usr/bin/python3 -c 'import os; os.chown("tmp/f", -1, -1)'; is 755 $(stat -c %a tmp/f)
      chmod 2666 tmp/f; chown 1001 tmp/f; is 2666 $(stat -c %a tmp/f)
      mkdir -m 2755 d; chown 1001 d; is 2755 $(stat -c %a d)`);
  },
  SHARED,
);

mountTest(
  t,
  'a file that is changed loses its capabilities, also those that it got while it was open',
  (drive) => {
    drive.python(`
      NAME, NET_RAW = 'security.capability', bytes.fromhex('01000002 00200000 00000000 00000000 00000000')
      fd = os.open('f', os.O_RDWR | os.O_CREAT)
      for change in [lambda: os.write(fd, b'x'), lambda: os.ftruncate(fd, 9), lambda: os.posix_fallocate(fd, 0, 99),
                     lambda: os.close(os.open('f', os.O_WRONLY | os.O_TRUNC)), lambda: os.chown('f', 1001, -1)]:
          os.write(fd, b'xx'); os.write(fd, b'xx'); os.setxattr('f', NAME, NET_RAW)
          assert os.listxattr('f') == [NAME]
          change()
          assert os.listxattr('f') == []`);
  },
  { ...NATIVE_ONLY, ...NEEDS_ROOT },
);

mountTest(
  t,
  '.versions gives another user nothing that the permissions in that version deny',
  (drive) => {
    drive.sh(`${AS}
      mkdir -p top/d; chmod 750 top; chgrp 50 top; echo secret >top/d/f; (umask 77; echo secret >g); v=$(latest)
      echo public >top/d/f; echo public >g; chmod 755 top; chmod 644 g
      cat top/d/.versions/$v/f .versions/$v/top/d/f >/dev/null
      for path in .versions/$v/g .versions/$v/top/d/f top/.versions/$v/d/f top/d/.versions/$v/f; do
        fails denied as 1001 cat $path
      done
      is secret $(member cat top/d/.versions/$v/f); fails denied as 1001 cat top/d/.versions/$v/f
      is public $(as 1001 cat top/d/.versions/latest/f)`);
  },
  SHARED,
);

/**
 * In a mount namespace of its own, so that the test needs no change to the machine: /dev/fuse gets the mode that
 * distributions give it, and the project and Node are put where any user can reach them. Root runs `before` and `after`.
 */
function asUser(t, script, { before = ':', after = ':' } = {}) {
  return Drive.for(t).sh(`
    mkdir -p project user dev; touch node; chown 65534 user
    cat >as-user <<'END'
      set -euo pipefail; umask 0; cd user; export HOME=$PWD; unset XDG_STATE_HOME
      flexfs() { ../node ../project/dist/bin/flexfs.cjs "$@"; }
      ${script}
END
    unshare --mount bash -ec '
      mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
      mount --bind "$0" project; mount --bind "$1" node; ${before}; trap "${after}" EXIT
      setpriv --reuid 65534 --regid 65534 --clear-groups bash as-user' '${PROJECT}' '${process.execPath}'`);
}

for (const driver of DRIVERS) {
  t.test(
    `a user who is not root can mount, and keeps every file to itself [${driver}]`,
    NEEDS_ROOT,
    async (t) => {
      const script = `
      flexfs mount store.db m --driver ${driver} >/dev/null; trap 'flexfs unmount m --force >/dev/null' EXIT
      echo a >m/f; echo b >m/f; flexfs -C m rollback 1 >/dev/null; cat m/f; stat -c %u m m/f
      flexfs audit m >/dev/null; find store.db* .local/state/flexfs -perm /77; find store.db* .local -type f | wc -l`;
      t.match(asUser(t, script), /^a\n65534\n65534\n[6-9]\n$/);
    },
  );
}

t.test('a user who is not root can fork, run a command there, merge and bisect', NEEDS_ROOT, async (t) => {
  const script = `
    flexfs mount store.db m >/dev/null; trap 'flexfs unmount m --force >/dev/null' EXIT
    echo a >m/f; flexfs -C m fork one >/dev/null; flexfs doctor | grep bubblewrap
    flexfs -C m run --fork one -- sh -c 'id -u >m/f; if echo >>store.db; then exit 1; fi'; cat m/f m@one/f
    flexfs -C m merge one >/dev/null; cat m/f; flexfs -C m fork --delete one >/dev/null
    flexfs -C m bisect 1 --json -- grep a m/f | grep '"version"'; ls -d m*`;
  t.match(asUser(t, script), /^ok +bubblewrap\na\n65534\n65534\n +"version": 3,\nm\n$/);
});

t.test('without bubblewrap, doctor passes and says what needs it', async (t) => {
  const script = `ln -s $(which fusermount3 sh grep) bin; PATH=$HOME/bin flexfs doctor`;
  t.match(Drive.for(t).sh(script), /note {2}bubblewrap: run --fork and bisect need bubblewrap; install/);
});

t.test('without /etc/mtab, doctor and unmount say how to make it', NEEDS_ROOT, async (t) => {
  const said = asUser(
    t,
    'flexfs doctor || test $? = 3; flexfs mount store.db m --quiet; flexfs unmount m 2>&1 || test $? = 3',
    {
      before: 'mkdir dev/etc; cp /etc/passwd /etc/ld.so.cache dev/etc; mount --bind dev/etc /etc',
      after: 'umount user/m',
    },
  );
  t.match(said, /FAIL {2}A trial mount: there is no \/etc\/mtab.*ln -s.*\nflexfs: cannot unmount .*ln -s/);
});
