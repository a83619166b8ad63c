// Two writers take turns at one remote, with saves, copies, rollbacks, prunes and collections in between.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { clone } from '../../dist/remote/clone.js';
import { connect } from '../../dist/remote/connect.js';
import { openView } from '../../dist/remote/view.js';
import { verifyVolume } from '../../dist/upkeep/checks/verify.js';
import { Dice, bytesFrom, digest } from './data.js';
import { CALLER, Workbench, contentOf } from './volume.js';

async function viewing(access, work) {
  const remote = await connect(access);
  const view = await openView(remote);
  try {
    return await work(view);
  } finally {
    remote.close();
    await view.volume.store.close();
  }
}

/** The second writer is a cache that evicts all that it may, if `partial`. */
export async function runRemoteModel(t, access, { seed, partial, steps }) {
  const dice = new Dice(seed);
  const first = await Workbench.for(t);
  const run = (bench, operation) => bench.apply({ access, ...operation });
  await run(first, { name: 'push' });
  const path = join(first.home, 'second.db');
  await viewing(access, (view) => clone(view, path, { partial }));
  const second = Object.assign(new Workbench(), { home: first.home, path });
  const openSecond = () => second.open(partial ? { access, cacheBytes: 1 } : {});
  await openSecond();

  const contents = new Map([[0, {}]]);
  let files = {};
  let writer = first;
  const names = ['a', 'b', 'c'];
  const actions = {
    save(name = dice.pick(names)) {
      // Few seeds, so that what was pruned comes back by deduplication.
      writer.save(name, (files[name] = bytesFrom(dice.below(5), 20_000 * (1 + dice.below(3)))));
    },
    edit(name = dice.pick(names)) {
      if (!files[name]) return;
      const [data, at] = [dice.bytes(3000), dice.below(files[name].length - 3000)];
      writer.save(name, data, at);
      data.copy((files[name] = Buffer.from(files[name])), at);
    },
    async saveAcrossPush() {
      const [handle, data] = [writer.openFile('slow'), dice.bytes(2_500_000)];
      for (let offset = 0; offset < data.length; offset += 250_000) {
        writer.fs.files.write({ handle, offset, data: data.subarray(offset, offset + 250_000), pid: 0 });
      }
      const isNameless = dice.below(2) === 0;
      if (isNameless) {
        writer.fs.remove(writer.place('slow'), false);
        writer.fs.files.sync(handle);
        delete files.slow;
        contents.set(writer.volume.tip.number, { ...files });
      }
      await run(writer, { name: 'settings', change: {} });
      await run(writer, { name: 'push' });
      await run(writer, { name: 'gc' });
      await writer.upstream?.cache?.trim();
      if (isNameless) {
        const to = { handle: writer.openFile('slow'), offset: 0 };
        writer.fs.files.copy({ from: { handle, offset: 0 }, to, length: data.length }, CALLER);
        writer.fs.files.release(to.handle);
      }
      writer.fs.files.release(handle);
      files.slow = data;
    },
    async rollback(to = dice.pick([...contents.keys()])) {
      await run(writer, { name: 'rollback', to });
      files = { ...contents.get(to) };
    },
    async prune() {
      const versions = [...contents.keys()].slice(0, -1).filter(() => dice.below(3) > 0);
      await run(writer, { name: 'prune', versions, branches: [] });
      for (const number of versions) contents.delete(number);
    },
    reopen: () => second.assembly.close().then(openSecond),
    gc: () => run(writer, { name: 'gc' }),
    push: () => run(writer, { name: 'push' }),
    async handOver() {
      await run(writer, { name: 'push' });
      await run((writer = writer === first ? second : first), { name: 'pull' });
    },
  };
  const check = async (volume) => {
    assert.deepEqual((await verifyVolume(volume)).findings, []);
    assert.equal(volume.versions.count, contents.size);
    for (const [number, expected] of contents) {
      const tree = volume.versions.treeOf(volume.versions.get(number));
      for (const [name, data] of Object.entries(expected))
        assert.equal(digest(contentOf(volume, tree.resolve(name))), digest(data));
    }
  };
  try {
    const weighted = [...Object.keys(actions), 'save', 'save', 'save', 'edit', 'edit', 'push', 'handOver'];
    for (let step = 0; step < steps; step++) {
      await actions[dice.pick(weighted)]();
      contents.set(writer.volume.tip.number, { ...files });
      await writer.upstream?.cache?.trim();
    }
    await actions.handOver();
    for (const { volume } of [first, second]) await check(volume);
    await viewing(access, ({ volume }) => check(volume));
    t.equal(first.volume.summary.root, second.volume.summary.root);
  } finally {
    await second.assembly.close();
  }
}
