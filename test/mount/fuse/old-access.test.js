// Another user needs a permission both then and now to read an old version.
import t from 'tap';
import { NATIVE_ONLY, NEEDS_ROOT, PROJECT, mountTest } from '../../helpers/drive.js';

const SHARED = { ...NATIVE_ONLY, ...NEEDS_ROOT, options: ['--allow-other'] };

const AS_OTHER = `
  other() { setpriv --reuid=1001 --regid=1001 --clear-groups "$@"; }
  reads() { is secret "$(other cat "$1")"; }
  denied() { fails 'Permission denied' other "\${2:-cat}" "$1"; }`;

for (const round of [1, 2, 3]) {
  mountTest(
    t,
    `no other user reads an old file that the drive now denies them, round ${round}`,
    (drive, t) => {
      const said = drive.sh(
        `python3 ${PROJECT}/test/helpers/old-access.py '${process.env.FLEXFS_SEED ?? ''} ${round}' 180`,
      );
      const [read, deniedByNow] = said.split(' ').map(Number);
      t.ok(read > 100 && deniedByNow > 20, said);
    },
    SHARED,
  );
}

mountTest(
  t,
  'chmod hides the old versions of a file or folder, by every way to them, and shows them again',
  (drive) => {
    drive.sh(`${AS_OTHER}
    mkdir d; echo secret >d/k; setfattr -n user.a -v b d/k; ln -s target d/link; v=$(latest); reads .versions/$v/d/k
    by_file=$(echo d/.versions/@files/k/*v*); reads "$by_file"; by_date=$(ls -d .versions/@dates/*/* | tail -n 1)
    chmod 600 d/k
    for path in .versions/$v/d/k d/.versions/$v/k "$by_file" $by_date/d/k; do denied "$path"; done
    fails 'Permission denied' other getfattr -n user.a .versions/$v/d/k; is '' "$(other ls d/.versions/@files/k)"
    chmod 644 d/k; reads .versions/$v/d/k
    chmod 700 d; denied .versions/$v/d/k; denied .versions/$v/d ls; denied .versions/$v/d/k stat
    (cd .versions/$v/d; denied k; denied link stat)
    chmod 755 d; mkdir -m 700 private; mv d/link private; denied .versions/$v/d/link stat; reads .versions/$v/d/k`);
  },
  SHARED,
);

mountTest(
  t,
  "a file stays the same file through editors' saves, deletion, an ignored folder and a branch",
  (drive) => {
    drive.sh(`${AS_OTHER}
    for name in vim sed gone again ignored branched kept; do echo secret >$name; done; mkdir d; echo secret >d/f
    v=$(latest); flexfs branch side; mkdir -m 700 private hidden; echo hidden/ >.flexfsignore
    for i in 1 2 3; do vim -es -u NONE -c 'set writebackup backupcopy=no' -c wq vim; sed -i s/x/y/ sed kept; done
    chmod 600 vim; mv sed private/renamed; echo public >sed; rm kept
    python3 -c 'import os; os.chmod("gone", 0o600); os.unlink("gone")'; echo public >gone
    rm again; (umask 77; echo new >again); mv ignored hidden
    python3 -c 'import os; os.chmod("d", 0o700); os.unlink("d/f"); os.rmdir("d")'
    for name in vim sed gone again ignored d/f; do denied .versions/$v/$name; done; reads .versions/$v/kept
    flexfs switch side; echo secret >branched; w=$(latest); flexfs switch main; reads .versions/$w/branched
    chmod 600 branched; rm branched; denied .versions/$w/branched`);
  },
  SHARED,
);

mountTest(
  t,
  'a prune does not show the old versions of a file that was hidden and then deleted',
  (drive, t) => {
    drive.sh(`${AS_OTHER}
    mkdir d; mkdir -m 700 private; for name in closed moved saved renamed ignored d/f public; do echo secret >$name; done; flexfs tag old
    mv renamed other-name; sed -i s/x/y/ other-name; echo ignored >.flexfsignore; chmod 600 ignored; rm ignored .flexfsignore
    chmod 600 closed; latest; rm closed; latest; echo 1 >other; mv moved private; latest; rm private/moved; latest
    (umask 77; echo new >new; mv new saved); rm saved; latest; echo 2 >other; chmod 700 d; latest; rm -r d; latest
    chmod 755 public; latest; rm public; echo 3 >other`);
    const { kept } = drive.unmount().json('prune', '--keep-last', 1, '-C', drive.store);
    t.ok(kept.some(({ reason }) => /who may read/.test(reason)));
    drive.mount('--allow-other').sh(`${AS_OTHER}
    reads .versions/old/renamed; chmod 600 other-name
    for name in closed moved saved renamed ignored d/f; do denied .versions/old/$name; done; reads .versions/old/public
    flexfs tag --delete old; flexfs prune --keep-last 1; is 1 $(flexfs log --unfold | wc -l)`);
  },
  SHARED,
);

mountTest(
  t,
  'a permission that is given back after a save by rename shows the old versions again',
  (drive) => {
    drive.sh(`${AS_OTHER}
    echo secret >k; v=$(latest); chmod 600 k; sed -i s/x/y/ k; vim -es -u NONE -c 'set writebackup backupcopy=no' -c wq k
    denied .versions/$v/k; chmod 644 k; reads .versions/$v/k`);
  },
  SHARED,
);

mountTest(
  t,
  'a file that has moved into an ignored folder stays hidden once it is replaced or deleted there',
  (drive) => {
    drive.sh(`${AS_OTHER}
    printf 'private/\\nopen/\\n*~\\n' >.flexfsignore; mkdir -m 700 private; mkdir open d e ruled; echo '*.key' >ruled/.flexfsignore
    for name in replaced deleted renewed d/f e/a.key backup visible saved; do echo secret >$name; done; flexfs tag old
    mv replaced deleted d private; mv e ruled; mv visible open; mv backup backup~; chmod 600 backup~ ruled/e/a.key
    python3 -c 'import os; os.rename("renewed", "private/renewed"); open("renewed", "w").write("public")'
    sed -i s/x/y/ private/replaced; rm -r private/{deleted,renewed,d} ruled/e/a.key backup~
    vim -es -u NONE -c 'set writebackup backupcopy=no' -c wq saved
    check() {
      for name in replaced deleted renewed d/f e/a.key backup; do denied .versions/old/$name; done
      reads .versions/old/visible; reads .versions/old/saved
    }
    check; echo 1 >other; flexfs prune --keep-last 1; check`);
  },
  SHARED,
);
