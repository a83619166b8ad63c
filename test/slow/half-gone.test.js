// With half of the file gone, a repair gives back what can be reached and names the rest, and the volume goes on.
import assert from 'node:assert/strict';
import { truncateSync } from 'node:fs';
import t from 'tap';
import { assembleWriter } from '../../dist/operations/assemble.js';
import { pushStore } from '../../dist/operations/client/replicas.js';
import { DamageError } from '../../dist/util/errors.js';
import { Dice, runs } from '../helpers/data.js';
import { Drive } from '../helpers/drive.js';
import { PAGE, overwrite, rowsOf } from '../helpers/sectors.js';
import { Served, TOKEN } from '../helpers/server.js';
import { Specimen } from '../helpers/specimen.js';
import { Workbench, contentOf } from '../helpers/volume.js';

const zero = (path, from, to) => overwrite(path, from * PAGE, Buffer.alloc((to - from) * PAGE));

const DAMAGE = {
  'the second half cut off': (path, count) => truncateSync(path, (count >> 1) * PAGE),
  'the first half zeroed': (path, count) => zero(path, 0, count >> 1),
  'the middle zeroed': (path, count) => zero(path, count >> 2, (3 * count) >> 2),
  'every other page zeroed, at random': (path, count, dice) => {
    for (let page = 3; page < count; page++) if (dice.below(2)) zero(path, page, page + 1);
  },
};

const isIn = (ranges, number) => ranges.some(([first, last]) => first <= number && number <= last);

/** Reads each version of the model. Whatever is missing must have been named, and whatever is there must be right. */
function compare(specimen, volume, { removed, verification }) {
  const counts = { versions: 0, files: 0 };
  for (const [index, number] of [...specimen.trees.keys()].entries()) {
    assert.equal(volume.versions.has(number), !isIn(removed.versions, number), `version ${number}`);
    if (!volume.versions.has(number)) continue;
    counts.versions++;
    if (index % 10 !== 0) continue;
    const unreadable = specimen.unreadableIn(volume, number);
    const isNamed = verification.findings.some(({ first, last }) => first <= number && number <= last);
    assert.ok(unreadable.length === 0 || isNamed, `the loss in version ${number} is named`);
    counts.files += specimen.trees.get(number).size - unreadable.length;
  }
  for (const [label, version] of specimen.tags) {
    const entry = volume.names.find(volume.head.tags, label);
    if (entry) assert.equal(entry.target, version);
    else
      assert.ok(
        removed.names.some(({ list, name }) => list === 'tags' && (name ?? label) === label),
        label,
      );
  }
  return counts;
}

/** Saves, removes, prunes and collects. Every name of the tip can be looked up, and no file has wrong bytes. */
async function useOn(specimen) {
  const bench = Object.assign(new Workbench(), specimen, { options: { unlock: () => specimen.secrets } });
  await bench.open();
  const { volume } = bench;
  const known = new Set(
    [...new Set([...specimen.trees.values()].flatMap((tree) => [...tree.values()]))].map((data) =>
      data.toString('latin1'),
    ),
  );
  const visit = (folder, path) => {
    bench.save(`${path}new-file`, Buffer.from('new'));
    for (const { name, target, type } of [...volume.names.entries(folder.content)]) {
      const inode = volume.versions.treeOf(volume.tip).inode(target);
      if (type === 0o40000) visit(inode, `${path}${name}/`);
      else {
        try {
          assert.ok(known.has(contentOf(volume, inode).toString('latin1')), path + name);
        } catch (error) {
          if (!(error instanceof DamageError)) throw error;
          bench.save(path + name, Buffer.from('written again'));
        }
      }
    }
  };
  visit(volume.versions.treeOf(volume.tip).inode(1), '');
  const versions = [...volume.versions.from(0)]
    .map(({ number }) => number)
    .filter((number) => number % 3 > 0);
  await bench.apply({ name: 'prune', versions, branches: [] });
  await bench.apply({ name: 'gc' });
  assert.equal(String(bench.read('new-file')), 'new');
  await bench.assembly.close();
}

for (const [kind, passphrase] of [['plain'], ['encrypted', 'secret']]) {
  t.test(kind, async (t) => {
    const specimen = await Specimen.make(t, { versions: 600, passphrase });
    const served = await Served.start(t);
    const accessTo = (name) => ({ url: `${served.endpoint}/${name}`, token: TOKEN, timeoutMs: 60_000 });
    const push = (access) =>
      pushStore(specimen.frontend(), { target: { store: specimen.path }, access }, false);
    const replica = accessTo('replica');
    await push(replica);
    specimen.keep();
    const damaged = (name) => {
      specimen.reset();
      DAMAGE[name](specimen.path, specimen.pages.length, new Dice(runs().seed));
    };

    for (const [index, name] of Object.keys(DAMAGE).entries()) {
      t.test(name, async (t) => {
        damaged(name);
        const stages = new Set();
        const onProgress = (describe) => stages.add(describe().split(':')[0]);
        const result = await specimen.repair({ trustsUnsigned: true, onProgress });
        t.ok(stages.has('Rebuilding') && stages.has('Verifying the repaired store'), 'it shows progress');
        t.equal(result.obstacle, undefined);
        const counts = await specimen.read((volume) => compare(specimen, volume, result));
        t.ok(
          counts.versions > specimen.trees.size / 5,
          `${counts.versions} versions, and ${counts.files} of the files read`,
        );
        t.ok(rowsOf(specimen.path, 'records').size > specimen.rows.records.size / 3);
        t.equal(
          (await specimen.repair({ acceptsLoss: true })).keptAs,
          undefined,
          'known loss needs no rebuild',
        );

        await useOn(specimen);
        t.same(
          (await specimen.repair()).verification.findings.filter(({ isAccepted }) => !isAccepted),
          [],
        );
        await push(accessTo(`new-${index}`));
        const other = Drive.for(t);
        other.env.FLEXFS_PASSPHRASE = passphrase;
        other.sh(
          `flexfs clone ${served.admit(other.env, `new-${index}`)} $STORE; is new $(flexfs cat new-file -C $STORE)`,
        );

        damaged(name);
        const whole = await specimen.repair({ access: replica });
        t.same([whole.verification.findings, whole.removed.versions], [[], []], 'a replica brings all back');
        t.equal(await specimen.read(({ head }) => head.layer2.hash), specimen.head.layer2.hash);
      });
    }

    t.test(`versions that no signature covers come back only on request`, async (t) => {
      damaged('the second half cut off');
      if (passphrase) await t.rejects(specimen.repair({ locked: true }), /needs the passphrase/);
      // A cut just after a signed head leaves no unsigned version, and the heads' places differ between runs.
      let removed;
      const hasBothKinds = () => removed.recovered > 50 && removed.unsigned.length > 0;
      for (const share of [0.5, 0.56, 0.44, 0.62]) {
        specimen.reset();
        truncateSync(specimen.path, Math.floor(specimen.pages.length * share) * PAGE);
        ({ removed } = await specimen.repair());
        if (hasBothKinds()) break;
      }
      t.ok(hasBothKinds());
      const newest = () => specimen.read(({ tip }) => tip.number);
      t.ok(removed.unsigned.every((number) => isIn(removed.versions, number)));
      await t.rejects(push(replica), /may hold versions that are lost here; flexfs repair .* --from/);

      const before = await newest();
      const second = await specimen.repair({ trustsUnsigned: true });
      t.equal(second.removed.recovered, removed.unsigned.length);
      await specimen.read((volume) =>
        compare(specimen, volume, { ...second, removed: { ...second.removed, names: removed.names } }),
      );
      t.ok((await newest()) >= before);

      const third = await specimen.repair({ access: replica });
      t.same([third.removed.versions, third.verification.findings], [[], []]);
      t.match(await specimen.read((volume) => compare(specimen, volume, third)), {
        versions: specimen.trees.size,
      });
      t.equal(await newest(), specimen.head.branches.find(({ name }) => name === specimen.head.branch).tip);
      await (await assembleWriter(specimen.path, { unlock: () => specimen.secrets })).close();
    });
  });
}
