import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { Scanner, dataOf } from '../../../dist/store/scan/scanner.js';
import { Dice, bytesFrom, runs } from '../../helpers/data.js';
import { PAGE, pagesOf, rowsOf, zeroPage } from '../../helpers/sectors.js';
import { Workbench } from '../../helpers/volume.js';

const TABLES = ['records', 'blocks', 'tags', 'hints', 'copies'];

async function filled(t, saves = 150) {
  const bench = await Workbench.for(t, 8192);
  for (let i = 0; i < saves; i++) bench.save(`file-${i % 40}`, bytesFrom(i, i % 10 === 0 ? 30_000 : 90 + i));
  return bench;
}

function scanned(path, use, readsAhead = true) {
  const scanner = new Scanner(path, { readsAhead });
  try {
    return use(scanner);
  } finally {
    scanner.close();
  }
}

function assertFindsAll(path, wanted) {
  scanned(path, (scanner) => {
    for (const [table, rows] of Object.entries(wanted)) {
      assert.ok(rows.size > 20);
      assert.deepEqual(new Map(Array.from(scanner.rows(table), (row) => [row.id, dataOf(row)])), rows);
      for (const [id, data] of rows) assert.deepEqual(scanner.find(table, id).next().value, data);
    }
  });
}

const rowsIn = (path) => ({ records: rowsOf(path, 'records'), blocks: rowsOf(path, 'blocks') });

t.test(
  'it reads what SQLite reads: from a WAL, after a collection, and without the root pages',
  async (t) => {
    const bench = await filled(t);
    const copy = `${bench.home}/copy.db`;
    execFileSync('bash', [
      '-ec',
      'cp "$0" "$1"; cp "$0-wal" "$1-wal"; cp "$0" "$1.2"; cp "$0-wal" "$1.2-wal"',
      bench.path,
      copy,
    ]);
    assertFindsAll(copy, rowsIn(`${copy}.2`));

    await bench.apply({ name: 'prune', versions: Array.from({ length: 90 }, (_, i) => i + 1), branches: [] });
    await bench.apply({ name: 'gc' });
    await bench.assembly.close();
    const rows = rowsIn(bench.path);
    assertFindsAll(bench.path, rows);
    const { number } = pagesOf(bench.path).find(({ kind }) => kind === 'blocks root');
    zeroPage(bench.path, 'records root');
    writeFileSync(
      copy,
      readFileSync(bench.path)
        .fill(0, (number - 1) * PAGE, number * PAGE)
        .fill(0, 0, 2 * PAGE),
    );
    writeFileSync(`${copy}-wal`, '');
    assertFindsAll(copy, rows);
    t.pass();
  },
);

/** Ways to spoil a file: noise, and the pointers and sizes that would send a careless reader round in circles. */
function mutations(dice, pageCount) {
  const start = () => dice.below(pageCount) * PAGE;
  const pageNumber = () => dice.pick([dice.below(pageCount + 2), 3 + dice.below(9), 2 ** 32 - 1]);
  return [
    (file) => void (file[dice.below(file.length)] = dice.below(256)),
    (file) => void (file[start() + dice.below(24)] = dice.pick([0, 5, 13, 127, 255])),
    (file) => dice.bytes(4096).copy(file, start() + dice.pick([0, 8, 4096])),
    (file) => file.fill(255, ...[start() + 4096].flatMap((at) => [at, at + 4096])),
    (file) => file.writeUInt32BE(pageNumber(), start() + dice.pick([0, 8])),
    (file) => file.copy(file, start(), ...[start()].flatMap((at) => [at, at + PAGE])),
    (file, at = start()) => file.writeUInt32BE(at / PAGE + 1, at),
    // An interior page whose 4,000 children are all one page, and a leaf whose 4,000 cells are all one long row.
    (file, at = start()) => {
      for (let i = 0; i < PAGE; i += 2) file.writeUInt16BE(8100, at + i);
      file.set([5, 0, 0, 15, 160], at);
      for (const offset of [8, 8100]) file.writeUInt32BE(pageNumber(), at + offset);
    },
    (file, at = start()) => {
      for (let i = 0; i < PAGE; i += 2) file.writeUInt16BE(6000, at + i);
      file.set([13, 0, 0, 15, 160], at);
      file.set([0x80 | dice.below(128), 0x80, 0x80, dice.below(128), 9], at + 6000);
      for (let i = 6008; i < PAGE; i += 4) file.writeUInt32BE(pageNumber(), at + i);
    },
  ];
}

t.test(
  'a fuzzed file neither crashes it, nor makes it read or return more than a multiple of its size',
  async (t) => {
    const bench = await filled(t, 60);
    await bench.assembly.close();
    const sound = readFileSync(bench.path);
    const { numRuns, seed } = runs(Number(process.env.FLEXFS_RUNS ?? 300));
    const bytesRead = () => Number(/rchar: (\d+)/.exec(readFileSync('/proc/self/io', 'utf8'))[1]);
    let found = 0;
    for (let run = 0; run < numRuns; run++) {
      const dice = new Dice(`${seed} ${run}`);
      const file = Buffer.from(sound);
      for (let count = 1 + dice.below(30); count > 0; count--)
        dice.pick(mutations(dice, file.length / PAGE))(file);
      writeFileSync(bench.path, file.subarray(0, dice.below(4) ? undefined : dice.below(file.length)));
      writeFileSync(
        `${bench.path}-wal`,
        dice.below(8) ? '' : Buffer.concat([Buffer.from('377f0682', 'hex'), dice.bytes(20_000)]),
      );
      const before = bytesRead();
      scanned(
        bench.path,
        (scanner) => {
          void scanner.head;
          for (const table of TABLES) {
            let bytes = 0;
            for (const row of scanner.rows(table)) bytes += dataOf(row)?.length ?? 0;
            assert.ok(bytes <= 3 * sound.length, `run ${run} returns ${bytes} bytes`);
            found += bytes + [...scanner.find(table, 1 + dice.below(100))].length;
          }
          void [...scanner.strayHeads()];
        },
        false,
      );
      assert.ok(bytesRead() - before <= 40 * sound.length, `run ${run} reads too much`);
    }
    t.ok(found > (numRuns * sound.length) / 20, 'it still finds rows');
  },
);

t.test('closing it leaves the locks that SQLite holds on the store in this process', async (t) => {
  const bench = await filled(t, 1);
  const locks = () =>
    readFileSync('/proc/locks', 'utf8').match(new RegExp(`:${statSync(bench.path).ino} `, 'g'))?.length;
  const before = locks();
  scanned(bench.path, (scanner) => scanner.head);
  t.ok(before > 0);
  t.equal(locks(), before);
});
