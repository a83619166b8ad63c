import t from 'tap';
import { Drive, NATIVE_ONLY, holding, mountTest } from '../helpers/drive.js';

mountTest(t, 'a file comes back: deleted, from a version, or under another name', (drive) => {
  drive.sh(`
    mkdir -m 750 d; echo a >d/f; echo b >d/f; chmod 600 d/f; echo other >g; rm -r d; test ! -e d/f
    is b $(flexfs cat d/f --at 2); fails 'has no d/f' flexfs cat d/f; fails 'is a folder' flexfs cat d --at 2
    flexfs restore d/f; is 'b 750 600' "$(echo $(cat d/f; stat -c %a d d/f))"
    flexfs restore d/f --from 1; is a $(cat d/f); is $(stat -c %Y.%y .versions/1/d/f | tr -d ' ') $(stat -c %Y.%y d/f | tr -d ' ')
    v=$(latest); flexfs restore d/f --from 1 | grep already; is $v $(latest)
    flexfs restore d/f; is b $(cat d/f)
    (cd d; flexfs restore f --from 1 --to copy); is 'b a' "$(echo $(cat d/f d/copy))"
    fails exists flexfs restore d/f --from 1 --to g; flexfs restore d/f --from 1 --to g --force; is a $(cat g)
    fails 'same volume' flexfs restore d/f --to ~/outside; fails 'no version holds' flexfs restore never
    fails 'is not a folder' flexfs restore d/f --from 1 --to g/x; fails 'has no g' flexfs restore g --from 1`);
});

mountTest(t, 'a folder comes back whole, although it went in several versions', (drive) => {
  drive.sh(`
    mkdir -p d/e/empty; echo a >d/a; ln d/a d/e/hard; ln -s a d/soft; mkfifo d/pipe; setfattr -n user.x -v 1 d/a; echo b >d/e/b
    v=$(latest); same() { is '' "$(rsync -aHXnic --delete .versions/$v/d/ $1/)"; }
    rm d/a; latest; rm d/e/b; echo unrelated >f; rm -r d
    flexfs restore d; same d; is unrelated $(cat f)
    echo c >d/e/b; rm d/soft d/a; mkdir -p d/a/x d/extra; ls -lR d >/dev/null; cat d/e/b
    flexfs restore d --from $v; same d
    flexfs restore d --from $v --to d/e/inner; same d/e/inner`);
});

mountTest(t, 'restoring one name of a hard-linked file leaves its other names alone', (drive) => {
  drive.sh(
    `echo a >f; ln f g; echo b >f; flexfs restore f --from 1; is 'a b 1 1' "$(echo $(cat f g; stat -c %h f g))"`,
  );
});

mountTest(
  t,
  "a restore moves no data, and saves no other program's open file",
  async (drive, t) => {
    // The remount writes the deduplication index, which a timer would do in the middle of the test.
    drive.sh('head -c 30M /dev/urandom >big; rm big');
    drive.remount();
    await drive.background(holding('open'));
    const before = drive.json('status', drive.dir).storeBytes;
    drive.sh(
      'flexfs restore big; cmp big .versions/1/big; is big $(ls .versions/latest/); is unsaved $(cat open)',
    );
    t.ok(drive.json('status', drive.dir).storeBytes - before < 20_000);
  },
  NATIVE_ONLY,
);

t.test('cat and restore work on an unmounted store', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh('mkdir d; echo a >d/f; ln -s d/f link; ln -s /etc/passwd out; echo b >d/f; rm -r d');
  drive.unmount().sh(`
    is a $(flexfs -C store.db cat /d/f --at 1); is b $(flexfs -C store.db cat link --at 2)
    fails 'is a symlink to /etc/passwd' flexfs -C store.db cat out; fails outside flexfs -C store.db cat ../x
    flexfs -C store.db restore d`);
  t.equal(drive.mount().sh('cat d/f'), 'b\n');
});
