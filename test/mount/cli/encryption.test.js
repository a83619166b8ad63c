import t from 'tap';
import { Drive } from '../../helpers/drive.js';

function encrypted(t) {
  const drive = Drive.for(t);
  drive.sh(
    "printf 'first one\\r\\n' >pass; head -c 2M /dev/urandom >data; flexfs init store.db --encrypt --passphrase-file pass",
  );
  return drive.mount('--passphrase-file', 'pass');
}

t.test('an encrypted volume deduplicates, and commands on its mount need no passphrase', async (t) => {
  const drive = encrypted(t);
  drive.sh(`
    cat ~/data >a; cat ~/data >b; echo one >f; echo one >f; is '' "$(flexfs diff 3 4 --patch)"; echo two >f; rm a
    flexfs restore a; flexfs rollback 3; is one $(cat f); is 4 $(flexfs log f --json | grep -c version); flexfs prune 1; flexfs gc; flexfs audit f
    fails 'cannot be proved to others' flexfs prove --file f -o ~/proof`);
  t.ok(drive.json('status', drive.dir).storeBytes < 3e6);
  drive.unmount();
  t.match(drive.json('status', drive.store), { encrypted: true, logicalBytes: null });
  for (const words of [
    ['log', '-C', drive.store],
    ['mount', drive.store, drive.dir],
    ['tag', 't', '-C', drive.store],
  ]) {
    t.match(drive.run(...words), {
      status: 3,
      stderr: /^flexfs: the volume is encrypted, .* set FLEXFS_PASSPHRASE/,
    });
  }
  drive.sh('for command in prepare-audits audit verify gc; do flexfs $command store.db; done; rm -r state');
  drive.sh("printf 'first one\\r\\n' | iconv -t UTF-16 >pass");
  t.match(drive.run('mount', drive.store, drive.dir, '--passphrase-file', 'pass'), {
    status: 0,
    stderr: /no anchor/,
  });
  t.match(drive.sh('cmp b ~/data; flexfs audit'), /combined block/, "the owner's key came from the keyring");
});

t.test('the passphrase can be changed, and typed', async (t) => {
  const drive = encrypted(t);
  drive.sh('echo a >f');
  drive.env.FLEXFS_NEW_PASSPHRASE = 'second';
  drive.sh("FLEXFS_PASSPHRASE=no fails 'passphrase is wrong' flexfs passphrase");
  drive.unmount().json('passphrase', drive.store, '--passphrase-file', 'pass');
  t.match(drive.run('log', '-C', drive.store, '--passphrase-file', 'pass'), {
    status: 3,
    stderr: /passphrase is wrong/,
  });
  const shown = drive.python(`
    import pty
    pid, terminal = pty.fork()
    if pid == 0: os.execvp('flexfs', ['flexfs', 'cat', 'f', '-C', os.environ['STORE']])
    shown = os.read(terminal, 100); os.write(terminal, b'second\\r')
    while not shown.endswith(b'a\\r\\n'): shown += os.read(terminal, 100)
    print(repr(shown))`);
  t.equal(shown, "b'Passphrase: \\r\\na\\r\\n'\n");
  t.match(drive.run('init', 'other.db', '--encrypt'), { status: 2, stderr: /a passphrase is needed/ });
});
