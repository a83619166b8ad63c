// What a transaction and the rewriter do for an operation that knows nothing of ignored files, indexes or threads.
import { readFileSync } from 'node:fs';
import t from 'tap';
import { history } from '../../../dist/history/history.js';
import { verifyVolume } from '../../../dist/upkeep/checks/verify.js';
import { Rewriter } from '../../../dist/upkeep/rewriter.js';
import { finish } from '../../../dist/util/job.js';
import { InodeTable } from '../../../dist/volume/inode-table.js';
import { setTag } from '../../../dist/volume/labels.js';
import { rollbackTo } from '../../../dist/volume/relation.js';
import { Workbench } from '../../helpers/volume.js';

const text = (value) => Buffer.from(String(value));
const logOf = (volume, path) =>
  Array.from(history(volume, { path, tip: volume.tip, backward: false }), ({ number }) => number);

t.test('a transaction that is dropped leaves no trace, and a snapshot stays as it was', async (t) => {
  const bench = await Workbench.for(t);
  const { volume } = bench;
  for (const value of [1, 2]) bench.save('f', text(value));
  const [{ head }, snapshot] = [volume, volume.snapshot()];
  const abandoned = (transaction) => {
    transaction.append(rollbackTo(volume.versions.get(1)));
    setTag(transaction, { label: 'tag', version: transaction.tip.number });
    t.same([transaction.tip.number, volume.tip.number], [3, 2]);
    throw new Error('dropped');
  };
  t.throws(() => bench.change(abandoned), /dropped/);
  t.equal(volume.head, head);
  t.equal(bench.save('g', text(3)), 3);
  t.equal(snapshot.tip.number, 2);
  await bench.reopen();
  t.same([logOf(bench.volume, 'f'), bench.volume.head.tags], [[1, 2], undefined]);
});

t.test('one transaction appends to several branches under one head', async (t) => {
  const bench = await Workbench.for(t);
  const { volume } = bench;
  for (const value of [1, 2]) bench.save('f', text(value));
  await bench.apply({ name: 'branch', label: 'side', from: 2 });
  const { sequence } = volume.head;
  bench.change((transaction) => {
    for (const branch of ['side', 'main']) {
      transaction.useBranch(branch);
      transaction.append(rollbackTo(volume.versions.get(1)));
    }
  });
  t.same([volume.head.sequence - sequence, volume.snapshot('side').tip.number, volume.tip.number], [1, 3, 4]);
});

t.test('a new rewrite of history keeps the ignored files, the log and the audit right', async (t) => {
  const bench = await Workbench.for(t, 2048, { workload: 'mount' });
  const { volume, fs } = bench;
  bench.save('.flexfsignore', text('*.o'));
  bench.mkdir('old');
  for (let i = 0; i < 300; i++) bench.save(`old/${i % 3 ? 'f' : 'f.o'}`, text(i));
  await fs.catchUp({ indexed: true });
  const [before, { removals }] = [logOf(volume, 'old/f'), volume.head];
  const renamed = (version) => {
    const [table, folder] = [
      new InodeTable(volume, version.tree),
      volume.versions.treeOf(version).resolve('old'),
    ];
    if (folder) table.write({ ...folder, places: [{ parent: 1, name: 'new' }] });
    const tree = table.finish();
    volume.spill(tree);
    return folder ? { ...version, tree } : version;
  };
  await fs.saver.exclusively((token) =>
    fs.replaceTree(() => {
      const rewriter = new Rewriter(volume, renamed, { from: 0 });
      finish(rewriter.steps());
      token.change((transaction) => rewriter.applyTo(transaction));
    }),
  );
  t.same([String(bench.read('new/f')), String(bench.read('old/f.o'))], ['299', '297']);
  t.same([logOf(volume, 'new/f'), logOf(volume, 'old/f'), volume.head.removals - removals], [before, [], 1]);
  t.same((await verifyVolume(volume)).findings, []);
});

t.test('a token is of no use while the committer has the store', async (t) => {
  const bench = await Workbench.for(t, 2048, { workload: 'mount' });
  const kept = await bench.fs.saver.exclusively((token) => token);
  t.throws(() => kept.signAgain(), /without the writer's token/);
});

t.test('a prune whose rows the path index cannot take still leaves the log whole', async (t) => {
  const bench = await Workbench.for(t);
  for (const name of ['a', 'b', 'c']) bench.save(name, text(name));
  await bench.reopen();
  bench.volume.store.paths.isDamaged = true;
  await bench.apply({ name: 'prune', versions: [1], branches: [] });
  await bench.reopen();
  t.same(logOf(bench.volume, 'a'), [2]);
});

t.test('a purge erases the rows of a path index that has no checksums', async (t) => {
  const bench = await Workbench.for(t);
  for (const name of ['secret', 'other']) bench.save(name, text(name));
  await bench.reopen();
  const { store } = bench.volume;
  const key = Buffer.alloc(8);
  key.writeBigInt64BE(BigInt(store.db.prepare('SELECT key FROM touches WHERE version = 1').pluck().get()));
  store.transact(0, () => store.counters.set('indexedSum', 0));
  await bench.reopen();
  const hasKey = () => ['', '-wal'].some((end) => readFileSync(bench.path + end).includes(key.subarray(2)));
  t.ok(hasKey());
  await bench.apply({ name: 'purge', doomed: [{ path: 'secret', versions: [[0, 9]] }] });
  t.notOk(hasKey());
});
