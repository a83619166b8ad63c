// The shell of the tests must fail wherever a command does, or a check could pass with nothing to look at.
import t from 'tap';
import { Drive } from '../helpers/drive.js';

t.test('a command that fails ends its script, wherever it stands', async (t) => {
  const drive = Drive.for(t);
  for (const script of [
    `is '' "$(cat absent)"`,
    `is '' "$(cat absent 2>/dev/null)"`,
    `is '' "$(false; true)"`,
    `is '' "$(echo $(false))"`,
    `is '' "$(is a b)"`,
    `is '' "$(false && true)"`,
    `is '' "$(echo $misspelt)"`,
    `is '' "$(false)" || true`,
    `is 0 $(false | wc -l)`,
    `check() { local said=$(false); }; check`,
    `check() { is '' "$(false)"; }; check | cat`,
    `[[ -z $(false) ]]`,
    `(($(false) + 1))`,
    `for each in $(false); do :; done`,
    `cat <<<"$(false)"`,
    `cmp /dev/null <(false)`,
    `(false) & wait`,
    `fails absent cat absent $(false)`,
    `exits 1 grep word <<<"$(false)"`,
    `trap 'true' EXIT; is '' "$(false)"`,
  ]) {
    t.throws(() => drive.sh(script), /^exit /, script);
    t.throws(() => drive.sh(`${script}; touch went-on`), /^exit /, script);
  }
  t.equal(drive.sh('ls'), 'bin\n');
  t.throws(() => drive.sh(`is '' "$(cat absent)"`), /failed with status 1: cat absent/);
  await t.rejects(drive.background(`is '' "$(false)"; echo ready`, drive.home), /ended before it was ready/);
});

t.test('a check that would pass for the wrong reason fails', async (t) => {
  const drive = Drive.for(t);
  for (const [script, message] of [
    ['is a $(echo a b)', /got 'a b'/],
    ['exits 1 grep word absent', /wanted status 1, got 2/],
    ['exits 1 true', /wanted status 1, got 0/],
    [`fails '' false`, /give a message/],
    ['true; ! true; true', /ignores a negated command/],
  ])
    t.throws(() => drive.sh(script), message, script);
  t.throws(() => drive.must('no-such-command'), /^exit 2/);
});

t.test('a failure that the script expects does not end it', async (t) => {
  const script = `
    is 1 $(false || echo $?); said=$(false) || true; if (false); then exit 1; fi; ! true || true
    read_absent() { cat absent; }; fails 'No such file' read_absent; exits 1 read_absent; exits 1 grep word /dev/null
    soon 'said=$(cat late) || { touch late; false; }'; (set +e; false; true); echo done`;
  t.equal(Drive.for(t).sh(script), 'done\n');
});
