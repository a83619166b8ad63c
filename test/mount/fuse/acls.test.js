import t from 'tap';
import { Dice } from '../../helpers/data.js';
import { NATIVE_ONLY, NEEDS_ROOT, mountTest } from '../../helpers/drive.js';

const SHARED = { ...NATIVE_ONLY, ...NEEDS_ROOT, options: ['--allow-other'] };

/** Users 1001 and 1002 are also in group 50. */
const AS = `as() { local id=$1; shift; setpriv --reuid $id --regid $id --groups $((id == 1001 || id == 1002 ? 50 : id)) "$@"; };`;

const PATHS = ['d', 'e', 'd/e', 'f', 'd/f', 'd/g', 'e/f', 'd/e/f'];
const USERS = [1001, 1002, 1003];

function randomCommand(dice) {
  const [path, user] = [dice.pick(PATHS), dice.pick([0, 0, ...USERS])];
  const group = () => dice.pick([50, ...USERS]);
  const bits = () => dice.pick(['rwx', 'rwx', 'rx', 'rw', 'r', 'x', '-']);
  const entry = () => dice.pick([`u:${dice.pick(USERS)}`, `g:${group()}`, 'u:', 'g:', 'o:', 'm:']);
  const octal = () => [0, 0, 0].map(() => dice.pick([7, 7, 5, 6, 1, 0])).join('');
  const create = /[de]$/.test(path)
    ? ['mkdir', `mkdir -m ${octal()}`]
    : ['touch', 'touch', 'mkfifo', 'cp f', 'cp -a f'];
  const command = dice.pick([
    ...[0, 1, 2].map(() => `umask ${dice.pick(['022', '077', '002', '000'])}; ${dice.pick(create)}`),
    ...['', '', '-n', '-d', '-d'].map(
      (option) => `setfacl ${option} -m ${entry()}:${bits()},${entry()}:${bits()}`,
    ),
    `setfacl ${dice.pick(['-b', '-k', `-x u:${dice.pick(USERS)}`])}`,
    `chmod ${dice.pick(['', '', '2'])}${octal()}`,
    `chown ${dice.pick(USERS)}:${group()}`,
    dice.pick(['rm -d', 'mv -T d/g']),
  ]);
  return `as ${user} sh -c '${command} ${path}' 2>/dev/null && echo yes || echo no`;
}

const SURVEY = `
  for path in ${PATHS.join(' ')}; do stat -c '%n %a' $path && getfacl -n $path || true; done 2>/dev/null
  for user in ${USERS.join(' ')}; do
    as $user bash -c 'for path in ${PATHS.join(' ')}; do for test in r w x; do [ -$test $path ] && printf $test || printf -; done; done; echo'
  done`;

mountTest(
  t,
  'random changes of ACL, mode and owner give what they give on ext4, also in old versions',
  (drive, t) => {
    const dice = new Dice(process.env.FLEXFS_SEED ?? 'acls');
    drive.sh(
      'cd; truncate -s 32M ext4.img; mkfs.ext4 -q ext4.img; mkdir ext4; mount -o loop ext4.img ext4; mkdir -m 777 ext4/top mount/top',
    );
    const surveys = new Map();
    for (let round = 0; round < Number(process.env.FLEXFS_RUNS ?? 12); round++) {
      const commands = Array.from({ length: 40 }, () => randomCommand(dice)).join('\n');
      const [ours, theirs] = ['mount', 'ext4'].map((name) =>
        drive.sh(`${AS} cd ~/${name}/top; ${commands}; echo =; ${SURVEY}`),
      );
      t.equal(ours, theirs, `round ${round}`);
      surveys.set(drive.sh('latest').trim(), theirs.split('=\n')[1]);
    }
    t.match(
      [...surveys.values()].join(),
      /default:mask[^]*#effective/,
      'the changes have reached inherited and masked entries',
    );
    drive.sh('umount ~/ext4');
    drive.remount('--allow-other');
    for (const [version, survey] of surveys) {
      // An old version also needs the permissions of the present.
      const old = drive.sh(
        `${AS} flexfs rollback ${version} >/dev/null; cd .versions/${version}/top; ${SURVEY}`,
      );
      t.equal(
        old.replace(/^[-rwx]{24}$/gm, withoutWrite),
        survey.replace(/^[-rwx]{24}$/gm, withoutWrite),
        `version ${version}`,
      );
    }
  },
  SHARED,
);

function withoutWrite(permissions) {
  return permissions.replaceAll('w', '-');
}

mountTest(t, 'a private file keeps its ACL through copies, import, export and restore', (drive) => {
  drive.sh(`
    mkdir ~/source; cd ~/source; echo secret >f; chmod 600 f; setfacl -m u:1001:rw f; setfacl -d -m g:50:rx .
    wanted=$(getfacl -n . f); same() { is "$wanted" "$(cd $1; getfacl -n . f)"; }
    cd $MOUNT; cp -a ~/source copied; rsync -aA ~/source/ synced; is '' "$(flexfs import ~/source --to imported 2>&1 >/dev/null)"
    flexfs export copied ~/exported; mkdir ~/untarred; flexfs export copied - | tar --acls -xC ~/untarred
    mkdir ~/bare; flexfs export copied - | tar -xpC ~/bare; is 600 $(stat -c %a ~/bare/copied/f)
    for copy in copied synced imported ~/exported ~/untarred/copied; do same $copy; done
    old=$(latest); setfacl -Rb copied; chmod 644 copied/f; same .versions/$old/copied; flexfs restore copied --from $old; same copied`);
});

mountTest(
  t,
  'the ACL that a folder had decides who reaches its old files by a shorter way',
  (drive) => {
    drive.sh(`${AS}
      mkdir -p d/e; echo secret >d/e/f; chgrp 50 d; chmod 700 d; setfacl -m u:1003:rx,g:1002:x d; old=$(latest)
      setfacl -b d; chmod 755 d
      for user in 1002 1003; do is secret $(as $user cat d/e/.versions/$old/f); done
      fails denied as 1001 cat d/e/.versions/$old/f
      chmod 700 d; setfacl -m u:1003:rx d; as 1003 ls d/.versions; fails denied as 1001 ls d/.versions`);
  },
  SHARED,
);
