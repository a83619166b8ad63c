import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import t from 'tap';
import { Drive, NEEDS_ROOT, PROJECT, until } from '../../helpers/drive.js';
import { SecondDisk } from '../../helpers/server.js';

const HOOK = [
  '--on-failure',
  'printf "%s|%s|%s\\n" "$FLEXFS_EVENT" "$FLEXFS_MOUNT" "$FLEXFS_MESSAGE" >>~/rung',
];
const rung = (drive) => drive.sh('test ! -e ~/rung || cat ~/rung');
const spoil = (where) => `sqlite3 $STORE 'UPDATE blocks SET data = randomblob(length(data)) WHERE ${where}'`;

/** Runs flexfs with its clock some days ahead. */
const later = (days) =>
  `CLOCK_DAYS=${days} NODE_OPTIONS='--require ${PROJECT}/test/helpers/wrong-clock.cjs' flexfs`;

t.test('a failed audit rings until a full check clears it', async (t) => {
  const drive = Drive.for(t).mount();
  drive.sh(
    'head -c 1M /dev/urandom >f; flexfs push ~/copy.flexfs; is \'\' "$(flexfs audit --quiet; flexfs status --check)"',
  );
  drive.unmount().sh(`cp $STORE sound; ${spoil('id % 2')}`);
  drive.mount('--audit-every', '1s', ...HOOK);
  await until('the command has run', () => rung(drive).includes('FAILED'));
  t.match(rung(drive), `audit|${drive.dir}|Audit FAILED`);
  t.match(drive.run('audit', drive.dir, '--quiet'), { status: 1, stdout: /FAILED/ });
  t.match(drive.run('status', drive.dir, '--check'), {
    status: 1,
    stdout: /an audit failed on .*run flexfs verify/,
  });
  t.match(drive.run('status', drive.dir, '--prometheus'), {
    status: 0,
    stdout: /^flexfs_damaged\{store=".*"\} 1$[^]*^flexfs_last_audit_success.* 0$/m,
  });
  t.match(drive.unmount().run('mount', drive.store, drive.dir, '--quiet'), {
    status: 0,
    stderr: /warning: an audit failed/,
  });
  drive.unmount().sh('cp sound $STORE; flexfs audit $STORE');
  t.equal(drive.run('status', drive.store, '--check').status, 1, 'a sample that passes clears nothing');
  drive.sh(
    `flexfs verify $STORE; flexfs status $STORE --check; ${spoil('id = 5')}; fails DAMAGE flexfs verify $STORE; fails 'verify found damage' flexfs status $STORE --check`,
  );
  drive.sh('flexfs repair $STORE; flexfs status $STORE --check');
  t.equal(drive.must('mount', drive.store, drive.dir).stderr, '');
});

t.test("a read that meets damage rings, and a file's name stays text", async (t) => {
  const drive = Drive.for(t).mount();
  const name = `'$(touch "$HOME"hacked); \`id\` "'`;
  drive.sh(`head -c 99K /dev/urandom >${name}`);
  drive.unmount().sh(spoil('1'));
  drive
    .mount(...HOOK)
    .sh(
      `for i in 1 2; do fails 'Input/output' cat ${name}; done; soon 'grep -q damage ~/rung'; soon '! flexfs status --check'; test ! -e "$HOME"hacked`,
    );
  t.match(rung(drive), /^damage\|.*\|\/\$\(touch "\$HOME"hacked\); `id` " in version 1: /);
  t.equal(rung(drive).match(/^damage/gm).length, 1);
  t.match(drive.run('status', drive.dir, '--check'), { status: 1, stdout: /a read met damage/ });
});

t.test('pushes that keep failing, and audits that have stopped, are overdue', async (t) => {
  const [drive, disk] = [Drive.for(t), SecondDisk.start(t)];
  drive
    .mount('--push', disk.admit(drive.env), '--push-within', '1s', '--audit-every', '1d', ...HOOK)
    .sh('echo one >f; flexfs push; flexfs status --check');
  disk.set({ stall: true });
  drive.sh('echo two >f');
  await until('the command has run', () => rung(drive).includes('push|'));
  // On a busy machine the first push may have been late enough to ring, so the second need not be overdue yet.
  await until('the change is overdue', () => drive.run('status', drive.dir, '--check').status !== 0);
  t.match(drive.run('status', drive.dir, '--check'), { status: 3, stdout: /changes have waited over 1s/ });
  t.equal(drive.run('status', drive.dir, '--check', '--push-within', '1h').status, 0);
  t.match(
    drive.sh('flexfs status --prometheus'),
    /^flexfs_push_overdue.* 1$[^]*^flexfs_unpushed_versions.* 1$/m,
  );
  disk.set();
  drive.sh('flexfs push; flexfs status --check');
  drive.unmount().sh(`${later(1)} status $STORE --check`);
  t.match(drive.sh(`${later(3)} status $STORE --check || echo $?`), /scheduled every 1d is overdue.*\n3\n/);
  drive
    .mount()
    .unmount()
    .sh(`${later(3)} status $STORE --check`);
});

t.test('so is a remote that never took a push, and a change that has no time', async (t) => {
  const [drive, disk] = [Drive.for(t), SecondDisk.start(t)];
  const overdue = `fails 'changes have waited' env ${later(2)} status $STORE --check`;
  disk.set({ stall: true });
  drive.mount('--push', disk.admit(drive.env)).sh('echo one >f');
  drive.unmount().sh(overdue);
  disk.set();
  drive.sh(
    `flexfs push $URL -C $STORE; ${later(2)} status $STORE --check; flexfs tag t -C $STORE; flexfs status $STORE --check; ${overdue}`,
  );
  t.pass();
});

t.test('scheduled audits read all of the store within their period', async (t) => {
  const drive = Drive.for(t).mount('--audit-every', '1s');
  await until('a share is read', () => drive.json('status', drive.dir).fullRead);
  t.match(drive.sh('flexfs status'), /^Read +3% since .* of a pass in 30d; no pass is complete yet$/m);
  drive.remount().sh('for i in 1 2 3; do head -c 1M /dev/urandom >f; done; rm f');
  drive.unmount().sh('cp $STORE sound');
  // A sample falls on the block now and then. That audit is repeated, so each failure is the full read's.
  const audit = (day) => {
    const report = drive.sh(`${later(day)} audit $STORE --samples 2 --read-all-every 30d || test $? = 1`);
    assert.match(report, /Audit passed|FAILED|full read met/);
    return /FAILED: damage in/.test(report) ? audit(day) : Number(report.includes('full read met'));
  };
  const audits = (days) => days.map(audit).join('');
  const last = drive.sh("sqlite3 $STORE 'SELECT max(id) FROM blocks'").trim();
  for (const id of [1, Math.floor(last / 2), last - 9]) {
    drive.sh(`rm -f state/flexfs/*.reading; cp sound $STORE; ${spoil(`id = ${id}`)}`);
    t.match(audits([0, 7, 14, 21, 28]), /^0*1+$/, `block ${id} is met, and then again until it is mended`);
  }
  drive.sh(`cp sound $STORE; ${later(28)} audit $STORE --read-all-every 30d`);
  t.match(drive.json('status', drive.store).fullRead, { share: 1, finished: String });
  drive.sh(`cp sound $STORE; ${later(31)} audit $STORE --read-all-every 30d`);
  t.ok(drive.json('status', drive.store).fullRead.share < 0.2, 'the next pass has begun');
});

t.test("the system unit's command mounts for all users", NEEDS_ROOT, async (t) => {
  const drive = Drive.for(t);
  const unit = readFileSync(`${PROJECT}/scripts/system/flexfs@.service`, 'utf8');
  const [[, options], [, start]] = [
    /^Environment="FLEXFS_OPTIONS=(.*)"/m.exec(unit),
    /^ExecStart=(.*)/m.exec(unit),
  ];
  drive.sh(`FLEXFS_OPTIONS='${options}'; ${start.replace(/\/var\/lib\/flexfs|\/srv/g, drive.home).replaceAll('%i', 'mount')}
    echo one >mount/f; is one $(setpriv --reuid 1001 cat mount/f); soon 'flexfs status mount | grep -q passed'`);
  await drive.signal('SIGTERM', drive.json('status', drive.dir).pid);
  t.notOk(drive.isMounted);
});
