// What a Linux user expects of any tool, and the README's own session.
import { readFileSync, readdirSync } from 'node:fs';
import t from 'tap';
import { Drive, NEEDS_ROOT, PROJECT } from '../../helpers/drive.js';

const read = (file) => readFileSync(`${PROJECT}/${file}`, 'utf8');

t.test("the README's session does what it says", async (t) => {
  const [, session] = /```sh\n(flexfs mount [^`]*)```/.exec(read('README.md'));
  const drive = Drive.for(t);
  t.match(
    drive.sh(`${session} ls; cat notes`),
    /^Mounted .*\n2 .* modified notes\n1 .* added notes\nfirst\nRestored .*\nUndid the run[^]*\nAudit passed[^]*\nnotes\nfirst\n$/,
  );
});

t.test('every command has help with an example, and is in the manual', async (t) => {
  const drive = Drive.for(t);
  const commands = readdirSync(`${PROJECT}/src/cli/commands`).map((file) => file.replace('.ts', ''));
  t.ok(commands.includes('mount'));
  const overview = drive.must('--help').stdout;
  for (const name of commands) {
    const { stdout } = drive.must(name, '--help');
    t.ok(
      overview.includes(`flexfs ${name} `) &&
        stdout.includes(`Examples:\n  flexfs ${name}`) &&
        read('docs/commands.md').includes(`\`${name}`),
      name,
    );
  }
  t.match(drive.run('rolback', '1'), { status: 2, stderr: /^flexfs: did you mean rollback\?/ });
});

t.test('the shell completes commands and options', async (t) => {
  const completions = Drive.for(t).sh(`
    set +u; source <(SHELL=bash flexfs completion); function=$(complete -p flexfs | grep -o '_flexfs\\w*')
    try() { COMP_WORDS=(flexfs "$@"); COMP_CWORD=$#; $function; echo "\${COMPREPLY[@]}"; }
    try roll; try mount --read-o`);
  t.equal(completions, 'rollback\n--read-only\n');
});

t.test('mount(8) and fstab mount a volume', NEEDS_ROOT, async (t) => {
  const drive = Drive.for(t);
  // mount(8) gives its helpers the standard PATH, so the program is named in the source, as mount.fuse allows.
  drive.sh(`
    mkdir mount; is '' "$(mount -t fuse "$HOME/bin/flexfs#$STORE" mount -o show_versions,autosave=5s)"
    cp /bin/true mount; mount/true; ls -a mount | grep -qx .versions; head -c 99M /dev/urandom >mount/big; umount mount
    echo "$HOME/bin/flexfs#$STORE $MOUNT fuse defaults,noauto,nofail,x-note,ro,noexec 0 0" >fstab; mount --fstab fstab $MOUNT
    fails 'Read-only' touch mount/f; fails 'Permission denied' mount/true; flexfs unmount mount
    fails 'unknown argument' mount -t fuse "$HOME/bin/flexfs#$STORE" mount -o nonsense`);
  t.notOk(drive.isMounted);
});

t.test("the systemd unit's command mounts, and its signal unmounts", async (t) => {
  const drive = Drive.for(t);
  const [, start] = /^ExecStart=(.*)/m.exec(read('scripts/flexfs@.service'));
  // systemd reads a dash in the name as a slash for %I, and leaves it for %i.
  const specifiers = { '%h': drive.home, '%i': 'my-docs', '%I': 'my/docs' };
  drive.dir = `${drive.home}/my-docs`;
  drive.sh(
    `FLEXFS_OPTIONS=--show-versions; ${start.replace(/%./g, (each) => specifiers[each])}; ls -a my-docs | grep -qx .versions`,
  );
  await drive.signal('SIGTERM', drive.json('status', drive.dir).pid);
  t.notOk(drive.isMounted);
});

t.test('doctor passes here, and names what a broken machine lacks', NEEDS_ROOT, async (t) => {
  const drive = Drive.for(t);
  t.match(drive.json('doctor'), { ok: true });
  const said = drive.sh(
    `unshare --mount sh -c 'mount -t tmpfs none /dev; mknod /dev/null c 1 3; flexfs doctor || echo $?'`,
  );
  t.match(
    said,
    /FAIL {2}\/dev\/fuse: there is no \/dev\/fuse; run modprobe fuse[^]*FAIL {2}A trial mount.*\n3\n$/,
  );
});
