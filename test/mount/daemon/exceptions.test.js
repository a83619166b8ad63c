// An exception that nobody expected is a fault in flexfs, and its stack is what a report of it needs.
import t from 'tap';
import { DRIVERS, Drive, PROJECT } from '../../helpers/drive.js';

const STACK = 'TypeError: the planted bug\\n {4}at .*plantedBug';

for (const driver of DRIVERS) {
  t.test(`a request or an operation that throws is logged with its stack [${driver}]`, async (t) => {
    const drive = Drive.for(t, driver);
    drive.sh(`
      PLANTED_BUG=~/bug NODE_OPTIONS='--require ${PROJECT}/test/helpers/planted-bug.cjs' flexfs mount store.db mount --driver ${driver}
      echo a >mount/f; touch bug
      fails 'Input/output error' stat -f mount
      fails 'the planted bug' flexfs gc mount
      rm bug; fails 'no version 99' flexfs -C mount rollback 99; fails 'no branch' flexfs -C mount switch nowhere
      echo b >mount/f; is a $(cat mount/.versions/1/f)`);
    t.match(drive.log, new RegExp(`/ in version \\d: ${STACK}`));
    t.match(drive.log, new RegExp(`unexpected error in a command: ${STACK}`));
    t.notMatch(drive.log, /no branch/, 'a refusal is no fault');
  });
}

t.test(
  'an exception that reaches the addon fails its request, and goes to the listener with its stack',
  async (t) => {
    const drive = Drive.for(t);
    const program = `
    import { loadAddon } from '${PROJECT}/dist/util/addon.js';
    import { INPUT_BYTES, Op, Slot } from '${PROJECT}/dist/fuse/libfuse3/addon.js';
    process.on('uncaughtException', ({ stack }) => console.error(stack));
    loadAddon().mount('mount', 'subtype=flexfs', new Float64Array(Slot.count), Buffer.alloc(INPUT_BYTES), function plantedBug(op) {
      if (op === Op.init) console.log('mounted');
      else if (op === Op.unmounted) process.exit(0);
      else throw new TypeError('the planted bug');
    });`;
    drive.env.PROGRAM = program;
    const script = `mkdir mount; exec '${process.execPath}' --input-type=module -e "$PROGRAM" 2>said`;
    const child = await drive.background(script, drive.home);
    drive.sh("fails 'Input/output error' stat mount/f; fusermount3 -u mount", drive.home);
    t.same(await child.ended, [0, null]);
    t.match(drive.sh('cat said'), new RegExp(STACK));
  },
);
