// A daemon that is killed while a notice to the kernel waits for a lock, whose holder waits for the daemon.
import { readFileSync, readdirSync, readlinkSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { Drive, NEEDS_ROOT, isRunning, until } from '../../helpers/drive.js';
import { mountWithSpy } from '../../helpers/lossy-disk.js';
import { Served } from '../../helpers/server.js';

/** A thread may end at any time. */
function unlessGone(read) {
  try {
    return read();
  } catch (error) {
    if (!['ENOENT', 'ESRCH'].includes(error.code)) throw error;
  }
}

const threadsOf = (pid) => unlessGone(() => readdirSync(`/proc/${pid}/task`)) ?? [];

/** The kernel function in which a thread sleeps, and the file that its system call is about. */
function waitOf(thread) {
  return unlessGone(() => {
    const [, fd] = readFileSync(`/proc/${thread}/syscall`, 'utf8').split(' ');
    const file = readlinkSync(`/proc/${thread}/fd/${Number(fd)}`);
    return `${readFileSync(`/proc/${thread}/wchan`, 'utf8')} ${file}`;
  });
}

const isNotifying = (thread) => /(inval|rwsem|folio|page).* \/dev\/fuse$/.test(waitOf(thread));

/** Rolls back, kills the daemon when its notice waits, and resolves when all else of it has ended. */
async function killDuringNotice(drive, { pid, store }, version) {
  drive.start('rollback', version, '-C', store);
  await until('the notice waits', () => threadsOf(pid).some(isNotifying));
  process.kill(pid, 'SIGKILL');
  await until('at most that thread is left', () =>
    threadsOf(pid).every((thread) => Number(thread) === pid || isNotifying(thread)),
  );
}

for (const command of ['unmount', 'mount']) {
  t.test(`${command} frees a daemon whose notice waited for a page`, NEEDS_ROOT, async (t) => {
    const drive = Drive.for(t);
    const served = await Served.start(t);
    const url = served.admit(drive.env);
    drive.mount().sh('head -c 1M /dev/urandom | tee ~/data >f; flexfs push $URL');
    drive.unmount().store = url;
    drive.mount('--timeout', '10min').sh('echo new >g; ls -l . .versions/1');
    // A rollback waits for a push, so the mount's own must have ended before the server stops. The second push waits for that.
    await until('the save is pushed', () => drive.json('status', drive.dir).remote.upToDate);
    drive.sh('flexfs push');
    const daemon = drive.json('status', drive.dir);
    // A read that waits for the remote holds the locks of its pages.
    process.kill(served.child.pid, 'SIGSTOP');
    const reader = await drive.background('echo; exec cat f');
    await until('the read waits', () => /(folio|page).*\/f$/.test(waitOf(reader.pid)));
    await killDuringNotice(drive, daemon, 1);

    process.kill(served.child.pid, 'SIGCONT');
    if (command === 'unmount') drive.unmount();
    t.equal(drive.mount().sh('cmp f ~/data; cat .versions/2/g'), 'new\n');
    t.notOk(isRunning(daemon.pid));
  });

  // The kill ends this wait on Linux 7.3, but not on 6.18.
  t.test(`${command} frees a daemon whose notice waited for a folder`, NEEDS_ROOT, async (t) => {
    const drive = Drive.for(t);
    const journal = mountWithSpy(drive);
    const daemon = drive.json('status', drive.dir);
    const then = drive.sh('mkdir d; sync d; latest; echo one >d/f; sync d/f').trim();
    // An fsync that waits for the disk holds the folder's lock.
    writeFileSync(`${journal}.fail-stall`, '');
    const syncer = await drive.background('echo two >d/g; echo; exec sync d');
    await until('the sync waits', () => /wait_answer .*\/d$/.test(waitOf(syncer.pid)));
    await killDuringNotice(drive, daemon, then);

    if (command === 'unmount') drive.unmount();
    t.equal(drive.mount().sh('cat .versions/2/d/f'), 'one\n');
    t.notOk(isRunning(daemon.pid));
  });
}
