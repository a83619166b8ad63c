import t from 'tap';
import { NATIVE_ONLY, NEEDS_ROOT, mountTest } from '../../helpers/drive.js';

mountTest(t, 'names are bytes, up to 255 of them', (drive) => {
  const check = `
    names = [b'd\\xe9', b'd\\xe8', 'é'.encode(), b'\\xff' * 255, b'new\\nline', b' ', b'-', b'\\xef\\xbf\\xbd']`;
  drive.python(`${check}
    for name in names: write(name, name)
    os.symlink(b'\\xfe/' + b'x' * 4000, 'link')
    fails(errno.ENAMETOOLONG, write, b'x' * 256, b''); fails(errno.ENAMETOOLONG, os.stat, b'x' * 256)`);
  drive.remount().python(`${check}
    for top in b'.', b'.versions/latest':
        assert sorted(os.listdir(top)) == sorted(names + [b'link'])
        assert all(read(top + b'/' + name) == name for name in names)
        assert os.readlink(top + b'/link') == b'\\xfe/' + b'x' * 4000`);
});

mountTest(t, 'hard links share an inode, a size and a link count', (drive) => {
  drive.sh(`
    echo a >a; ln a b; latest; stat a b >/dev/null; echo more >>a
    is "$(stat -c '%i 7 2' a)" "$(stat -c '%i %s %h' b)"; is "$(cat a)" "$(cat b)"; v=$(latest)
    rm a; is 1 $(stat -c %h b); is 2 $(stat -c %h .versions/$v/b); test .versions/$v/a -ef .versions/$v/b
    flexfs log b | grep 'modified b' >/dev/null`);
});

mountTest(t, 'a file that is unlinked or renamed while open goes on working, and leaves nothing', (drive) => {
  drive.python(`
    os.mkdir('d'); write('d/f', b'one'); write('g', b'old')
    f, g = os.open('d/f', os.O_RDWR), os.open('g', os.O_RDWR)
    os.unlink('d/f'); assert os.listdir('d') == []
    os.rename('d', 'e')
    if ${drive.driver === 'native' ? 'True' : 'False'}: os.rmdir('e')
    else: fails(errno.EBUSY, os.rmdir, 'e')
    os.pwrite(f, b'two', 3); os.fsync(f); os.ftruncate(f, 5); os.fchmod(f, 0o600)
    assert os.pread(f, 9, 0) == b'onetw' and (os.fstat(f).st_nlink, os.fstat(f).st_size) == (0, 5)
    write('t', b'new'); os.rename('t', 'g')
    assert os.pread(g, 9, 0) == b'old' and read('.versions/latest/g') == b'new'
    os.close(f); os.close(g)`);
  drive.sh(`is '' "$(find . .versions -name '.fuse*')"`);
});

mountTest(t, 'times are kept, one without the other too', (drive) => {
  const unit = drive.driver === 'native' ? 1 : 1e6;
  drive.python(`
    def times(path): return os.stat(path).st_atime_ns, os.stat(path).st_mtime_ns
    def run(*words): subprocess.run(words, check=True)
    atime, mtime = 1_000_000_000_123_456_789, 1_500_000_000_987_654_321
    write('../source', b'x'); os.utime('../source', ns=(atime, mtime))
    atime, mtime = atime // ${unit} * ${unit}, mtime // ${unit} * ${unit}
    run('cp', '-p', '../source', 'f'); assert times('f') == times('.versions/latest/f') == (atime, mtime)
    run('touch', '-a', 'f'); assert times('f')[1] == mtime and times('f')[0] > mtime
    atime = times('f')[0]
    run('touch', '-m', '-d', '@5', 'f'); assert times('f') == (atime, 5_000_000_000)
    run('touch', '-m', 'f'); assert times('f')[0] == atime and times('f')[1] > mtime
    before = os.stat('.'); time.sleep(0.01); os.mkdir('d')
    assert os.stat('.').st_mtime_ns > before.st_mtime_ns and os.stat('.').st_ctime_ns > before.st_ctime_ns
    for seconds in -2**31 - 5, -1, 0, 2**33, 2**40:
        write(str(seconds), b''); os.utime(str(seconds), ns=(0, seconds * 10**9 + 999_999_999))`);
  drive.unmount().driver = 'native';
  drive.mount().python(`
    for seconds in -2**31 - 5, -1, 0, 2**33, 2**40: assert os.stat(str(seconds)).st_mtime_ns == seconds * 10**9 + 999_999_999`);
});

mountTest(t, 'extended attributes work, and old versions keep them', (drive) => {
  drive.python(`
    write('f', b'x'); value = bytes(range(256)) * 256
    os.setxattr('f', 'user.big', value); os.setxattr('f', 'user.empty', b''); os.setxattr('.', 'user.é', b'1')
    fails(errno.EEXIST, os.setxattr, 'f', 'user.big', b'', os.XATTR_CREATE)
    fails(errno.ENODATA, os.setxattr, 'f', 'user.none', b'', os.XATTR_REPLACE)
    fails(errno.ENOSPC, os.setxattr, 'f', 'user.more', value)
    fails(errno.ERANGE, call, 'getxattr', b'f', b'user.big', ctypes.create_string_buffer(9), 9)
    fails(errno.ERANGE, call, 'listxattr', b'f', ctypes.create_string_buffer(9), 9)
    fails(errno.EOPNOTSUPP, os.getxattr, 'f', 'system.other')
    old = '.versions/%d/f' % latest()
    os.removexattr('f', 'user.big')
    fails(errno.ENODATA, os.getxattr, 'f', 'user.big'); fails(errno.ENODATA, os.removexattr, 'f', 'user.big')
    assert os.listxattr('f') == ['user.empty'] and os.getxattr('f', 'user.empty') == b''
    assert os.getxattr(old, 'user.big') == value and os.listxattr('.') == ['user.é']`);
});

mountTest(
  t,
  'special files, owners and modes survive a remount, and stay in old versions',
  (drive, t) => {
    const list = "stat -c '%n %F %a %u:%g %t:%T %h' *";
    const before = drive.sh(`
      mkfifo p; mknod c c 4095 1048575; mknod b b 8 1; ln -s nowhere l; echo x >f; mkdir -m 3775 d
      python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind("s")'
      chown -h 4000000000:5 f l d; chmod 6751 f; mkdir d/e; touch d/f
      is '5 2755 5 644' "$(echo $(umask 22; stat -c '%g %a' d/e d/f))"
      (echo through >p &); is through $(cat p); ${list}`);
    t.match(before, /c character special file 644 0:0 fff:fffff 1/);
    t.equal(drive.remount().sh(list), before);
    t.equal(drive.sh(`v=$(latest); rm -r *; cd .versions/$v; ${list}`), before);
  },
  NEEDS_ROOT,
);

mountTest(t, 'appends from several processes all arrive whole', (drive) => {
  drive.sh(`
    for w in a b c; do (for i in $(seq 100); do echo $w$i >>log; done) & done; wait
    is 300 $(sort -u log | grep -c '^[abc][0-9]*$'); cmp log .versions/latest/log`);
});

mountTest(t, 'mappings, locks and truncation behave', (drive) => {
  drive.python(`
    f = os.open('f', os.O_RDWR | os.O_CREAT)
    os.ftruncate(f, 100_000)
    with mmap.mmap(f, 0) as mapping:
        os.pwrite(f, b'write', 50_000); assert mapping[50_000:50_005] == b'write'
        mapping[99_997:] = b'map'; mapping.flush()
        assert read('.versions/latest/f')[99_997:] == b'map'
    os.truncate('f', 50_002); os.truncate('f', 60_000)
    assert read('f') == bytes(50_000) + b'wr' + bytes(9_998)
    fcntl.lockf(f, fcntl.LOCK_EX, 10); fcntl.flock(f, fcntl.LOCK_EX)
    if os.fork() == 0:
        other = os.open('f', os.O_RDWR)
        fails(errno.EAGAIN, fcntl.lockf, other, fcntl.LOCK_EX | fcntl.LOCK_NB, 5)
        fails(errno.EAGAIN, fcntl.flock, other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.lockf(other, fcntl.LOCK_EX | fcntl.LOCK_NB, 5, 10)
        os._exit(0)
    assert os.wait()[1] == 0
    os.pwrite(f, b'end', 2**44 - 3); assert os.pread(f, 9, 2**44 - 4) == b'\\0end'
    fails(errno.EFBIG, os.pwrite, f, b'x', 2**44); fails(errno.EFBIG, os.ftruncate, f, 2**62)`);
});

mountTest(t, 'a listing gives each steady name once while the directory changes', (drive) => {
  drive.python(`
    for i in range(3000): os.mkdir('steady-%d' % i); os.mkdir('gone-%d' % i)
    seen = []
    for i, entry in enumerate(os.scandir('.')):
        seen.append(entry.name)
        if i < 3000: os.rmdir('gone-%d' % i); os.mkdir('new-%d' % i)
    assert len(seen) == len(set(seen)) and sum(name.startswith('steady') for name in seen) == 3000
    assert len(os.listdir('.')) == 6000 and os.stat('.').st_nlink == 6002`);
});

mountTest(t, 'statfs and st_blocks are honest', (drive) => {
  drive.python(`
    # Both counts come from one call, since they move when another program writes to the store's disk.
    def used(): usage = os.statvfs('.'); return (usage.f_blocks - usage.f_bfree) * usage.f_frsize
    before = used(); write('f', os.urandom(8 << 20)); latest()
    assert 8 << 20 < used() - before < 10 << 20 and os.stat('f').st_blocks == 16384
    os.truncate('f', 1 << 40); assert os.stat('f').st_blocks == 16384 and used() - before < 10 << 20
    ours, disk = os.statvfs('.'), os.statvfs('..')
    assert ours.f_namemax == 255 and 0 < ours.f_bavail * ours.f_frsize < disk.f_blocks * disk.f_frsize`);
});

mountTest(t, 'rename flags, O_TMPFILE and hole punching work, or fail with an error', (drive) => {
  const common = `
    def rename(a, b, flags): call('renameat2', -100, a, -100, b, flags)
    def allocate(f, mode, offset, length): call('fallocate', f, mode, ctypes.c_long(offset), ctypes.c_long(length))
    data = os.urandom(300_000); write('a', data); os.mkdir('d'); write('d/x', b'x')
    f = os.open('a', os.O_RDWR)`;
  if (drive.driver !== 'native') {
    drive.python(`${common}
    fails(errno.EINVAL, rename, b'a', b'd', 2); fails(errno.EOPNOTSUPP, allocate, f, 3, 0, 9)
    fails(errno.EOPNOTSUPP, os.open, '.', os.O_TMPFILE | os.O_RDWR)
    fails(errno.EILSEQ, os.setxattr, 'a', b'user.\\xff', b''); assert read('a') == data`);
    return;
  }
  drive.python(`${common}
    fails(errno.EEXIST, rename, b'a', b'd/x', 1); fails(errno.EINVAL, rename, b'a', b'd', 2 | 4)
    rename(b'a', b'd', 2); assert read('d') == data and read('.versions/latest/a/x') == b'x'

    allocate(f, 3, 100_000, 50_000); allocate(f, 0x10, 290_000, 20_000); allocate(f, 1, 0, 900_000); allocate(f, 0, 0, 400_000)
    assert read('d') == data[:100_000] + bytes(50_000) + data[150_000:290_000] + bytes(110_000)
    assert [os.lseek(f, at, os.SEEK_HOLE) for at in (0, 120_000, 150_000)] == [100_000, 120_000, 290_000]
    assert [os.lseek(f, at, os.SEEK_DATA) for at in (7, 100_000)] == [7, 150_000]
    fails(errno.ENXIO, os.lseek, f, 290_000, os.SEEK_DATA); fails(errno.ENXIO, os.lseek, f, 400_000, os.SEEK_HOLE)
    fails(errno.ENOSPC, allocate, f, 0, 0, 2**44); fails(errno.EOPNOTSUPP, allocate, f, 8, 0, 4096)
    os.close(f)

    version = latest()
    for keep in False, True:
        f = os.open('.', os.O_TMPFILE | os.O_RDWR, 0o640)
        os.write(f, b'temporary'); os.fsync(f)
        assert os.fstat(f).st_nlink == 0 and latest() == version
        if keep: call('linkat', -100, b'/proc/self/fd/%d' % f, -100, b'kept', 0x400)
        os.close(f)
    assert read('.versions/latest/kept') == b'temporary' and os.stat('kept').st_nlink == 1`);
});

mountTest(
  t,
  'copy_file_range shares blocks, also out of .versions',
  (drive, t) => {
    drive.sh('head -c 40M /dev/urandom >big');
    const io = () => Number(/rchar: (\d+)/.exec(drive.sh(`cat /proc/${pid}/io`))[1]);
    const { pid, storeBytes } = drive.remount().json('status', drive.dir);
    const before = io();
    drive.python(`
      def copy(source, target, count, start, at):
          with open(source, 'rb') as a, open(os.open(target, os.O_RDWR | os.O_CREAT), 'wb') as b:
              assert os.copy_file_range(a.fileno(), b.fileno(), 1 << 40 if start == 0 else count, start, at) == count
      copy('big', 'copy', 40 << 20, 0, 0); copy('.versions/1/big', 'old', 40 << 20, 0, 0); copy('big', 'part', 999_999, 12_345, 77)`);
    t.ok(io() - before < 2 ** 21, 'the daemon read next to nothing');
    t.ok(drive.json('status', drive.dir).storeBytes - storeBytes < 50_000);
    drive.sh('cmp big copy; cmp big old; cmp -n 999999 big part 12345 77');
  },
  NATIVE_ONLY,
);
