// The folders by date and by file in every `.versions`.
import t from 'tap';
import { DRIVERS, Drive, NATIVE_ONLY, NEEDS_ROOT, PROJECT, mountTest } from '../../helpers/drive.js';

/** `contents NAME` prints what @files has of a file, in the order of the names. */
const TOOLS = `contents() { echo $(cat "$(dirname "$1")/.versions/@files/$(basename "$1")"/*); }; list() { echo $(ls -A "$1"); };`;

mountTest(t, '@files has each distinct content of every name, and follows new saves', (drive) => {
  drive.sh(`${TOOLS} mkdir d; echo 1 >d/a.tar.gz; mkdir d/sub; for i in $(seq 12) 3; do echo $i >d/doc.odt; done; chmod 600 d/doc.odt; touch d/doc.odt
    echo x >d/gone; rm d/gone; echo old >d/first; mv d/first d/second; ln -s nowhere d/link; echo 0 >d/.rc
    vim -u NONE -N -es -c 'set backupcopy=no writebackup' -c s/old/vim/ -c wq d/second; sed -i s/vim/sed/ d/second
    is '.rc a.tar.gz doc.odt first gone second' "$(list d/.versions/@files)"; is '' "$(list .versions/@files)"
    is "$(echo $(seq 12))" "$(contents d/doc.odt)"; is x $(contents d/gone); is old $(contents d/first); is 'old vim sed' "$(contents d/second)"
    ls d/.versions/@files/a.tar.gz | grep -Ex '[0-9-]{10} [0-9.]{8} v0000001.tar.gz'; ls d/.versions/@files/.rc | grep -E 'v[0-9]{7}$'
    one=(d/.versions/@files/doc.odt/*); test -f "$one" -a ! -L "$one"; fails Read-only cp d/second "$one"; fails Read-only mkdir d/.versions/@files/x
    for name in sub link never doc.odt/1 "doc.odt/2000-01-01 00.00.00 v0000002.odt"; do test ! -e "d/.versions/@files/$name"; done
    echo y >d/gone; echo z >d/never; rm d/never; is 'x y' "$(contents d/gone)"; is 1 $(ls d/.versions/@files | grep -cx gone); is z $(contents d/never)`);
});

mountTest(
  t,
  '@files forgets what a purge or prune removes, and shows the branch in use',
  (drive) => {
    drive.sh(`${TOOLS} echo 1 >f; flexfs branch side; echo key >secret; rm secret; echo 2 >f; echo 3 >f; echo m >main; rm main
    is 'f main secret' "$(list .versions/@files)"; is '1 2 3' "$(contents f)"; old=(.versions/@files/secret/*); cat "$old"; ls -lR .versions/@dates
    flexfs purge secret --yes; is 'f main' "$(list .versions/@files)"; test ! -e "$old"; test ! -e .versions/@files/secret
    flexfs switch side; echo 4 >f; is f "$(list .versions/@files)"; is '1 4' "$(contents f)"
    flexfs switch main; flexfs prune --keep-last 1 --yes; is 3 "$(contents f)"; ls -L .versions/@dates/*/*`);
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'long listings come whole, from the change index too',
  (drive) => {
    drive.python(`
    os.mkdir('d')
    for i in range(2500): write('d/f', b'%d' % i)
    for i in range(700): write(f'd/{i}', b'x')
    latest()
    for i in range(0, 700, 2): os.unlink(f'd/{i}'); latest()
    assert sorted(os.listdir('d/.versions/@files')) == sorted(['f', *map(str, range(700))])
    folder = 'd/.versions/@files/f/'
    assert [int(read(folder + name)) for name in sorted(os.listdir(folder))] == list(range(2500))`);
  },
  NATIVE_ONLY,
);

for (const driver of DRIVERS) {
  t.test(
    `@dates links each second to its last version, in local time, also after the clock went back [${driver}]`,
    async (t) => {
      const drive = Drive.for(t, driver);
      drive.env.TZ = 'Asia/Kolkata';
      for (const [days, script] of [
        [0, 'mkdir d; for i in $(seq 300); do echo $i >d/f; echo $i >other; done'],
        [2, 'echo 4 >other'],
        [40, 'echo 5 >d/f; rm -r d'],
        [2, 'mkdir d; echo 6 >d/f'],
      ]) {
        drive.sh(
          `CLOCK_DAYS=${days} NODE_OPTIONS='--require ${PROJECT}/test/helpers/wrong-clock.cjs' flexfs mount $STORE $MOUNT --driver ${driver}`,
        );
        drive.sh(script);
        drive.unmount();
      }
      drive.mount();
      const local = (time) =>
        new Date(Date.parse(time) + 5.5 * 3_600_000)
          .toISOString()
          .slice(0, 19)
          .replace('T', '/')
          .replaceAll(':', '.');
      for (const folder of ['.', 'd']) {
        const listed = drive.sh(`ls ${folder}/.versions`).split('\n');
        const versions = drive
          .json('log', '-C', drive.dir)
          .reverse()
          .filter(({ version }) => listed.includes(String(version)));
        const links = drive.sh(
          `cd ${folder}/.versions/@dates; for link in */*; do test -d $link/; echo $link $(readlink $link); done`,
        );
        t.same(
          Object.fromEntries(
            links
              .trim()
              .split('\n')
              .map((line) => line.split(' ')),
          ),
          Object.fromEntries(versions.map(({ time, version }) => [local(time), `../../${version}`])),
        );
      }
      drive.sh(`test ! -e .versions/@dates/1999-01-01; echo 7 >d/g; is 7 $(cat d/.versions/@dates/*/*/g)`);
    },
  );
}

mountTest(
  t,
  '@files gives another user no name or content from a time when the folder was private',
  (drive) => {
    drive.sh(`${TOOLS} chmod 755 .; mkdir -m 700 d; echo secret | tee d/hidden >d/f; rm d/hidden; echo public >d/f; chmod 755 d; echo x >d/open; rm d/open
    other() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
    is 'f hidden open' "$(list d/.versions/@files)"; is 'f open' "$(echo $(other ls d/.versions/@files))"
    first=(d/.versions/@files/f/*); is secret $(cat "$first"); fails denied other cat "$first"; fails 'No such' other ls d/.versions/@files/hidden
    is x $(other cat d/.versions/@files/open/*); (umask 77; echo later >g); latest; chmod 644 g
    is later $(other sh -c 'cat .versions/@files/g/*'); is '' "$(other ls d/.versions/@files/f)"`);
  },
  { ...NATIVE_ONLY, ...NEEDS_ROOT, options: ['--allow-other'] },
);

t.test('a Git branch that has one of the names wins', async (t) => {
  const drive = Drive.for(t);
  drive.sh(`git init -q repo; cd repo; echo 1 >f; git add f; git -c user.name=T -c user.email=t@example.invalid commit -qm one
    git push -q flexfs::$STORE HEAD HEAD:refs/heads/@dates`);
  t.equal(drive.mount().sh('cat .versions/@dates/f .versions/@files/f/*'), '1\n1\n');
});

mountTest(
  t,
  'a file that a run made long before it renamed it is not taken for a temporary one',
  (drive) => {
    drive.sh(`
    flexfs run -- bash -c 'echo draft >early; for i in $(seq 30); do echo $i >other; done; mv early late; echo a >tmp; mv tmp saved'
    is 'early late other saved' "$(ls .versions/@files | xargs)"`);
  },
  NATIVE_ONLY,
);
