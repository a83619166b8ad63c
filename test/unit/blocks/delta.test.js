import assert from 'node:assert/strict';
import t from 'tap';
import { Dice } from '../../helpers/data.js';
import { Workbench } from '../../helpers/volume.js';

t.test('a delta gives the new bytes, and stores little more than what changed', async (t) => {
  const { volume } = await Workbench.for(t, 16384);
  const { files } = volume;
  const dice = new Dice(process.env.FLEXFS_SEED ?? 'delta');
  const fills = [
    (size) => dice.bytes(size),
    (size) => Buffer.alloc(size),
    (size) => Buffer.alloc(size, 'again and '),
  ];
  let checked = 0;
  for (const size of [0, 100, 3000, 70_000, 900_000, 20e6]) {
    for (const [kind, fill] of fills.entries()) {
      let [content, list] = [fill(size), undefined];
      for (let round = 0; round < (size > 1e6 ? 3 : 12); round++) {
        const [at, cut, fresh] = [
          dice.below(content.length + 1),
          dice.pick([0, 1, 5000, 40_000]),
          dice.bytes(dice.pick([0, 1, 5000, 40_000])),
        ];
        content = Buffer.concat([content.subarray(0, at), fresh, content.subarray(at + cut)]);
        const delta = volume.rewriteFile(list);
        files.blocks.resetAddedBytes();
        for (let done = 0, step; done < content.length; done += step)
          delta.write(content.subarray(done, done + (step = 1 + dice.below(1e6))));
        list = delta.finish();
        assert.ok(Buffer.concat(files.read(list, 0, Infinity)).equals(content));
        if (kind > 0 || round === 0 || size < 900_000) continue;
        assert.ok(
          files.blocks.addedBytes <= fresh.length + 600,
          `${files.blocks.addedBytes} bytes for ${fresh.length}`,
        );
        checked++;
      }
    }
  }
  t.equal(checked, 13);
});
