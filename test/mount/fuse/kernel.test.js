// Where the kernel or libfuse goes round the daemon: other mounts, mappings and asynchronous writes.
import t from 'tap';
import { Drive, NATIVE_ONLY, NEEDS_ROOT, mountTest } from '../../helpers/drive.js';

const AS_ROOT = { ...NATIVE_ONLY, ...NEEDS_ROOT };
const MANY_CHANGES = `mkdir keep; echo old-and-long >f; then=$(latest); echo new >f; touch $(seq 400); sync .`;

mountTest(
  t,
  'a large rollback leaves a mount inside the volume alone',
  (drive) => {
    drive.sh(`${MANY_CHANGES}
    mount -t tmpfs none keep; echo here >keep/g; flexfs rollback $then; is here $(cat keep/g); test ! -e 400; umount keep`);
  },
  AS_ROOT,
);

mountTest(
  t,
  'a large rollback reaches a file that is bind-mounted',
  (drive) => {
    drive.sh(`${MANY_CHANGES}
    touch ~/bound; mount --bind f ~/bound; is new $(cat ~/bound); flexfs rollback $then
    is 13 $(stat -c %s ~/bound); echo more >>~/bound; umount ~/bound; is 'old-and-long more' "$(echo $(cat f))"`);
  },
  AS_ROOT,
);

mountTest(
  t,
  'a large rollback reaches a file that is never looked up again',
  (drive) => {
    const then = drive.sh(`${MANY_CHANGES}; echo $then`);
    drive.python(`
    held, other = os.open('f', os.O_PATH), os.open('400', os.O_PATH)
    assert (os.fstat(held).st_size, os.fstat(other).st_nlink) == (4, 1)
    flexfs('rollback', ${Number(then)})
    for attempt in range(3000):
        if os.fstat(held).st_size != 4: break
        time.sleep(0.01)
    assert os.fstat(held).st_size == 13
    with open('/proc/self/fd/%d' % held, 'ab') as file: file.write(b'more')
    assert read('f') == b'old-and-long\\nmore'`);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'cp and tar find data that a live mapping has written into a hole',
  async (drive) => {
    for (const [name, copy] of [
      ['a', 'cp a ~/a'],
      ['b', 'tar -cSf ~/b.tar b || test $? = 1; tar -C ~ -xf ~/b.tar'],
    ]) {
      await drive.background(`python3 -uc '
import mmap, os, sys
file = os.open("${name}", os.O_RDWR | os.O_CREAT); os.ftruncate(file, 8 << 20); os.fsync(file)
mapping = mmap.mmap(file, 0); mapping[4 << 20:(4 << 20) + 5] = b"hello"
print(); sys.stdin.read()'`);
      drive.sh(`${copy}; is hello "$(tr -d '\\0' <~/${name})"`);
    }
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'an asynchronous write with O_DSYNC is saved when it completes',
  (drive) => {
    const [setUp, submit, getEvents] = process.arch === 'x64' ? [206, 209, 208] : [0, 2, 4];
    drive.python(`
    import struct
    write('f', b'o' * 4096)
    file, page = os.open('f', os.O_WRONLY | os.O_DIRECT | os.O_DSYNC), mmap.mmap(-1, 4096)
    page.write(b'n' * 4096)
    address = ctypes.addressof(ctypes.c_char.from_buffer(page))
    request = ctypes.create_string_buffer(struct.pack('QIIHhIQQqQII', 0, 0, 0, 1, 0, file, address, 4096, 0, 0, 0, 0))
    context, one = ctypes.c_ulong(), ctypes.c_long(1)
    call('syscall', ${setUp}, one, ctypes.byref(context))
    call('syscall', ${submit}, context, one, ctypes.byref(ctypes.c_void_p(ctypes.addressof(request))))
    call('syscall', ${getEvents}, context, one, one, ctypes.create_string_buffer(32), None)
    assert read('.versions/latest/f') == b'n' * 4096`);
  },
  NATIVE_ONLY,
);

t.test('unmounting beside a bind mount leaves the filesystem underneath', NEEDS_ROOT, async (t) => {
  const drive = Drive.for(t);
  drive.sh(
    'mkdir mount other; mount -t tmpfs none mount; flexfs mount store.db mount; mount --bind mount other',
  );
  t.equal(drive.unmount().sh('findmnt -no FSTYPE "$MOUNT"; umount ~/other', '/'), 'tmpfs\n');
});
