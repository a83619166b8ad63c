// A file that is created or emptied for writing only is written past the page cache. Other readers must not notice.
import t from 'tap';
import { NATIVE_ONLY, mountTest } from '../../helpers/drive.js';

mountTest(
  t,
  'readers and mappings see each write at once, and a dirty mapped page is not lost',
  (drive) => {
    drive.python(`
    writer = os.open('f', os.O_WRONLY | os.O_CREAT)
    os.write(writer, b'a' * 10_000)
    other = os.open('f', os.O_RDWR)
    view = mmap.mmap(other, 10_000)
    assert view[:] == os.pread(other, 10_000, 0) == b'a' * 10_000
    view[0:1] = b'm'
    os.pwrite(writer, b'bb', 1)
    assert view[:4] == os.pread(other, 4, 0) == b'mbba'
    os.write(writer, b'tail')
    assert os.pread(other, 9, 9_999) == b'atail'
    view.close(); os.close(other); os.close(writer)
    assert read('.versions/latest/f') == b'mbb' + b'a' * 9_997 + b'tail'`);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'a reader that races the writer leaves no old bytes in the cache',
  (drive) => {
    drive.python(`
    import threading
    writer = os.open('f', os.O_WRONLY | os.O_CREAT)
    os.write(writer, bytes(2_500_000))
    reader, done = os.open('f', os.O_RDONLY), False
    def race():
        while not done: os.pread(reader, 2_500_000, 0)
    thread = threading.Thread(target=race, daemon=True); thread.start()
    for i in range(1, 100):
        data = bytes([i]) * 2_500_000
        os.pwrite(writer, data, 0)
        assert os.pread(reader, 2_500_000, 0) == data, i
    done = True; thread.join()`);
  },
  NATIVE_ONLY,
);
