// Every page that a program has changed through mmap is saved before the tree changes or the mount ends.
import { createHash } from 'node:crypto';
import t from 'tap';
import { DRIVERS, Drive, NEEDS_ROOT, until } from '../../helpers/drive.js';

const SIZE = 16 * 2 ** 20;
const sumOf = (letter) => createHash('sha256').update(Buffer.alloc(SIZE, letter)).digest('hex');

/** A program that maps a file, fills it with each letter that it reads, and prints the sum of its mapping for `?`. */
const mapper = (file) => `python3 -uc '
import hashlib, mmap, os, sys
fd = os.open("${file}", os.O_RDWR); pages = mmap.mmap(fd, 0); os.close(fd); print()
for line in sys.stdin:
    if line[0] != "?": pages[:] = line[0].encode() * len(pages)
    print(hashlib.sha256(pages).hexdigest())'`;

async function tell(child, letter) {
  child.stdin.write(`${letter}\n`);
  return (await child.lines.next()).value;
}

/** Version 1 has `d/f` full of A, and the newest has it full of B. Another process has mapped it, and filled it with X. */
async function dirtied(t, driver, ...options) {
  const drive = Drive.for(t, driver).mount('--autosave', '1h', ...options);
  drive.sh(`fill() { head -c ${SIZE} /dev/zero | tr '\\0' $1 >~/next; dd if=~/next of=d/f bs=1M conv=notrunc status=none; }
    mkdir d; fill A; flexfs tag first; flexfs branch side; fill B; echo 1 >other; echo 2 >other`);
  const child = await drive.background(mapper('d/f'));
  await tell(child, 'X');
  return { drive, child };
}

const sumAt = (drive, version) =>
  drive.sh(`flexfs cat d/f --at ${version} -C $STORE | sha256sum`, drive.home).slice(0, 64);

for (const driver of DRIVERS) {
  for (const command of ['rollback first', 'switch side', 'restore d/f --from first']) {
    t.test(`${command} saves a whole mapping first [${driver}]`, async (t) => {
      const { drive, child } = await dirtied(t, driver);
      drive.sh(`flexfs ${command}`);
      t.equal(sumAt(drive, command.startsWith('switch') ? 'main' : 'latest~1'), sumOf('X'));
      t.equal(drive.sh('sha256sum d/f').slice(0, 64), sumOf('A'));
      t.equal(await tell(child, '?'), sumOf('A'));
      await drive.stop(child);
      t.equal(sumAt(drive, 'latest'), sumOf('A'), 'no old page comes back');
    });
  }

  t.test(`undo sees a whole mapping as later work, and saves it before it forces [${driver}]`, async (t) => {
    const { drive } = await dirtied(t, driver);
    drive.sh(
      'v=$(($(readlink .versions/first) + 1)); exits 3 flexfs undo $v..$v; flexfs undo $v..$v --force',
    );
    t.same([sumAt(drive, 'latest~1'), sumAt(drive, 'latest')], [sumOf('X'), sumOf('A')]);
  });

  t.test(`unmount --force and SIGTERM save a whole mapping [${driver}]`, async (t) => {
    for (const end of [
      (drive) => drive.json('unmount', drive.dir, '--force'),
      (drive) => drive.signal('SIGTERM'),
    ]) {
      const { drive } = await dirtied(t, driver);
      await end(drive);
      t.equal(sumAt(drive, 'latest'), sumOf('X'));
    }
  });

  t.test(`so does the periodic save [${driver}]`, async (t) => {
    const drive = Drive.for(t, driver).mount('--autosave', '1s');
    drive.sh(`truncate -s ${SIZE} ~/f; mkdir d; cp ~/f d/f`);
    await tell(await drive.background(mapper('d/f')), 'X');
    await t.resolves(until('it is saved', () => sumAt(drive, 'latest') === sumOf('X')));
  });
}

t.test(
  "the end of a run saves the whole mapping of a process that it has left behind, as the run's",
  async (t) => {
    const drive = Drive.for(t).mount('--autosave', '1h');
    drive.env.MAPPER = mapper('d/f');
    drive.sh(`mkdir d; head -c ${SIZE} /dev/zero | tr '\\0' A >d/f; mkfifo ~/in ~/out`);
    await drive.background(`exec 3<>~/in 4<>~/out
    flexfs run -- sh -c 'sh -c "$MAPPER" <~/in >~/out 2>&1 & echo X >~/in; head -n 2 ~/out >/dev/null'; echo; sleep 600`);
    t.equal(sumAt(drive, 'latest'), sumOf('X'));
    drive.sh('flexfs undo');
    t.equal(sumAt(drive, 'latest'), sumOf('A'));
  },
);

t.test('a mapping that no path leads to any more is saved too', NEEDS_ROOT, async (t) => {
  const { drive } = await dirtied(t, 'native');
  drive.sh(
    'mount -t tmpfs tmpfs d; flexfs tag covered; flexfs restore other; umount d; flexfs rollback first',
  );
  t.equal(sumAt(drive, 'latest~1'), sumOf('X'));
  const { drive: detached } = await dirtied(t, 'native');
  const { pid } = detached.json('status', detached.dir);
  detached.sh('umount --lazy $MOUNT', detached.home);
  await detached.signal('SIGTERM', pid);
  t.equal(sumAt(detached, 'latest'), sumOf('X'));
});
