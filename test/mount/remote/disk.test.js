import t from 'tap';
import { Drive, NEEDS_ROOT, until } from '../../helpers/drive.js';
import { remoteSuite } from '../../helpers/remote-suite.js';
import { SecondDisk } from '../../helpers/server.js';

remoteSuite(t, (t) => SecondDisk.start(t));

t.test('a plain path names a replica, and a wrong one is refused', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh(`echo one >f; mkdir ~/usb; flexfs push ../usb/copy.flexfs; cp ~/usb/copy.flexfs ~/older; echo two >f; flexfs push
    flexfs audit ~/usb/copy.flexfs; flexfs verify ~/usb/copy.flexfs; flexfs clone ~/usb/copy.flexfs ~/clone.db; is two $(flexfs cat f -C ~/clone.db)
    fails 'the store itself' flexfs push $STORE; fails 'inside the drive' flexfs push ./copy.flexfs; fails 'is a folder' flexfs push ~/usb
    fails 'folder is missing' flexfs push ~/none/copy.flexfs; test ! -e ~/none; fails 'not a remote' flexfs push host:path/x
    echo text >~/notes.txt; fails 'not a flexfs store' flexfs push ~/notes.txt; is text $(cat ~/notes.txt)
    cp ~/older ~/usb/copy.flexfs`);
  t.equal(drive.run('audit', 'usb/copy.flexfs').status, 1, 'a replica that lacks a push fails');
  drive.sh('flexfs push --repair; flexfs audit ~/usb/copy.flexfs');
});

t.test('while its disk is unplugged, pushes wait and nothing is created', NEEDS_ROOT, async (t) => {
  const drive = Drive.for(t);
  const [plug, unplug] = ['mount -o loop ~/disk.img ~/usb', "soon 'umount ~/usb'"];
  const remote = () => drive.json('status', drive.dir).remote;
  drive.sh(`truncate -s 400M disk.img; mkfs.ext4 -q disk.img; mkdir usb; ${plug}`);
  drive.mount('--push', 'usb/work.flexfs').sh(`echo one >f; flexfs push; ${unplug}; echo two >f`);
  await until('the push has failed', () => /nothing is mounted on .*usb; plug/.test(remote().error));
  t.match(drive.run('unmount', drive.dir), { status: 0, stderr: /kept here but not pushed/ });
  t.equal(drive.run('push', '--repair', '-C', drive.store).status, 3);
  t.equal(drive.run('audit', 'usb/work.flexfs').status, 3, 'an absent disk is no loss');
  drive.mount('--push', 'usb/work.flexfs').sh(`is '' "$(ls -A ~/usb)"; ${plug}`);
  await until('all is pushed', () => remote().upToDate);
  t.equal(drive.unmount().sh(`flexfs cat f -C usb/work.flexfs; ${unplug}`), 'two\n');
});
