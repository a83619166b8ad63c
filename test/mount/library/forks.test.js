// Forks through the library.
import { existsSync, writeFileSync } from 'node:fs';
import { openVolume } from 'flexfs';
import t from 'tap';
import { Drive, until } from '../../helpers/drive.js';

async function opened(t, script) {
  const drive = Drive.for(t).mount();
  drive.sh(script);
  process.env.XDG_STATE_HOME = drive.state;
  return { drive, volume: await openVolume(drive.dir) };
}

t.test('a command runs in a fork, whose work is listed and merged', async (t) => {
  const { drive, volume } = await opened(t, 'echo .env >.flexfsignore; mkdir d; echo 1 | tee d/f .env');
  const script = 'pwd; echo $SAID >&2; echo 2 | tee f >../.env; exit 4';
  t.same(await volume.runInFork('a', ['sh', '-c', script], { cwd: 'd', env: { ...drive.env, SAID: 'so' } }), {
    exitCode: 4,
    stdout: `${drive.dir}/d\n`,
    stderr: 'so\n',
  });
  t.match(await volume.forks(), [
    { name: 'a', path: `${drive.dir}@a`, changes: [{ path: '.env' }, { path: 'd/f', change: 'modified' }] },
  ]);
  drive.sh('echo mine >d/f');
  await t.rejects(volume.merge('a'), { exitCode: 3, conflicts: [{ path: 'd/f' }] });
  await t.rejects(volume.merge('a', { paths: ['typo'] }), /neither side has typo/);
  await t.rejects(volume.merge('a', { onConflict: true }), { exitCode: 2 });
  await t.rejects(volume.runInFork('a', 'make test'), { exitCode: 2 });
  await volume.merge('a', { paths: ['.env'] });
  t.equal(drive.sh('cat .env d/f'), '2\nmine\n');
  t.match(await volume.merge('a', { onConflict: 'force' }), { conflicts: [{ path: 'd/f' }] });
  await volume.deleteFork('a');
  t.same([await volume.forks(), drive.sh('cat d/f')], [[], '2\n']);
  await t.rejects((await openVolume(drive.dir, { readOnly: true })).fork('b'), /read-only/);
});

t.test("a fork's folder means that fork, and never the drive", async (t) => {
  const { drive, volume } = await opened(t, 'echo 1 >f; echo 2 >f');
  const fork = await openVolume(await volume.fork('old', { from: 1 }));
  t.equal(String(await fork.readFile('f')), '1\n');
  await fork.restore('f', { at: 2 });
  t.equal(drive.sh('cat $MOUNT@old/f; latest'), '2\n2\n');
  await volume.deleteFork('old');
  await t.rejects(fork.restore('f', { at: 1 }), /fork has been unmounted/);
});

t.test("the caller's own writes are no part of a run, and a signal ends it", async (t) => {
  const { drive, volume } = await opened(t, 'mkfifo ~/never');
  const stop = new AbortController();
  const command = ['sh', '-c', 'echo >theirs; echo >~/began; cat "$0"', `${drive.home}/never`];
  const running = volume.runInFork('a', command, { signal: stop.signal, env: drive.env });
  await until('the command runs', () => existsSync(`${drive.home}/began`));
  writeFileSync(`${drive.dir}@a/mine`, 'x');
  writeFileSync(`${await volume.fork('later')}/mine`, 'x');
  stop.abort();
  await t.rejects(running, { name: 'AbortError' });
  t.equal(drive.sh('cd $MOUNT@a; flexfs undo --run 1 >&2; ls'), 'mine\n');
});
