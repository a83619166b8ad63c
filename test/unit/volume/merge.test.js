// Merges of two copies of a volume that went different ways.
import assert from 'node:assert/strict';
import { copyFileSync } from 'node:fs';
import t from 'tap';
import { isFile } from '../../../dist/format/inode.js';
import { Refusal } from '../../../dist/fs/errno.js';
import { Merge } from '../../../dist/editing/merge.js';
import { TreeDraft } from '../../../dist/editing/tree-draft.js';
import { Dice, digest } from '../../helpers/data.js';
import { describeVersion } from '../../helpers/model.js';
import { CALLER, Workbench, contentOf, interrupted } from '../../helpers/volume.js';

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
    const parent = name.split('/').slice(0, -1).join('/');
    if (listing(bench).get(parent) !== 'folder') throw new Refusal('ENOENT');
    return bench.place(name);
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
    () => bench.fs.rename(place(), place(), { flags: 0, caller: CALLER }),
    () => bench.fs.remove(place(), dice.below(2) === 0),
  ];
  for (let done = 0; done < steps;) {
    try {
      dice.pick(actions)();
      bench.fs.commitChanges();
      done++;
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
    }
  }
}

async function mergeInto(bench, ours, base) {
  const { volume } = bench;
  const draft = new TreeDraft(volume);
  const merge = new Merge(
    draft,
    { base, theirs: treeOf(ours) },
    { source: ours.volume, onConflict: 'keepBoth' },
    interrupted(),
  );
  await merge.run();
  bench.change((transaction) => transaction.append({ tree: draft.finish().root, cause: 'merge' }));
  describeVersion(volume, volume.tip);
  return merge;
}

async function copyOf(ours) {
  await ours.assembly.close();
  const theirs = Object.assign(new Workbench(), { home: ours.home, path: `${ours.path}.copy` });
  copyFileSync(ours.path, theirs.path);
  await Promise.all([ours.open(), theirs.open()]);
  return theirs;
}

t.test(
  'attributes merge apart from content, text merges by lines, and a folder goes beside a file',
  async (t) => {
    const ours = await Workbench.for(t);
    const text = (edit = {}) =>
      Buffer.from(Array.from({ length: 900 }, (_, i) => `${edit[i] ?? i}\r\n`).join(''));
    for (const name of ['f', 'text']) ours.save(name, text());
    const theirs = await copyOf(ours);
    const common = treeOf(ours);
    ours.save('f', Buffer.from('ours'));
    ours.save('text', text({ 2: 'ours' }));
    ours.mkdir('both');
    theirs.fs.setAttributes(theirs.node('f'), { mode: 0o600 }, { pid: 0 });
    theirs.fs.setXattr(theirs.node('f'), { name: 'user.a', value: 'b' }, 0, CALLER);
    theirs.save('text', text({ 800: 'theirs' }));
    theirs.save('both', Buffer.from('file'));
    ours.fs.commitChanges();
    const { conflicts } = await mergeInto(theirs, ours, common);
    const [f, merged] = ['f', 'text'].map((path) => treeOf(theirs).resolve(path));
    t.match(
      { ...f, content: String(contentOf(theirs.volume, f)) },
      { mode: 0o100600, xattrs: [{ value: 'b' }], content: 'ours' },
    );
    t.same(contentOf(theirs.volume, merged), text({ 2: 'ours', 800: 'theirs' }));
    t.match(conflicts, [{ path: 'both', keptAs: /^both\.conflict-/ }]);
    t.equal(listing(theirs).get(conflicts[0].keptAs), 'folder');
    await theirs.volume.store.close();
  },
);

t.test('a merge loses no content that either side wrote, and alone gives our tree', async (t) => {
  let conflicts = 0;
  for (let run = 0; run < Number(process.env.FLEXFS_RUNS ?? 40); run++) {
    const dice = new Dice(`${process.env.FLEXFS_SEED ?? 'merge'} ${run}`);
    const ours = await Workbench.create();
    churn(ours, dice, 15);
    const theirs = await copyOf(ours);
    const [common, old] = [treeOf(ours), new Set(listing(ours).values())];
    churn(ours, dice, 8);
    churn(theirs, dice, run % 2 ? 8 : 0);
    const written = [...listing(ours).values(), ...listing(theirs).values()].filter(
      (content) => !old.has(content),
    );

    const merge = await mergeInto(theirs, ours, common);
    const merged = listing(theirs);
    if (run % 2 === 0) assert.deepEqual([merged, merge.conflicts], [listing(ours), []], `run ${run}`);
    for (const content of written) assert.ok([...merged.values()].includes(content), `run ${run}`);
    conflicts += merge.conflicts.length;
    await theirs.volume.store.close();
    await ours.destroy();
  }
  t.ok(conflicts > 0);
});
