// find, grep and du against a walk of every version, with the change index whole, outdated, forged and missing.
import t from 'tap';
import { isFile } from '../../../dist/format/inode.js';
import { findPaths, globMatcher } from '../../../dist/history/search/find.js';
import { grep } from '../../../dist/history/search/grep.js';
import { LineMatcher } from '../../../dist/history/search/line-matcher.js';
import { largestPaths, usageOf } from '../../../dist/history/search/usage.js';
import { Dice, bytesFrom, runs } from '../../helpers/data.js';
import { applyStep, emptyModel } from '../../helpers/model.js';
import { Workbench, contentOf } from '../../helpers/volume.js';

const GREP = { under: '', listsPaths: false, onDamagedFile: (path) => t.fail(path) };

async function fill(bench, dice) {
  const path = () => Array.from({ length: 1 + dice.below(2) }, () => dice.pick('abc')).join('/');
  const line = () => `${dice.pick(['hit', 'miss'])} ${dice.below(6)} ${'.'.repeat(dice.pick([0, 900]))}\n`;
  const { volume } = bench;
  await bench.apply({ name: 'branch', label: 'side', from: 0 });
  while (volume.head.nextVersion < 800) {
    const tree = volume.versions.treeOf(volume.tip);
    const model = emptyModel();
    for (const { path, inode } of tree.walk(tree.resolve(''), ''))
      model.set(path, { data: isFile(inode) ? Buffer.alloc(0) : undefined });
    const [kind, target] = [
      dice.pick(['mkdir', 'unlink', 'rmdir', 'rename', 'rename', 'text', 'text', 'jump']),
      path(),
    ];
    if (kind === 'jump' && dice.below(8) === 0)
      await bench.apply(
        dice.below(2)
          ? { name: 'switch', label: dice.pick(['main', 'side']) }
          : { name: 'rollback', to: dice.below(volume.head.nextVersion) },
      );
    else if (
      kind === 'text' &&
      model.get(target.slice(0, -2))?.data === undefined &&
      model.has(target.slice(0, -2))
    ) {
      if (!model.has(target) || model.get(target).data)
        bench.save(target, Buffer.from(Array.from({ length: dice.below(9) }, line).join('')));
    } else if (kind !== 'text' && kind !== 'jump')
      applyStep(bench, model, { kind, path: target, other: path() });
    bench.fs.commitChanges();
  }
}

function byWalking(volume) {
  const [paths, lines] = [new Map(), new Map()];
  const note = (map, key, number, ...rest) => map.set(key, [map.get(key)?.[0] ?? number, number, ...rest]);
  for (const version of volume.versions.from(0)) {
    const tree = volume.versions.treeOf(version);
    for (const { path, inode } of [...tree.walk(tree.resolve(''), '')].slice(1)) {
      note(paths, path, version.number, !volume.versions.treeOf(volume.tip).resolve(path));
      const texts = isFile(inode) ? contentOf(volume, inode).toString().split('\n') : [];
      for (const [index, text] of texts.entries()) {
        const nth = texts.slice(0, index).filter((each) => each === text).length;
        if (text.startsWith('hit')) note(lines, `${path}|${text}|${nth}`, version.number, index + 1);
      }
    }
  }
  return {
    paths: [...paths].map(([path, rest]) => [path, ...rest].join()).sort(),
    lines: [...lines].map(([key, rest]) => [...key.split('|').slice(0, 2), ...rest].join()).sort(),
  };
}

function bySearching(volume) {
  return {
    paths: findPaths(volume, () => true, {})
      .map(({ path, first, last, isDeleted }) => [path, first, last, isDeleted].join())
      .sort(),
    lines: grep(volume, new LineMatcher('^hit', {}), GREP)
      .map(({ path, text, first, last, line }) => [path, text, first, last, line].join())
      .sort(),
  };
}

for (const options of [{}, { passphrase: 'secret' }]) {
  t.test(`searches agree with a walk of every version ${options.passphrase ?? ''}`, async (t) => {
    const bench = await Workbench.for(t, 2048, options);
    await fill(bench, new Dice(runs().seed));
    const usable = () => [0, 1, 2, 3].map((row) => bench.volume.index.stepsIn(row) !== undefined);
    const agrees = (state, rows) => {
      t.same(usable(), rows, state);
      t.same(bySearching(bench.volume), byWalking(bench.volume), state);
    };
    await bench.reopen();
    agrees('whole', [true, true, true, false]);
    t.ok(byWalking(bench.volume).lines.length > 50);

    const { changes } = bench.volume.store;
    const before = changes.get(1);
    await bench.apply({ name: 'prune', versions: [300, 301, 400], branches: [] });
    agrees('after a prune', [true, true, true, false]);
    changes.put(1, before);
    agrees('with an outdated row', [true, false, true, false]);
    const forged = Buffer.from(changes.get(0));
    forged[forged.length - 20] ^= 1;
    changes.put(0, forged);
    changes.put(2, before);
    agrees('with an altered row, and one from elsewhere', [false, false, false, false]);
    await bench.apply({ name: 'gc' });
    agrees('after a collection', [true, true, true, false]);
  });
}

t.test('each distinct content is read once', async (t) => {
  const bench = await Workbench.for(t);
  for (let i = 0; i < 300; i++) bench.save(`f${i % 7}`, Buffer.from(`content ${i % 5}\n`));
  const matcher = new LineMatcher('content', {});
  const reads = t.capture(matcher, 'linesOf', matcher.linesOf);
  t.equal(grep(bench.volume, matcher, GREP).length, 35);
  t.equal(reads.calls.length, 5);
});

t.test('lines are found across parts, in any encoding, and never in binary files', async (t) => {
  const find = (pattern, parts, options = {}) => {
    const buffers = parts.map((part) => Buffer.from(part));
    const size = Buffer.concat(buffers).length;
    return new LineMatcher(pattern, options)
      .linesOf(buffers, size, Infinity)
      .map(({ line, text }) => `${line}:${text}`);
  };
  t.same(find('needle', ['a\nb nee', 'dle\nc\n', 'needle']), ['2:b needle', '4:needle']);
  t.same(find('end$', ['the end\r\nnot the end.\r\n']), ['1:the end']);
  t.same(find('^$', ['a\n\nb\n']), ['2:']);
  t.same(find('GRÜN', ['grün\n'], { ignoresCase: true }), ['1:grün']);
  t.same(find('caf', [Buffer.from('caf\xe9\n', 'latin1')]), ['1:caf\udce9']);
  t.same(find('b', [Buffer.from('\ufeffa\r\nb\r\n', 'utf16le')]), ['2:b']);
  t.same(find('a.c', ['abc\na.c\n'], { isFixed: true }), ['2:a.c']);
  t.same(find('\\<[[:digit:]]+\\>|x{', ['a 12 b\na12\nx{\n']), ['1:a 12 b', '3:x{']);
  t.same(find('a\\s+b', ['a\nb\n']), []);
  t.same(find('text', ['text\n', 'more\0']), []);
  t.throws(() => find('(', []), { exitCode: 2, message: /-F/ });
});

t.test('globs match names, or paths from a folder', async (t) => {
  const paths = ['a.c', 'src', 'src/a.c', 'src/deep/b.c', '!x', '#y', 'src/a.c.orig'];
  const matching = (glob, under = '') =>
    paths.filter((path) => globMatcher(glob, under)(path, path === 'src'));
  t.same(matching('*.c'), ['a.c', 'src/a.c', 'src/deep/b.c']);
  t.same(matching('*.c', 'src'), ['src/a.c', 'src/deep/b.c']);
  t.same(matching('src/*.c'), ['src/a.c']);
  t.same(matching('./a.c'), ['a.c']);
  t.same(matching('**/deep/?.c'), ['src/deep/b.c']);
  t.same([...matching('src'), ...matching('!x'), ...matching('#y')], ['src', '!x', '#y']);
  t.throws(() => matching('**/a/**/a/**/a/**/b'), { exitCode: 2 });
});

t.test('du counts what only history holds, once', async (t) => {
  const bench = await Workbench.for(t, 4096);
  const KB = 1000;
  for (const folder of ['p', 'p/node_modules', 'p/node_modules/x']) bench.mkdir(folder);
  for (let i = 1; i <= 4; i++) bench.save('p/node_modules/x/rewritten', bytesFrom(i, 400 * KB));
  bench.save('once', bytesFrom(0, 50 * KB));
  bench.save('p/patched', bytesFrom(5, 900 * KB));
  for (let i = 0; i < 5; i++) bench.save('p/patched', bytesFrom(10 + i, 30 * KB), 40_960);
  bench.save('copy', bytesFrom(0, 50 * KB));
  bench.save('copy', Buffer.from('x'));
  const about = ({ path, liveBytes, historyBytes, versions }) => [
    path,
    liveBytes,
    Math.round(historyBytes / 50_000) * 50,
    versions,
  ];
  const top = usageOf(bench.volume, '', {});
  t.same(top.children.map(about), [
    ['p', 1300 * KB, 1350, 10],
    ['copy', 1, 0, 2],
    ['once', 50 * KB, 0, 1],
  ]);
  t.equal(top.children[2].historyBytes, 0);
  t.same(
    largestPaths(top).map(({ path }) => path),
    ['p/node_modules', 'p/patched'],
  );
  t.equal(usageOf(bench.volume, 'never', {}), undefined);
});
