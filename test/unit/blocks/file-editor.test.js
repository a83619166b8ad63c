import fc from 'fast-check';
import assert from 'node:assert/strict';
import t from 'tap';
import { FileEditor } from '../../../dist/blocks/file-editor.js';
import { bytesFrom, runs } from '../../helpers/data.js';
import { leavesOf } from '../../helpers/lists.js';
import { Workbench } from '../../helpers/volume.js';

function laidOver(model, offset, data) {
  const next = Buffer.alloc(Math.max(model.length, data.length > 0 ? offset + data.length : 0));
  next.set(model);
  if (data.length > 0) next.set(data, offset);
  return next;
}

t.test('writes, truncations, holes and copies agree with a buffer', async (t) => {
  const { volume } = await Workbench.for(t);
  const { files, nodes } = volume;
  const fills = {
    random: (length, seed) => bytesFrom(seed, length),
    zeros: (length) => Buffer.alloc(length),
    text: (length, seed) => Buffer.alloc(length, `line ${seed}\n`),
  };
  const step = fc.record({
    kind: fc.constantFrom('random', 'random', 'zeros', 'text', 'append', 'resize', 'punch', 'copy', 'finish'),
    offset: fc.nat(40_000),
    length: fc.oneof(fc.nat(300), fc.nat(20_000)),
  });
  const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
    const file = new FileEditor(files, nodes, undefined);
    const saved = [];
    let model = Buffer.alloc(0);
    for (const { kind, offset, length } of steps) {
      const part = model.subarray(offset, offset + length);
      assert.deepEqual(Buffer.concat(file.read(offset, offset + length)), part);
      if (kind === 'resize') {
        file.resize(offset);
        model = Buffer.concat([model, Buffer.alloc(offset)], offset);
      } else if (kind === 'punch') {
        file.punch(offset, offset + length);
        model = laidOver(model, offset, Buffer.alloc(part.length));
      } else if (kind === 'copy') {
        if (part.length > 0) file.paste(length, files.extract(file.current(), offset, offset + part.length));
        model = laidOver(model, length, part);
      } else if (kind === 'finish') {
        saved.push([file.finish(), model]);
      } else {
        const [at, data] = [
          kind === 'append' ? model.length : offset,
          (fills[kind] ?? fills.random)(length, offset),
        ];
        file.makeRoom();
        file.write(at, data);
        model = laidOver(model, at, data);
      }
      assert.equal(file.size, model.length);
    }
    for (const [list, content] of [...saved, [file.finish(), model]]) {
      assert.deepEqual(Buffer.concat(files.read(list, 0, Infinity)), content);
      const leaves = leavesOf(list, nodes);
      assert.ok(
        leaves.every((leaf, i) => leaf.block || i === 0 || leaves[i - 1].block),
        'holes are joined',
      );
    }
  });
  t.doesNotThrow(() => fc.assert(property, runs(150)));
});

t.test('the list depends on the content, and not on the sizes of the writes', async (t) => {
  const { volume } = await Workbench.for(t);
  const data = bytesFrom('content', 9_000_000);
  const hashes = [4096, 100_003, 2 ** 20].map((size) => {
    const file = new FileEditor(volume.files, volume.nodes, undefined);
    for (let at = 0; at < data.length; at += size) {
      file.makeRoom();
      file.write(at, data.subarray(at, at + size));
      assert.ok(file.pendingBytes <= 2 ** 21 + 8192);
    }
    return file.finish().hash;
  });
  t.equal(new Set(hashes).size, 1);
});

t.test('an overwrite reads no block, and tiny appends are merged', async (t) => {
  const bench = await Workbench.for(t, 16384);
  bench.save('big', bytesFrom('big', 500_000));
  await bench.reopen();
  const reads = t.capture(bench.volume.files.blocks, 'readStored', bench.volume.files.blocks.readStored);
  bench.save('big', bytesFrom('edit', 15_000), 200_001);
  t.equal(reads().length, 0);

  const log = bytesFrom('log', 100_000);
  for (let at = 0; at < log.length; at += 100) bench.save('log', log.subarray(at, at + 100), at);
  t.ok(bench.read('log').equals(log));
  t.ok(leavesOf(bench.fs.inode(bench.node('log')).content, bench.volume.nodes).length < 170);
});

t.test('text is compressed, and a block that holds its compressed form is not taken for it', async (t) => {
  const bench = await Workbench.for(t, 16384);
  const text = Buffer.alloc(1800, 'some words, again and again. ');
  bench.save('text', text);
  const stored = Buffer.from(bench.volume.store.blocks.get(1));
  t.ok(stored.length < 200);
  bench.save('frame', stored);
  for (const [path, content] of [
    ['text', text],
    ['frame', stored],
    ['text', text],
  ]) {
    const list = bench.fs.inode(bench.node(path)).content;
    t.same(Buffer.concat(bench.volume.files.read(list, 1, 20)), content.subarray(1, 20));
  }
});
