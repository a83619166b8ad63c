// One damaged place in a closed store costs at most the blocks in that page, and nothing if there is a replica.
// FLEXFS_SECTORS=all zeroes every sector in turn, and FLEXFS_FLIPS sets the number of flipped bytes.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, truncateSync } from 'node:fs';
import t from 'tap';
import { assembleWriter } from '../../dist/operations/assemble.js';
import { pushStore } from '../../dist/operations/client/replicas.js';
import { Dice, runs } from '../helpers/data.js';
import { PAGE, flipByte, groupedBy, rowsOf, withDatabase, zeroSector } from '../helpers/sectors.js';
import { Served, TOKEN } from '../helpers/server.js';
import { Specimen } from '../helpers/specimen.js';

const [FORMAT_NUMBER_AT, FIRST_CELL_POINTER_AT] = [63, 8];
const FLIPS = Number(process.env.FLEXFS_FLIPS ?? 24);

/** Each case has a name, the damage to do, and the pages that it touches. */
function casesFor({ pages, path, pristine }, dice) {
  const kinds = Object.values(groupedBy(pages, ({ kind }) => kind));
  const bytes = readFileSync(`${pristine}/store`);
  const zeroed = (page, half) => ({
    name: `sector ${2 * page.number - 2 + half} zeroed (${page.kind})`,
    damage: () => zeroSector(path, 2 * page.number - 2 + half),
    touched: [page],
  });
  const ofKind = (kind) => pages.filter((page) => page.kind === kind).slice(0, 1);
  const flip = (page, offset, mask) => ({
    name: `byte ${(page.number - 1) * PAGE + offset} flipped by ${mask} (${page.kind})`,
    damage: () => flipByte(path, (page.number - 1) * PAGE + offset, mask),
    touched: [page],
    mayChangeAddress: page.kind.startsWith('records'),
  });
  const reordered = (page) => {
    const at = (page.number - 1) * PAGE + FIRST_CELL_POINTER_AT;
    const swap = () =>
      [0, 1, 2, 3].forEach((i) => flipByte(path, at + i, bytes[at + i] ^ bytes[at + (i ^ 2)]));
    return { name: `two rows swapped (${page.kind})`, damage: swap, touched: [page] };
  };
  const flipped = (page) => {
    const start = (page.number - 1) * PAGE;
    // Most of a page is content or empty, so half of the flips go to its header and cell pointers.
    const offsets = Array.from({ length: dice.below(2) ? PAGE : 112 }, (_, index) => start + index);
    const used = offsets.filter((offset) => bytes[offset] !== 0);
    const at = dice.pick(used.length > 0 ? used : offsets);
    return flip(page, at - start, dice.below(2) ? 255 : 1 << dice.below(8));
  };
  const cut = (count) => ({
    name: `cut short by ${count} bytes`,
    damage: () => truncateSync(path, pages.length * PAGE - count),
    touched: pages.slice(-Math.ceil(count / PAGE)),
  });
  const chosen = process.env.FLEXFS_SECTORS === 'all' ? pages : kinds.map((each) => dice.pick(each));
  return [
    ...chosen.flatMap((page) => [zeroed(page, 0), zeroed(page, 1)]),
    ...Array.from({ length: FLIPS }, () => flipped(dice.pick(dice.pick(kinds)))),
    ...pages.filter(({ number }) => number === 1).map((page) => flip(page, FORMAT_NUMBER_AT, 1)),
    ...ofKind('blocks leaf').map((page) => flip(page, FIRST_CELL_POINTER_AT, 128)),
    ...ofKind('touches leaf').map(reordered),
    ...[PAGE, 2 * PAGE, 100].map(cut),
  ];
}

/** The ids of the blocks that the repaired store lacks or has changed, by SQL alone. Throws if anything else differs. */
function blocksLostFrom({ path, rows }) {
  assert.equal(
    withDatabase(path, (db) => db.pragma('integrity_check', { simple: true })),
    'ok',
  );
  const differing = (table) => {
    const now = rowsOf(path, table);
    return [...rows[table]].filter(([id, data]) => !now.get(id)?.equals(data)).map(([id]) => id);
  };
  assert.deepEqual(differing('records'), []);
  return differing('blocks');
}

function listsOf({ layer2, tags, branches }) {
  return [layer2.hash, tags.hash, branches];
}

async function check(specimen, { damage, touched, mayChangeAddress }, { access, versions, log }) {
  const mayLose = new Set(touched.flatMap(({ blocks }) => blocks));
  specimen.reset();
  damage();
  const before = await specimen
    .read((volume) => {
      assert.deepEqual(specimen.logOf(volume), log);
      return versions.map((number) => specimen.unreadableIn(volume, number));
    })
    // Only a repair can tell a damaged format number from a newer format.
    .catch((error) => void assert.match(error.message, /has format \d+, .* run flexfs repair/, error));

  const { verification, obstacle, keptAs } = await specimen.repair({ locked: true });
  assert.equal(obstacle, undefined);
  if (keptAs) assert.ok(existsSync(keptAs));
  const lost = blocksLostFrom(specimen);
  assert.deepEqual(
    lost.filter((id) => !mayLose.has(id)),
    [],
    'only blocks of the damaged page are lost',
  );
  assert.deepEqual([...verification.lost.ids.blocks].sort(), lost.sort());
  const named = (number) =>
    verification.findings
      .filter(({ first, last }) => first <= number && number <= last)
      .map(({ inode }) => inode);
  await specimen.read((volume) => {
    assert.deepEqual(listsOf(volume.head), listsOf(specimen.head));
    if (keptAs) assert.deepEqual(specimen.logOf(volume), log);
    for (const [index, number] of versions.entries()) {
      const unreadable = specimen.unreadableIn(volume, number);
      const tree = volume.versions.treeOf(volume.versions.get(number));
      // Reading cannot tell that an address in a record has changed, so what lies behind one waits for the repair.
      if (before && !mayChangeAddress)
        assert.deepEqual(unreadable, before[index], 'the damaged store served all that the repair kept');
      for (const path of unreadable)
        assert.ok(named(number).includes(tree.resolve(path).number), `${path} is named`);
    }
  });
  assert.equal((await specimen.verify()).findings.length, verification.findings.length);
  await (await assembleWriter(specimen.path, { unlock: () => specimen.secrets })).close();
  if (lost.length === 0) return 0;

  specimen.reset();
  damage();
  assert.deepEqual((await specimen.repair({ access, locked: true })).verification.findings, []);
  assert.deepEqual(blocksLostFrom(specimen), []);
  assert.deepEqual((await specimen.verify()).findings, []);
  return lost.length;
}

for (const [name, passphrase] of [['plain'], ['encrypted', 'secret']]) {
  t.test(name, async (t) => {
    const specimen = await Specimen.make(t, { versions: 2000, passphrase });
    const served = await Served.start(t);
    const access = { url: `${served.endpoint}/volume`, token: TOKEN, timeoutMs: 60_000 };
    await pushStore(specimen.frontend(), { target: { store: specimen.path }, access }, false);
    specimen.keep();
    const dice = new Dice(`${runs().seed} ${name}`);
    const numbers = [...specimen.trees.keys()];
    const expected = {
      access,
      versions: [numbers.at(-1), dice.pick(numbers)],
      log: await specimen.read((volume) => specimen.logOf(volume)),
    };
    t.ok(expected.log.length > 200);
    const cases = casesFor(specimen, dice);
    const [failures, losses] = [[], []];
    for (const each of cases) {
      await check(specimen, each, expected).then(
        (count) => losses.push(count),
        (error) => failures.push(`${each.name}: ${error.stack.slice(0, 900)}`),
      );
    }
    t.same(failures, []);
    t.ok(
      losses.some((count) => count > 0),
      'some cases needed the replica',
    );
    const lossy = losses.filter((count) => count > 0).length;
    t.comment(
      `${specimen.pages.length} pages, ${cases.length} cases, ${lossy} with loss, at most ${Math.max(...losses)} blocks`,
    );
  });
}
