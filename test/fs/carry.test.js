// Merges of two copies of a volume that went different ways.
import assert from 'node:assert/strict';
import { copyFileSync } from 'node:fs';
import t from 'tap';
import { isFile } from '../../dist/format/inode.js';
import { Carry } from '../../dist/fs/carry.js';
import { Refusal } from '../../dist/fs/errno.js';
import { Dice, digest } from '../helpers/data.js';
import { Workbench, contentOf } from '../helpers/volume.js';

const treeOf = ({ volume }) => volume.versions.treeOf(volume.tip);

function listing(bench) {
  const tree = treeOf(bench);
  const entries = [...tree.walk(tree.inode(1), '')];
  return new Map(
    entries.map(({ path, inode }) => [
      path,
      isFile(inode) ? digest(contentOf(bench.volume, inode)) : 'folder',
    ]),
  );
}

function churn(bench, dice, steps) {
  const path = () => Array.from({ length: 1 + dice.below(3) }, () => dice.pick(['a', 'b', 'c'])).join('/');
  const place = (name = path()) => {
    const found = bench.place(name);
    if (found.parent === undefined) throw new Refusal('ENOENT');
    return found;
  };
  const save = (name, offset) => {
    place(name);
    if (bench.node(name) === undefined || isFile(bench.fs.inode(bench.node(name))))
      bench.save(name, dice.bytes(1 + dice.below(9000)), offset);
  };
  const actions = [
    () => save(path()),
    () => save(path(), dice.below(20_000)),
    (name = path()) => place(name) && bench.mkdir(name),
    () => bench.fs.rename(place(), place(), { flags: 0, pid: 0 }),
    () => bench.fs.remove(place(), dice.below(2) === 0),
  ];
  for (let done = 0; done < steps;) {
    try {
      dice.pick(actions)();
      done++;
    } catch (error) {
      if (!(error instanceof Refusal || error instanceof TypeError)) throw error;
    }
  }
  bench.fs.settle();
}

t.test('a merge loses no content that either side wrote, and alone gives our tree', async (t) => {
  let conflicts = 0;
  for (let run = 0; run < Number(process.env.FLEXFS_RUNS ?? 40); run++) {
    const dice = new Dice(`${process.env.FLEXFS_SEED ?? 'carry'} ${run}`);
    const ours = await Workbench.create();
    churn(ours, dice, 15);
    await ours.owned.close();
    const theirs = Object.assign(new Workbench(), { home: ours.home, path: `${ours.path}.copy` });
    copyFileSync(ours.path, theirs.path);
    await Promise.all([ours.open(), theirs.open()]);
    const [common, old] = [treeOf(ours), new Set(listing(ours).values())];
    churn(ours, dice, 8);
    churn(theirs, dice, run % 2 ? 8 : 0);
    const written = [...listing(ours).values(), ...listing(theirs).values()].filter(
      (content) => !old.has(content),
    );

    const carry = new Carry(theirs.fs.tree, ours.volume);
    carry.run(common, treeOf(ours));
    const merged = listing(theirs);
    if (run % 2 === 0) assert.deepEqual([merged, carry.conflicts], [listing(ours), []], `run ${run}`);
    for (const content of written) assert.ok([...merged.values()].includes(content), `run ${run}`);
    conflicts += carry.conflicts.length;
    await theirs.volume.store.close();
    await ours.destroy();
  }
  t.ok(conflicts > 0);
});
