// Real programs save in many ways, and restore, log and undo must take each for one save.
import t from 'tap';
import { NATIVE_ONLY, mountTest } from '../../helpers/drive.js';

const vim = (settings) =>
  `vim -u NONE -i NONE -N -e -s -c 'set updatecount=200 backupskip= ${settings}' -c s/good/bad/ -c wq f`;

/** The calls that LibreOffice 7.4 makes in a document's folder when it opens, saves and closes the document. */
const LIBREOFFICE = `python3 -c '
import os
def lock():
    fd = os.open(".~lock.f#", os.O_RDWR | os.O_CREAT | os.O_EXCL); os.pwrite(fd, b"user", 0); os.close(fd)
lock(); document = os.open("f", os.O_RDWR); mode = os.stat("f").st_mode; os.close(document); os.unlink(".~lock.f#")
os.close(os.open("lu1.tmp", os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)); new = os.open("lu1.tmp", os.O_RDWR)
document = os.open("f", os.O_RDWR); lock(); os.close(document)
os.pwrite(new, b"ba", 0); os.pwrite(new, b"d\\n", 2); os.fsync(new); os.close(new)
os.rename("lu1.tmp", "f"); os.chown("f", -1, os.getgid()); os.chmod("f", mode)
document = os.open("f", os.O_RDWR); os.fsync(document); os.close(document); os.unlink(".~lock.f#")'`;

/** Each turns the text of f from good to bad. ~/bad holds the new text, and ~/repo is a Git repository with it. */
const SAVES = {
  'vim, which renames the file and writes a new one': vim('backupcopy=no writebackup'),
  'vim, which copies the file and overwrites it': vim('backupcopy=yes writebackup'),
  'vim, which keeps a backup': vim('backupcopy=no backup'),
  LibreOffice: LIBREOFFICE,
  sed: 'sed -i s/good/bad/ f',
  'perl, with a backup': 'perl -pi.bak -e s/good/bad/ f',
  ed: `printf 's/good/bad/\\nw\\nq\\n' | ed -s f`,
  patch: 'diff -u f ~/bad >~/patch || patch -s f ~/patch',
  rsync: 'rsync -aI ~/bad f',
  'cp, which then sets the times': 'cp -p ~/bad f',
  'install, which deletes the file first': 'install -m 604 ~/bad f',
  'git checkout': 'git --git-dir ~/repo/.git checkout -q HEAD -- f',
  tar: 'tar -C ~/repo -c f | tar -x',
  'a program that moves the old file aside': `python3 -c 'import os; open("new", "w").write("bad\\n"); os.rename("f", "old"); os.rename("new", "f"); os.unlink("old")'`,
  'a program that empties the file first': `python3 -c 'open("f", "w").close(); file = open("f", "a"); file.write("bad\\n"); file.close()'`,
  'the shell, and then touch and chmod': 'echo bad >f; touch f; chmod 600 f',
  'the shell, through a temporary file': 'sed s/good/bad/ f >tmp; mv tmp f',
};

const SETUP = `
  echo bad >~/bad; git init -q ~/repo; cp ~/bad ~/repo/f
  (cd ~/repo; git add f; git -c user.name=n -c user.email=n@localhost commit -qm bad)
  fresh() { cd $MOUNT; mkdir $1; cd $1; printf 'good\\n' | tee f >/dev/null; chmod 640 f; latest >/dev/null; }`;

mountTest(t, 'restore gives the previous content after a save by each program', (drive, t) => {
  const script = Object.values(SAVES).map(
    (save, i) =>
      `fresh ${i}; ${save}; is bad $(cat f); flexfs restore f >/dev/null; echo $(cat f; stat -c %a f)`,
  );
  const results = drive
    .sh([SETUP, ...script].join('\n'))
    .trim()
    .split('\n');
  for (const [i, name] of Object.keys(SAVES).entries()) t.equal(results[i], 'good 640', name);
});

mountTest(
  t,
  'the log has one line for each such save, and undo takes that back with no temporary file',
  (drive, t) => {
    drive.sh(SETUP);
    for (const [i, [name, save]] of Object.entries(SAVES).entries()) {
      if (/^the shell|perl/.test(name)) continue;
      const [log, after] = drive
        .sh(
          `${SETUP.slice(SETUP.indexOf('fresh'))}; fresh ${i}; ${save}
          flexfs log . | tee ~/log; echo ---; flexfs undo $(head -1 ~/log | awk '{ print $1 }') >/dev/null; ls -A; cat f`,
        )
        .split('---\n');
      t.match(
        log,
        /^[^,\n]* modified f\n.* chmod +attributes f\n.* tee +added \.\/, f \(new folders by mkdir\)\n$/,
        name,
      );
      t.equal(after, 'f\ngood\n', name);
    }
  },
  NATIVE_ONLY,
);

mountTest(
  t,
  'an editor that stays open for long leaves its swap file out of the log, of restore and of undo',
  async (drive, t) => {
    drive.sh('mkdir d; echo good >d/f; echo other >d/g');
    const editor = await drive.background(
      `cd d; echo; exec vim -u NONE -i NONE -N -e -s -c 'set updatecount=200' -c 'edit f'`,
    );
    drive.sh(`soon 'test -e d/.f.swp'; flexfs tag opened; chmod 600 d/g`);
    editor.stdin.end('preserve\ns/good/bad/\nwq\n');
    await editor.ended;
    t.match(drive.sh('flexfs log -n 1; flexfs log --deleted'), /^.* vim +modified d\/f\n$/);
    t.match(drive.sh('flexfs log --deleted --unfold'), /deleted d\/.f.swp/);
    drive.sh(`
      is 'good f g' "$(flexfs undo >/dev/null; echo $(cat d/f; ls -A d))"
      flexfs undo; vim -u NONE -i NONE -N -e -s -c 'set updatecount=200' -c 'edit d/f' -c preserve -c q
      is 'good f g' "$(flexfs restore d >/dev/null; echo $(cat d/f; ls -A d))"`);
  },
  NATIVE_ONLY,
);
